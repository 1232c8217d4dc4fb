"""Earthquake records: with a column of times, or at even steps, as PEER's AT2 files are."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.readers.columns import MEANINGLESS, Column, Usual, to_type
from slopejax.readers.headings import heading_of
from slopejax.readers.numerals import is_plain_number
from slopejax.readers.preamble import fact_in, stated_units
from slopejax.readers.sheet import Sheet, refuse_too_many
from slopejax.readers.table import Request, Table, read_table, sheet_for
from slopejax.readers.units import ACCELERATION, TIME, VELOCITY

_OTHER_MOTIONS = r"\b(velocity|displacement|period|frequency|spectral)\b|^[vd]$"
_TIME = Column(
    "x", "time", (TIME,), (Usual(r".*\btime\b.*|t"),), _OTHER_MOTIONS, f"{MEANINGLESS}|sec\\w*"
)
_ACCELERATION = Column(
    "y", "acceleration", (ACCELERATION,), (Usual(r".*\bacceleration\b.*|a\b.*|g|ag"),),
    rf"{_OTHER_MOTIONS}|^time$",
)  # fmt: skip
_STEP = r"(.* )?(dt|delta t|deltat|time ?step|step|interval|increment|spaced)( time| size)?"
_COUNT = r"(.* )?(npts|points|samples|values)"
_COUNT_AND_STEP = re.compile(
    r"[ \t]*(\d{2,})[ \t,;]+(\d*[.,]\d+(?:e-\d+)?)[ \t,;]*(npts.*)?", re.IGNORECASE
)
_WITH_A_COMMA = re.compile(r"^ *(-?\d{1,9}),\d+(?:[eE][-+]?\d+)? *$", re.MULTILINE)
_HEADER_LINES, _LIKELY_PEAK = 50, 1.0  # g


def _with_count_labelled(text: str) -> str:
    """A first line of numbers such as "4096 0.01" is no point, if time does not go on from it."""
    lines = text.split("\n", _HEADER_LINES)
    starts = [k for k, line in enumerate(lines) if re.match(r"[ \t]*[-+]?\.?\d", line)]
    for k, below in pairwise(starts[:2]):
        following = float(re.findall(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", lines[below])[0])
        found = _COUNT_AND_STEP.fullmatch(lines[k])
        if found and (found[3] or following < int(found[1])):
            lines[k] = f"# npts = {found[1]} dt = {found[2].replace(',', '.')}"
    return "\n".join(lines)


def _tidied(text: str) -> str:
    """Fixed-width numbers run together where one is negative; and a lone column may have commas."""
    text = re.sub(r"(?<=[eE][-+]\d\d)(?=-\d?\.)", " ", _with_count_labelled(text))
    wholes = [int(whole) for whole in _WITH_A_COMMA.findall(text)]
    is_lone = len(wholes) > text.count("\n") / 2 and any(a >= b for a, b in pairwise(wholes[:50]))
    return _WITH_A_COMMA.sub(lambda cell: cell[0].replace(",", "."), text) if is_lone else text


def _without_a_counter(sheet: Sheet, request: Request) -> Sheet:
    """A first column that goes 1, 2, 3 is no time in seconds, unless it says so."""
    heading, firsts = heading_of(sheet.title(0)), [text for _, text in sheet.column(0)[:20]]
    counts = [*map(str, range(len(firsts) + 1))]
    is_said = heading.units or _TIME.fits(heading.name) or request.option("x") is not None
    if (
        is_said
        or len(firsts) < 20
        or sheet.numeric == [0]
        or firsts not in (counts[1:], counts[:-1])
    ):
        return sheet
    rows = [(line, ["", *cells[1:]]) for line, cells in sheet.rows]
    return replace(sheet, rows=rows)


def _is_timed(sheet: Sheet, request: Request, step: float) -> bool:
    """Whether a file with a known step has a column of times too."""
    if request.option("x") is not None or any(
        _TIME.fits(heading_of(t).name) for t in sheet.heading
    ):
        return len(sheet.numeric) > 1
    firsts = [text.replace(",", ".") for _, text in sheet.column(0)[:20]]
    if len(sheet.numeric) < 2 or not all(map(is_plain_number, firsts)):
        return False
    return bool(np.allclose(np.diff(np.array(firsts, float)), step, rtol=0.1)) or all(
        np.diff(np.array(firsts, float)) >= step / 10
    )


def _in_one_column(sheet: Sheet, count: int | None, request: Request) -> Sheet:
    """Values that run along each line, and on from one to the next."""
    widths = [len(cells) for _, cells in sheet.rows]
    is_wrapped = count != len(widths) if count else widths[-1] < widths[0]
    if len(sheet.numeric) == 1 or request.option("y") is not None or not is_wrapped:
        return sheet
    refuse_too_many(sheet.name, sum(widths))
    rows = [(line, [cell]) for line, cells in sheet.rows for cell in cells if cell]
    if count and not any(cell.strip("0.eE+-") for _, (cell,) in rows[count:]):
        rows = rows[:count]  # zeros fill the last line
    return replace(sheet, heading=[], rows=rows, notes=[*sheet.notes, " ".join(sheet.heading)])


def _refuse_doubtful_motion(table: Table, request: Request) -> None:
    notes = " ".join(heading_of(line).name for line in table.sheet.notes)
    is_of_velocity = any(said.unit_of((VELOCITY,)) for said in stated_units(table.sheet))
    is_other = is_of_velocity or re.search(
        r"\b(velocity|displacement) (time|history|record)", notes
    )
    if table.units["y"] is not None:
        return
    fix = to_type(request.key, request.name, 'unit = "g"')
    if is_other:
        raise InputError(
            f"{table.sheet.name} states a velocity or a displacement, and no unit of acceleration; "
            f"give the accelerations, or if these are they, {fix} or the like"
        )
    if (peak := abs(table.numbers["y"]).max()) > _LIKELY_PEAK:
        raise InputError(
            f"{table.described('y')} has no unit, and reaches {peak:.3g}, which is rare in g; "
            f'{fix}, or "m/s2", "cm/s2" or the like'
        )


def read_record(text: str, request: Request, remarks: Remarks) -> np.ndarray:
    """Rows of seconds and g."""
    refuse_too_many(request.name, text.count("\n") // 4)
    sheet = sheet_for(_tidied(text), request, (_TIME, _ACCELERATION), numbers=1)
    sheet = _without_a_counter(sheet, request)
    stated, counted = fact_in(sheet, _STEP), fact_in(sheet, _COUNT)
    count, typed = counted and int(counted.value), request.option("time_step")
    sizes = [unit.size for unit in stated.units if unit.dimension == TIME] if stated else []
    steps = {"time_step": typed, "the file's step": stated and stated.value * [*sizes, 1][0]}
    step = next((step for step in steps.values() if step is not None), None)
    if (step is None and len(sheet.numeric) == 1) or (step is not None and step <= 0):
        fix = to_type(request.key, request.name, "time_step = ...")
        raise InputError(f"{sheet.name} has no times, and no step above 0; {fix}, in seconds")
    is_timed = step is None or _is_timed(sheet, request, step)
    columns = (_TIME, _ACCELERATION) if is_timed else (_ACCELERATION,)
    sheet = sheet if is_timed else _in_one_column(sheet, count, request)
    if count and count != len(sheet.rows):
        raise InputError(
            f"{sheet.name} has {len(sheet.rows):,} values, and its header counts {count:,}; get a "
            "whole copy, or mend the count"
        )
    table = read_table(sheet, request, columns, remarks, options=("scale", "time_step"))
    _refuse_doubtful_motion(table, request)
    times = table.values["x"] if is_timed or not step else step * np.arange(len(sheet.rows))
    found = (times[-1] - times[0]) / max(len(times) - 1, 1)
    for source, other in steps.items():
        if other is not None and abs(other - found) > 0.01 * found:
            raise InputError(
                f"{source} is {other:g} s, but the times of {sheet.name} are {found:g} s apart; "
                "keep one of them"
            )
    remarks.notes[-1] += "" if is_timed else f", at steps of {step:g} s"
    return np.column_stack([times, table.values["y"]])
