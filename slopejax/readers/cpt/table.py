"""A sounding as a table: any preamble, headings with their units, and a row for each reading."""

from dataclasses import replace

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.readers.columns import Column, Usual
from slopejax.readers.cpt.record import Record, cut_short
from slopejax.readers.headings import unit_named
from slopejax.readers.preamble import fact_in
from slopejax.readers.table import Request, Table, is_void_mark, read_table, sheet_for
from slopejax.readers.units import LENGTH, PRESSURE, RATIO

_METRE, _MEGAPASCAL = unit_named("m")[0], unit_named("MPa")[0]
_METRE_OF_WATER = 9.81e-3  # MPa
_CONE = "cone( resistance| stress| pressure)?"
_PORE = "(dynamic )?(pore |water |pore water )pressure|pore( water)?|pressure"
_HEADINGS = {
    "depth": (
        "corrected depth|depth corrected",
        "(test |penetration |z )?depth( z)?",
        "penetration( length)?|sondeerlengte|length|z|d|h",
    ),
    "qc": (f"qc|(qc )?(measured )?{_CONE}( qc)?",),
    "qt": (f"qt|(qt )?(corrected|total) {_CONE}( qt)?|{_CONE} (qt|corrected)|qt {_CONE}",),
    "u2": (
        f"(({_PORE}) )?u2( head| water)?|u2 ({_PORE})",
        f"u( head| water)?|({_PORE})( u| head)?",
    ),
}
_USUAL = {key: tuple(map(Usual, patterns)) for key, patterns in _HEADINGS.items()}
_COLUMNS = (
    Column("depth", "depth below the ground", (LENGTH,), _USUAL["depth"], unit=_METRE),
    Column("qc", "cone resistance", (PRESSURE,), _USUAL["qc"], is_needed=False, unit=_MEGAPASCAL),
    Column("qt", "corrected one", (PRESSURE,), _USUAL["qt"], is_needed=False, unit=_MEGAPASCAL),
    Column(
        "u2", "pore pressure", (PRESSURE, LENGTH), _USUAL["u2"], is_needed=False, unit=_MEGAPASCAL
    ),
)
_LEVEL = "(ground )?elevation( ground)?|ground"
_AREA_RATIO = "((cone|net|ground) )*area (ratio|quotient|factor)( cone| a)*|(net )?a( net| factor)?"
_PREDRILLED = "pre ?(drill|excavat|bor)(e|ed|ing|ion)?( depth)?"
_VOID = r"(void|null|nodata|missing|dummy|all)( value| mark| all)?"  # "no data" gives "all"


def _readings(table: Table, key: str) -> np.ndarray:
    """With NaN for voids. A mark such as 999 is a reading only where its neighbours are near."""
    if key not in table.values:
        return np.full(len(table.sheet.rows), np.nan)
    numbers, declared = table.numbers[key], fact_in(table.sheet, _VOID)
    is_mark = is_void_mark(numbers) | (numbers == (declared.value if declared else np.nan))
    rows = np.flatnonzero(~is_mark & ~np.isnan(numbers))
    nearby = np.interp(np.arange(len(numbers)), rows, numbers[rows]) if len(rows) else 0.0
    is_void = is_mark & (abs(numbers - nearby) > np.minimum(abs(numbers), abs(nearby)) / 2)
    is_head = key == "u2" and (unit := table.units[key]) is not None and unit.dimension == LENGTH
    return np.where(is_void, np.nan, table.values[key] * (_METRE_OF_WATER if is_head else 1))


def _length(table: Table, labels: str) -> float | None:
    """One that names no unit is in that of the depths."""
    if (fact := fact_in(table.sheet, labels)) is None:
        return None
    units = [unit for unit in fact.units if unit.dimension == LENGTH]
    return fact.value * (units[0] if units else table.units["depth"] or _METRE).size


def _area_ratio(table: Table) -> float | None:
    if (fact := fact_in(table.sheet, _AREA_RATIO)) is None:
        return None
    sizes = [unit.size for unit in fact.units if unit.dimension == RATIO]
    return fact.value * (sizes[0] if sizes else 0.01 if 30 <= fact.value <= 100 else 1)


def read(text: str, request: Request, remarks: Remarks) -> Record:
    sheet = sheet_for(text, request := replace(request, system="SI"), _COLUMNS)
    counts = [len(cells) for _, cells in sheet.rows]
    if counts[-1] < min(counts[:-1] or counts):
        raise cut_short(sheet.name, "its last row is incomplete")
    table = read_table(sheet, request, _COLUMNS, remarks, options=("area_ratio",), blanks=True)
    if not table.places.keys() & {"qc", "qt"}:
        raise InputError(
            f"{sheet.name} has no headings for qc or qt among {sheet.listed(sheet.numeric)}; head "
            'its columns as in "depth (m), qc (MPa), u2 (MPa)", or name them with { file, qc }'
        )
    if (beyond := sheet.numeric[-1]) >= len(sheet.heading) > 0:
        raise InputError(
            f"{sheet.name}: column {beyond + 1} has numbers, but no heading; head every column"
        )
    depth, qc, qt, u2 = (_readings(table, column.key) for column in _COLUMNS)
    level, predrilled = _length(table, _LEVEL), _length(table, _PREDRILLED)
    return Record(depth, qc, qt, u2, level, _area_ratio(table), predrilled or 0.0)
