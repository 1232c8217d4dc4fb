"""A sounding as a CSV file: any preamble, headings with their units, and a row for each reading."""

import csv
import re
from itertools import zip_longest

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks, shown
from slopejax.io.cpt.record import LENGTHS, PRESSURES, Record, cut_short, refuse_too_many, unit_in
from slopejax.io.numerals import decimal_mark, is_plain_number, values_of

# The start of each heading, without its spaces and marks. The first pattern that is found is meant.
_HEADINGS = {
    "depth": (r"correcteddepth", r"depth|diepte|tiefe", r"penetration|(z|d|h)(m|ft)?$"),
    "qc": (r"qc(?!n|1)|(cone|tip)(tip)?resistance",),
    "qt": (r"qt(?!n|1)|corrected(cone|tip)",),
    "u2": (r"u2|porepressureu2", r"pore(water)?pressure|u(mpa|kpa|psi)?$"),
}
_PREAMBLE = {
    "level": r"(ground|surface)(level|elevation)|elevation",
    "area_ratio": r"(cone|net)*arearatio",
    "predrilled": r"pre(drill|excavat|bor)",
}
_VOIDS = ("", "-", "nan", "na", "n/a", "#n/a")
_NO_DATA = (-999, -9999, -32768, -99_999, -999_999)
_PREAMBLE_LINES = 500


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text[:200].lower())


def _cells(line: str, separator: str) -> list[str]:
    line = line[: 100 * limits.CSV_COLUMNS]
    if separator == " ":
        return re.findall(r"\S+(?: [(\[][^\s)\]]*[)\]])?", line)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]


def _columns(heading: list[str]) -> dict[str, int]:
    found = {
        quantity: [
            k for own in patterns for k, cell in enumerate(heading) if re.match(own, _bare(cell))
        ]
        for quantity, patterns in _HEADINGS.items()
    }
    return {quantity: places[0] for quantity, places in found.items() if places}


def _heading_in(name: str, lines: list[str]) -> tuple[int, str]:
    for k, line in enumerate(lines[:_PREAMBLE_LINES]):
        for separator in ";\t, ":
            named = _columns(_cells(line[:5000], separator))
            if "depth" in named and {"qc", "qt"} & named.keys():
                return k, separator
    raise InputError(
        f"{name} is not GEF or BRO XML, and has no headings for depth and qc or qt; head its "
        'columns as in "depth (m), qc (MPa), u2 (MPa)"'
    )


def _preamble(rows: list[list[str]]) -> dict[str, float]:
    found = {}
    for label, text, *rest in (
        [cell for cell in row if cell] for row in rows if sum(map(bool, row)) > 1
    ):
        for quantity, pattern in _PREAMBLE.items():
            if re.match(pattern, _bare(label)) and is_plain_number(text):
                size = unit_in(" ".join([label, *rest[:1]]), LENGTHS) or 1.0
                found[quantity] = size * float(text.replace(",", "."))
    return found


def _read(name: str, text: str, remarks: Remarks) -> Record:
    refuse_too_many(name, text.count("\n") // 4)
    lines = text.split("\n")
    start, separator = _heading_in(name, lines)
    heading = _cells(lines[start], separator)
    columns = _columns(heading)
    split = ((n, _cells(line, separator)) for n, line in enumerate(lines[start + 1 :], start + 2))
    rows = [(n, cells) for n, cells in split if any(cells)]
    if rows and not any(map(is_plain_number, rows[0][1])):  # a row of units
        heading = [" ".join(both) for both in zip_longest(heading, rows.pop(0)[1], fillvalue="")]
    refuse_too_many(name, len(rows))
    if not rows or len(rows[-1][1]) < min(len(cells) for _, cells in rows[:-1] or rows):
        raise cut_short(name, "its last row is incomplete" if rows else "it has no readings")
    for n, cells in rows:
        if any(map(is_plain_number, cells[len(heading) :])):
            raise InputError(
                f"{name}, line {n}: it has more numbers than there are headings; head every "
                "column, and with decimal commas separate the columns by semicolons"
            )
    filled = {
        quantity: {
            row: (n, cells[k]) for row, (n, cells) in enumerate(rows)
            if k < len(cells) and cells[k].lower() not in _VOIDS
        }
        for quantity, k in columns.items()
    }  # fmt: skip
    every = [cell for own in filled.values() for cell in own.values()]
    # No reading is in the thousands with a separator, so a lone mark is the decimal one.
    mark = "," if any("," in own for _, own in every) else "."
    mark = decimal_mark(name, every, ";" if mark == "," else ",")

    def column(quantity: str, units: dict[str, float], usual: str) -> np.ndarray:
        values = np.full(len(rows), np.nan)
        if quantity not in columns:
            return values
        values[list(filled[quantity])] = values_of(name, list(filled[quantity].values()), mark)
        if (size := unit_in(title := heading[columns[quantity]], units)) is None:
            remarks.warnings.append(
                f"{name}: {shown(title)} names no known unit, and is taken as {usual}"
            )
        return (size or 1.0) * np.where(np.isin(values, _NO_DATA), np.nan, values)

    known = _preamble([_cells(line, separator) for line in lines[:start]])
    qc, qt, u2 = (column(quantity, PRESSURES, "MPa") for quantity in ("qc", "qt", "u2"))
    about = known.get("level"), known.get("area_ratio"), known.get("predrilled", 0.0)
    return Record(column("depth", LENGTHS, "m"), qc, qt, u2, *about)


def read(name: str, text: str, remarks: Remarks) -> Record:
    try:
        return _read(name, text, remarks)
    except csv.Error as error:
        raise InputError(
            f"{name} is not a CSV file ({error}); give a GEF, BRO XML or CSV file"
        ) from None
