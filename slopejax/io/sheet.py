"""A CSV file as a heading and rows of cells, whatever separates them."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest

from slopejax import limits
from slopejax.errors import InputError, shown
from slopejax.io.headings import heading_of, is_unit, names_both_axes
from slopejax.io.numerals import Cell, is_number, is_plain_number

Row = tuple[int, list[str]]  # line number and cells

# Splitting "1,5;2,5" at commas also gives two numbers, so the other separators go first.
_SEPARATORS = ";\t|, "
# A spreadsheet's #N/A starts like a comment, but stands for a lost number.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|##)")
_LOOKALIKES = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}  # full-width
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"(?:[^"]|""){0,2000}+"(?![^,;\t|\n])')
_REMARKS = re.compile(r"note|desc|comment|remark|code|label|name|feature", re.IGNORECASE)
_IN_TITLES = re.compile(r"\b(by|vs|versus|against|at|for)\b", re.IGNORECASE)
_SPACED_DIGITS = re.compile(r"\d +[+-]?\d")
_TITLE_ROWS = 200
_MOST_LISTED = 12


@dataclass(frozen=True)
class Sheet:
    name: str
    separator: str
    heading: list[str]
    rows: list[Row]
    above: list[str]  # the cells of the last row of text above the points

    def column(self, k: int) -> list[Cell]:
        return [(line, cells[k] if k < len(cells) else "") for line, cells in self.rows]

    def title(self, k: int) -> str:
        return self.heading[k] if k < len(self.heading) else ""

    def described(self, k: int) -> str:
        return f"column {k + 1} ({shown(self.title(k))})" if self.title(k) else f"column {k + 1}"

    def listed(self, columns: list[int]) -> str:
        names = [self.described(k) for k in columns[:_MOST_LISTED]]
        return ", ".join(names + ["..."] * (len(columns) > _MOST_LISTED))

    @cached_property
    def width(self) -> int:
        return max(len(self.heading), *(len(cells) for _, cells in self.rows))

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold any number."""
        rows = [cells for _, cells in self.rows]
        return [k for k in range(self.width) if any(k < len(r) and is_number(r[k]) for r in rows)]


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        return line.split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _lines(text: str) -> list[str]:
    """One row to a line. A row with line breaks in a quoted cell is followed by blank lines."""
    lines: list[str] = []
    joined = _QUOTED_CELL.sub(_with_breaks_marked, text) if '"' in text else text
    for line in joined.split("\n"):
        lines += [line.replace("\r", " ")] + [""] * line.count("\r")
    return lines


def _with_breaks_marked(cell: re.Match[str]) -> str:
    # Ditto marks on two rows look like one quoted cell, which would swallow the points between.
    following = cell[0].split("\n")[1:]
    holds_points = any(_is_data(re.split(r"[,;\t|]", line)) for line in following)
    return cell[0] if holds_points else cell[0].replace("\n", "\r")


def _is_data(cells: list[str]) -> bool:
    return len(list(islice(filter(is_number, cells), 2))) == 2


