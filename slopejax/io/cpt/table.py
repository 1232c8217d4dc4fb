"""A sounding as a CSV file: any preamble, headings with their units, and a row for each reading."""

import csv
import re
from itertools import product, zip_longest

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks, shown
from slopejax.io.cpt.labels import columns_of, preamble_of, size_of
from slopejax.io.cpt.record import LENGTHS, PRESSURES, Record, cut_short, refuse_too_many
from slopejax.io.numerals import decimal_mark, is_plain_number, values_of
from slopejax.io.sheet import without_lookalikes

_VOIDS = ("", "-", "nan", "na", "n/a", "#n/a")
_NO_DATA = (-999, -9999, -32768, -99_999, -999_999)
_PREAMBLE_LINES = 500


def _cells(line: str, separator: str) -> list[str]:
    line = line[: 100 * limits.CSV_COLUMNS]
    if separator == " ":
        return re.findall(r"\S+(?: [(\[][^\s)\]]*[)\]])?", line)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]


def _is_enough(columns: dict[str, int]) -> bool:
    return "depth" in columns and ("qc" in columns or "qt" in columns)


def _no_headings(name: str) -> InputError:
    return InputError(
        f"{name} is not GEF or BRO XML, and has no headings for depth below the ground and qc or "
        'qt; head its columns as in "depth (m), qc (MPa), u2 (MPa)"'
    )


def _heading_in(name: str, lines: list[str]) -> tuple[int, str]:
    for (k, line), separator in product(enumerate(lines[:_PREAMBLE_LINES]), ";\t, "):
        is_split = separator != " " or not re.search(r"[;\t,]", line)
        if is_split and _is_enough(columns_of(_cells(line[:5000], separator))):
            return k, separator
    raise _no_headings(name)


def _read(name: str, text: str, remarks: Remarks) -> Record:
    refuse_too_many(name, text.count("\n") // 4)
    lines = without_lookalikes(text).split("\n")
    start, separator = _heading_in(name, lines)
    heading = _cells(lines[start], separator)
    split = ((n, _cells(line, separator)) for n, line in enumerate(lines[start + 1 :], start + 2))
    rows = [(n, cells) for n, cells in split if any(cells)]
    if rows and not any(map(is_plain_number, rows[0][1])):  # a row of units
        units = zip_longest(heading, rows.pop(0)[1], fillvalue="")
        heading = [f"{title} ({unit.strip('()[]')})" if unit else title for title, unit in units]
    if not _is_enough(columns := columns_of(heading)):
        raise _no_headings(name)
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
    has_commas = separator != "," and any("," in own for _, own in every)
    mark = decimal_mark(name, every, ";" if has_commas else ",")
    sizes = {
        quantity: size_of(name, heading[k], LENGTHS if quantity == "depth" else PRESSURES, remarks)
        for quantity, k in columns.items()
    }

    def column(quantity: str) -> np.ndarray:
        values = np.full(len(rows), np.nan)
        if quantity in columns:
            values[list(filled[quantity])] = values_of(name, list(filled[quantity].values()), mark)
        return sizes.get(quantity, 1.0) * np.where(np.isin(values, _NO_DATA), np.nan, values)

    known = preamble_of(
        name, [_cells(own, separator) for own in lines[:start]], sizes["depth"], remarks
    )
    named = (f"{quantity} from {shown(heading[k])}" for quantity, k in columns.items())
    remarks.notes.append(f"{name} gives {', '.join(named)}")
    about = known.get("level"), known.get("area_ratio"), known.get("predrilled", 0.0)
    return Record(column("depth"), column("qc"), column("qt"), column("u2"), *about)


def read(name: str, text: str, remarks: Remarks) -> Record:
    try:
        return _read(name, text, remarks)
    except csv.Error as error:
        raise InputError(
            f"{name} is not a CSV file ({error}); give a GEF, BRO XML or CSV file"
        ) from None
