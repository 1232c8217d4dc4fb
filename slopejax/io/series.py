"""CSV files of two columns that are no places: an earthquake's record, or a strength envelope."""

import re
from pathlib import Path

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.io.columns import named_column
from slopejax.io.numerals import decimal_mark, values_of
from slopejax.io.points import Request, read_sheet
from slopejax.io.sheet import Sheet

# What each column holds, and words that head it.
SERIES = {
    "record": (("time", r"^t\b|time|\bsec|\bs\b"), ("acceleration", r"^a\b|acc|\bg\b")),
    "envelope": (
        ("normal stress", "normal|sigma|\u03c3"),
        ("strength", "shear|tau|strength|\u03c4"),
    ),
}
_NOT_IN_G = re.compile(r"(m|ft|in)\s*/\s*s|\bgal\b|\bms-2|%|\bmg\b")
_NOT_IN_SECONDS = re.compile(r"\b(ms|msec|min)\b|milli")


def _columns(sheet: Sheet, request: Request) -> list[int]:
    """Those that are named, or else that their headings name; or the only two there are."""
    found: list[int | None] = []
    for axis, choice, (_, words) in zip(
        "xy", (request.x, request.y), SERIES[request.key], strict=True
    ):
        headed = [
            k for k in sheet.numeric if re.search(words, sheet.title(k).lower().replace("_", " "))
        ]
        headed = [k for k in headed if k not in found]
        only = headed[0] if len(headed) == 1 else None
        found.append(only if choice is None else named_column(sheet, axis, choice))
    rest = [k for k in sheet.numeric if k not in found]
    if found[0] == found[1] is not None or (None in found and len(rest) != found.count(None)):
        first, second = (name for name, _ in SERIES[request.key])
        raise InputError(
            f"{sheet.name} has numbers in {sheet.listed(sheet.numeric)}; give two columns, of "
            f"{first} and {second}, or name them with {{ file, x, y }}"
        )
    return [rest.pop(0) if k is None else k for k in found]


def _refuse_other_units(sheet: Sheet, columns: list[int], request: Request) -> None:
    wrong = [("s", _NOT_IN_SECONDS), ("g", _NOT_IN_G)]
    if request.key == "envelope":
        unit, other = ("kPa", "psf") if request.metre == 1 else ("psf", "kpa")
        wrong = [(unit, re.compile(rf"\b(pa|mpa|psi|ksf|tsf|bar|{other})\b"))] * 2
    for column, (unit, words) in zip(columns, wrong, strict=True):
        if words.search(sheet.title(column).lower().replace("_", " ")):
            raise InputError(
                f"{sheet.name}: {sheet.described(column)} is not in {unit}; convert it"
            )


def read_series(path: Path, request: Request, remarks: Remarks) -> list[list[float]]:
    """Every row is kept."""
    sheet = read_sheet(path, request, remarks)
    columns, names = _columns(sheet, request), [name for name, _ in SERIES[request.key]]
    _refuse_other_units(sheet, columns, request)
    cells = [sheet.column(k) for k in columns]
    mark = decimal_mark(sheet.name, cells[0] + cells[1], sheet.separator)
    sources = (f"{name} from {sheet.described(k)}" for name, k in zip(names, columns, strict=True))
    remarks.notes.append(
        f"read {len(sheet.rows):,} rows of {sheet.name}, with {' and '.join(sources)}"
    )
    return np.column_stack([values_of(sheet.name, own, mark) for own in cells]).tolist()


def record_bytes(record: np.ndarray) -> bytes:
    lines = (f"{time!r},{value!r}\n" for time, value in np.asarray(record).tolist())
    return "".join(["time (s),acceleration (g)\n", *lines]).encode()