def _separator(lines: list[str]) -> str:
    """The one that gives most rows of numbers."""
    sample = lines[:: 1 + len(lines) // (2 * limits.POINTS)]

    def gives_data(line: str, separator: str) -> bool:
        # "0,5 100,2" is two numbers with decimal commas.
        if separator == "," and _SPACED_DIGITS.search(line) and all(map(is_number, line.split())):
            return False
        return _is_data(_split(line, separator))

    return max(_SEPARATORS, key=lambda mark: sum(gives_data(line, mark) for line in sample))


def _is_damaged_point(cells: list[str]) -> bool:
    return len(cells) > 1 and (is_number(cells[0]) or any(map(is_plain_number, cells)))


def _is_heading_of_years(cells: list[str]) -> bool:
    """As in "Station,2019,2024"."""
    first = heading_of(cells[0])
    return len(cells) > 2 and first.kind == "distance" and not re.search(r"\d", cells[0])


def _first_point(rows: list[Row]) -> int | None:
    """The index of the row where titles and headings end."""
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        return None
    # Titles may hold numbers too, as a date or a benchmark does; a clear heading ends them.
    if not any(names_both_axes(cells) for _, cells in rows[max(0, first - 2) : first]):
        for k, (_, cells) in enumerate(rows[first : first + _TITLE_ROWS], first):
            if is_number(cells[0]):
                break
            if not any(map(is_number, cells)) and names_both_axes(cells):
                below = (n for n in range(k, len(rows)) if _is_data(rows[n][1]))
                first = next(below, first)
                break
    if _is_heading_of_years(rows[first][1]) and rows[first + 1 :]:
        return first + is_number(rows[first + 1][1][0])
    while first and _is_damaged_point(rows[first - 1][1]):
        first -= 1
    return first


def _spaced_heading(line: str, width: int, counts: set[int]) -> list[str]:
    """Headings between spaces, which may hold spaces themselves. Empty if they cannot be told.

    The last number is in column `width`, and `counts` are the lengths that the rows have.
    """
    if '"' in line:
        return _split(line, " ")
    if len(wide_apart := re.split(r"\s{2,}", line.strip())) in {width, *counts}:
        return wide_apart
    cells: list[str] = []
    for word in re.findall(r"\([^()]*\)|\[[^][]*\]|\S+", line):
        if cells and (word[0] in "([" or is_unit(word)):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    if counts == {len(cells)} or all(map(_REMARKS.match, cells[width:])):
        return cells
    # Spaces cannot have shifted the first two, and nothing after them competes.
    rest = [heading_of(cell).kind for cell in cells[2:]]
    if names_both_axes(cells[:2]) and set(rest) <= {"unknown", "other"}:
        return cells
    axes = [cell for cell in cells if heading_of(cell).starts_with_kind]
    return axes if len(axes) == width == 2 and not _IN_TITLES.search(line) else []


def _heading(lines: list[str], titles: list[Row], points: list[Row], separator: str) -> list[str]:
    """The row above the points, joined to a row of units; or a comment that names the columns."""
    counts = {len(cells) for _, cells in points}
    width = max(counts)
    if separator == " ":  # a closing remark may run to any number of words
        width = max(k for k, cell in enumerate(points[0][1], 1) if k == 1 or is_number(cell))

    def cells_of(line: str) -> list[str]:
        if separator == " ":
            return _spaced_heading(line, width, counts)
        return _split(line, separator)

    above = lines[: points[0][0] - 1]
    comment = next((line for line in reversed(above) if line.strip()), "").strip()
    if _COMMENT.match(comment) and not (titles and names_both_axes(titles[-1][1])):
        # In "#,x,y" the mark heads a column of point numbers.
        cells = cells_of(comment if re.match(r"# *[,;\t|]", comment) else comment[1:])
        is_terse = all(len(cell.split()) <= 3 for cell in cells)
        if len(cells) == width and is_terse and names_both_axes(cells):
            return cells
    if not titles:
        return []
    line, last = titles[-1]
    if len(titles) > 1 and all(is_unit(cell) or cell in ("", "-", "[-]", "(-)") for cell in last):
        names = cells_of(lines[titles[-2][0] - 1])
        return [" ".join(parts).strip() for parts in zip_longest(names, last, fillvalue="")]
    return cells_of(lines[line - 1])


def _refuse_oversized(name: str, lines: list[str], separator: str) -> None:
    cells = 0
    for number, line in enumerate(lines, 1):
        # Splitting no further than the limit keeps one enormous line cheap.
        width = len(line.split(None if separator == " " else separator, limits.CSV_COLUMNS))
        cells += width
        if width > limits.CSV_COLUMNS or cells > limits.CSV_CELLS:
            raise InputError(
                f"{name}, line {number}: past the limit of {limits.CSV_COLUMNS:,} columns or "
                f"{limits.CSV_CELLS:,} cells; put one point on each row, and drop unused columns"
            )


def without_lookalikes(text: str) -> str:
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def sheet_of(name: str, text: str) -> Sheet:
    too_long = f"{name} has more than the limit of {limits.CSV_ROWS:,} rows; keep fewer"
    if text.count("\n") > 4 * limits.CSV_ROWS:  # blank lines and comments are not rows
        raise InputError(too_long)
    lines = _lines(without_lookalikes(text))
    try:
        separator = _separator([line[:1000] for line in lines if line.strip()])
        _refuse_oversized(name, lines, separator)
        split = ((number, _split(line, separator)) for number, line in enumerate(lines, 1))
        rows = [(k, cells) for k, cells in split if any(cells) and not _COMMENT.match(cells[0])]
    except csv.Error as error:
        raise InputError(f"{name} is not a CSV file ({error}); give two columns, x and y") from None
    if (first := _first_point(rows)) is None:
        raise InputError(f"{name} has no row with two numbers; give two columns, x and y")
    titles, points = rows[:first], rows[first:]
    if len(points) > limits.CSV_ROWS:
        raise InputError(too_long)
    heading = _heading(lines, titles, points, separator)
    return Sheet(name, separator, heading, points, titles[-1][1] if titles else [])
