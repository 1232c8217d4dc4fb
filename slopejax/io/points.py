"""Lists of points in CSV files."""

import csv
import re
from pathlib import Path

from slopejax import limits
from slopejax.errors import InputError, shown
from slopejax.io.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|##)")
_X_NAMES = {"x", "station", "chainage", "distance", "offset"}
_Y_NAMES = {"y", "z", "elevation", "elev", "level", "height", "rl"}

Row = tuple[int, list[str]]  # line number and cells


def _rows(text: str, separator: str) -> list[Row]:
    lines = text.replace("\u2212", "-").replace("\xa0", " ").split("\n")
    if separator == " ":
        split = [line.split() for line in lines]
    else:
        split = [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            for line in lines
        ]
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(split, 1)]
    # A spreadsheet's #N/A starts like a comment, but stands for a lost number.
    return [(k, cells) for k, cells in rows if any(cells) and not _COMMENT.match(cells[0])]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _columns(path: Path, heading: list[str], data: list[Row]) -> tuple[int, int]:
    """Where x and y are: by the heading if it names them, else the only two columns in use."""
    names = [(re.findall(r"[a-z]+", cell.lower()) or [""])[0] for cell in heading]
    x, y = ([k for k, name in enumerate(names) if name in known] for known in (_X_NAMES, _Y_NAMES))
    if len(x) == len(y) == 1:
        return x[0], y[0]
    used = sorted({k for _, cells in data for k, cell in enumerate(cells) if _is_number(cell)})
    if len(used) != 2:
        number, cells = max(data, key=lambda row: sum(map(_is_number, row[1])))
        raise InputError(
            f"{path}, line {number}: {shown(cells)} has more than two numbers; head two columns x "
            "and y, or, if these are decimal commas, separate the columns with semicolons"
        )
    return (used[1], used[0]) if x == used[1:] or y == used[:1] else (used[0], used[1])


def _refuse_unclear_marks(path: Path, cells: list[tuple[int, str]], separator: str) -> None:
    """1,250 may be a thousand or one and a quarter, unless another cell settles it."""
    marks = {mark: [(k, cell) for k, cell in cells if mark in cell] for mark in ".,"}
    usual = {",": ".", ";": ","}.get(separator, ".")
    for mark, found in marks.items():
        unclear = found and mark != usual and all(_GROUPED.fullmatch(cell) for _, cell in found)
        if unclear or (mark == "," and found and marks["."]):
            raise InputError(
                f"{path}, line {found[0][0]}: "
                f"{found[0][1]!r} may hold a decimal mark or a thousands "
                "separator; use one decimal mark throughout, and no thousands separators"
            )


def read_points(path: Path) -> list[list[float]]:
    """Two columns of numbers, below any title and heading."""
    text, _ = read_text(path)
    try:
        # Splitting "1,5;2,5" at commas also gives two numbers, so the other separators go first.
        tables = [(separator, _rows(text, separator)) for separator in ";\t|, "]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}); give two columns, x and y") from None
    separator, rows = max(tables, key=lambda table: sum(_is_data(cells) for _, cells in table[1]))
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} has no row with two numbers; give two columns, x and y")
    # A row that starts like data is a damaged point, not a title.
    while first and len(rows[first - 1][1]) > 1 and any(map(_is_number, rows[first - 1][1])):
        first -= 1
    data = rows[first:]
    if len(data) > limits.POINTS:
        raise InputError(f"{path} has {len(data):,} rows; thin them to {limits.POINTS:,} points")
    columns = _columns(path, rows[first - 1][1] if first else [], data)
    cells = [(number, row[k] if k < len(row) else "") for number, row in data for k in columns]
    for number, cell in cells:
        if not _is_number(cell):
            raise InputError(
                f"{path}, line {number}: {shown(cell)} is not a plain number; "
                "mend or remove that row"
            )
    _refuse_unclear_marks(path, cells, separator)
    values = [float(cell.replace(",", ".")) for _, cell in cells]
    return [values[k : k + 2] for k in range(0, len(values), 2)]
