"""Rows of a survey that can be read as points, but would give wrong ones."""

import re
from itertools import pairwise

import numpy as np

from slopejax.errors import InputError, shown
from slopejax.io.numerals import is_number
from slopejax.io.sheet import Row, Sheet

_SPLIT_AT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2} \d{3}([.,]\d*)?")
_SPLIT_AT_DECIMALS = re.compile(r"[+-]?\d+ \d+")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_NO_DATA = [-999_999, -99_999, -32_768, -32_767, -9_999, -999, 9_999, 32_767, 65_535, 99_999]


def _split_number(sheet: Sheet, row: Row) -> InputError:
    return InputError(
        f"{sheet.name}, line {row[0]}: {shown(row[1])} has more cells than there are headings, so "
        "a separator may have split a number; put such numbers in quotes, separate the columns "
        "with semicolons, or head every column"
    )


def _all_hold(rows: list[list[str]], *halves: re.Pattern[str]) -> bool:
    """Whether each row has two neighbouring cells that could be the halves of one number."""
    pairs = [[" ".join(two) for two in pairwise(cells)] for cells in rows]
    return all(any(half.fullmatch(two) for two in row for half in halves) for row in pairs)


def check_overflow(sheet: Sheet, warnings: list[str], *, is_settled: bool) -> None:
    """Numbers past the last heading may be the halves of numbers that a separator split.

    That is refused, or only warned of if the config has settled the columns by number.
    """
    headed = max((k + 1 for k, title in enumerate(sheet.heading) if title), default=0)
    if headed < 2 or not (beyond := [k for k in sheet.numeric if k >= headed]):
        return
    long = [row for row in sheet.rows if any(map(is_number, row[1][headed:]))]

    cells, is_ragged = [row[1] for row in long], len(long) < len(sheet.rows)
    is_doubled = len(sheet.numeric) == 2 * headed and not any("." in c for c in long[0][1])
    thousands = sheet.separator in ", " and _all_hold(cells, _SPLIT_AT_THOUSANDS)
    decimals = sheet.separator == "," and _all_hold(cells, _SPLIT_AT_DECIMALS)
    if not is_settled and (thousands or (decimals and (is_ragged or is_doubled))):
        raise _split_number(sheet, long[0])
    if is_settled and is_ragged and (thousands or decimals):
        warnings.append(
            f"{sheet.name}, line {long[0][0]}: {sheet.listed(beyond)} has a number but no "
            "heading; check that a separator has not split a number"
        )


def refuse_split_into_remarks(sheet: Sheet, k: int) -> None:
    """The second half of a number in column k may have pushed a remark past its heading."""
    if sheet.separator != "," or not sheet.title(k + 1):
        return
    long = [row for row in sheet.rows if len(row[1]) > len(sheet.heading)]
    pairs = [cells[k : k + 2] for _, cells in long]
    if long and _all_hold(pairs, _SPLIT_AT_THOUSANDS, _SPLIT_AT_DECIMALS):
        raise _split_number(sheet, long[0])


def refuse_false_points(sheet: Sheet, elevations: np.ndarray, noun: str = "elevation") -> None:
    for line, cells in sheet.rows[-3:]:
        if _SUMMARY.fullmatch(cells[0]):
            raise InputError(f"{sheet.name}, line {line}: {shown(cells[0])} is no point; remove it")
    is_missing = np.isin(elevations, _NO_DATA)
    if is_missing.all():
        return
    real = elevations[~is_missing]
    is_missing &= abs(elevations - np.median(real)) > 2 * np.ptp(real) + 100
    if is_missing.any():
        k = int(is_missing.argmax())
        raise InputError(
            f"{sheet.name}, line {sheet.rows[k][0]}: the {noun} {elevations[k]:g} stands for no "
            "data; remove that row"
        )
