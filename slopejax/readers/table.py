"""The one reader of tables. A use declares its columns, and gets them in the config's units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks, file_name, shown
from slopejax.readers import units
from slopejax.readers.columns import Column, choose_columns, to_type
from slopejax.readers.headings import Heading, heading_of, unit_named
from slopejax.readers.numerals import decimal_mark, is_blank, is_number, is_station, values_of
from slopejax.readers.preamble import stated_units
from slopejax.readers.sheet import Sheet, sheet_of
from slopejax.readers.units import Unit

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_OF_A_SYSTEM = units.LENGTH, units.PRESSURE, units.UNIT_WEIGHT


@dataclass(frozen=True)
class Request:
    """What a config wants from a file."""

    key: str
    file: str  # as the config spells it
    options: tuple[tuple[str, Any], ...] = ()  # the other keys of { file, ... }
    system: str = "SI"  # the config's units
    dimension: str = units.RATIO  # of a soil's value, where that is what the file holds
    most_points: int = limits.POINTS  # to thin a dense line to

    @property
    def name(self) -> str:
        return file_name(self.file)

    def option(self, key: str) -> Any:
        return dict(self.options).get(key)


class Table(NamedTuple):
    sheet: Sheet
    places: dict[str, int]  # of the columns, by their keys
    units: dict[str, Unit | None]  # None where nothing states one
    numbers: dict[str, np.ndarray]  # as the file has them; NaN for a blank
    values: dict[str, np.ndarray]  # converted

    def name_of(self, key: str) -> str:
        return heading_of(self.sheet.title(self.places[key])).name

    def described(self, key: str) -> str:
        return f"{self.sheet.name}: {self.sheet.described(self.places[key])}"

    def rows(self) -> np.ndarray:
        return np.column_stack([*self.values.values()])


def sheet_for(text: str, request: Request, wanted: tuple[Column, ...], numbers: int = 2) -> Sheet:
    def is_heading(cells: list[str]) -> bool:
        if any(map(is_number, cells)):
            return False
        names = [heading_of(cell).name for cell in cells[:100]]
        return sum(any(map(column.fits, names)) for column in wanted) >= numbers

    if (sheet := sheet_of(request.name, text, is_heading, numbers)) is None:
        nouns = ", ".join(column.noun for column in wanted)
        raise InputError(f"{request.name} has no rows of numbers; give columns of {nouns}")
    return sheet


def _in_heading(sheet: Sheet, k: int, column: Column) -> Unit | None:
    heading = heading_of(sheet.title(k))
    if (unit := heading.unit_of(column.dimensions)) or not heading.units:
        return unit
    other = heading.units[-1]
    if heading.before != "(" and other.symbol in ("s", "g", "min"):  # as in "N-S" or "y_min"
        return None
    usual = column.unit or units.usual_unit(column.dimensions[0], "SI")
    raise InputError(
        f"{sheet.name}: {sheet.described(k)} is in {other.symbol}, a unit of {other.dimension}; "
        f"give the {column.noun}, in a unit such as {usual.symbol}"
    )


def _in_notes(
    sheet: Sheet, k: int, column: Column, wanted: tuple[Column, ...], usual: Unit
) -> set[Unit]:
    """What is said of this column, or else of all; with the usual unit, if it may be of neither."""
    names = [heading_of(sheet.title(n)).name or None for n in range(sheet.width)]
    own, general = list[Heading](), list[Heading]()
    for said in stated_units(sheet):
        name = said.name.removesuffix(" units")
        is_of_a_column = name in names or any(other.fits(name) for other in wanted)
        if name == names[k] or (column.fits(name) and name not in names):
            own.append(said)
        if "all" in name.split() or not is_of_a_column:
            general.append(said)
            may_be_a_remark = not re.search(r"^$|\b(all|units)\b", said.name)
            if may_be_a_remark and said.unit_of(_OF_A_SYSTEM) and said.unit_of(column.dimensions):
                general.append(Heading("", (usual,)))
    for statements, dimensions in ((own, column.dimensions), (general, column.dimensions[:1])):
        if found := {unit for one in statements if (unit := one.unit_of(dimensions))}:
            return found
    return set()


def _typed_units(request: Request, wanted: tuple[Column, ...]) -> list[Unit]:
    dimensions, found = sorted({column.dimensions[0] for column in wanted}), []
    for text in request.option("unit").split(",") if request.option("unit") is not None else ():
        if not (named := [unit for unit in unit_named(text) if unit.dimension in dimensions]):
            raise InputError(
                f"unit = {shown(text.strip())} is no known unit of {' or '.join(dimensions)}; "
                f'give one such as "{_usual(wanted[-1], request).symbol}"'
            )
        found.append(named[0])
    return found


def _usual(column: Column, request: Request) -> Unit:
    return column.unit or units.usual_unit(column.dimensions[0], request.system)


def _units(
    sheet: Sheet, request: Request, wanted: tuple[Column, ...], places: Mapping[str, int]
) -> dict[str, Unit | None]:
    """From a column's heading, or else the config, or else the titles and comments."""
    columns = [column for column in wanted if column.key in places]
    found = {column.key: _in_heading(sheet, places[column.key], column) for column in columns}
    for typed in _typed_units(request, wanted):
        alike = [column.key for column in columns if column.dimensions[0] == typed.dimension]
        if all(found[key] and found[key].size != typed.size for key in alike):  # type: ignore[union-attr]
            raise InputError(
                f"unit = {typed.symbol!r}, but {sheet.name} has "
                f"{sheet.listed([places[key] for key in alike])}; leave unit out, or mend the file"
            )
        found |= {key: typed for key in alike if not found[key]}

    def doubt(column: Column, cause: str) -> InputError:
        typed = to_type(request.key, request.name, 'unit = "..."')
        return InputError(
            f"{sheet.name}: {sheet.described(places[column.key])} {cause}; put the unit of the "
            f"{column.noun} in its heading, or {typed}"
        )

    for column in (column for column in columns if not found[column.key]):
        noted = _in_notes(sheet, places[column.key], column, wanted, _usual(column, request))
        unknown = [heading_of(sheet.title(places[column.key])).unknown]
        unknown += [statement.unknown for statement in stated_units(sheet) if not noted]
        if any(unknown) and (unknown[0] or column.dimensions[0] != units.TIME):
            raise doubt(column, f"is in no known unit: {shown(next(filter(None, unknown)))}")
        if len({unit.size for unit in noted}) > 1:
            raise doubt(column, f"may be in {' or '.join(sorted(unit.symbol for unit in noted))}")
        found[column.key] = next(iter(noted), None)
    for column in (column for column in columns if not found[column.key]):
        usual = _usual(column, request)
        for unit in filter(None, found.values()):
            is_foreign = unit.is_imperial != usual.is_imperial
            is_foreign &= unit.dimension in _OF_A_SYSTEM and usual.dimension in _OF_A_SYSTEM
            is_rescaled = unit.dimension == usual.dimension != units.RATIO
            if is_foreign or (is_rescaled and not np.isclose(unit.size, usual.size)):
                raise doubt(column, f"has no unit, and another is in {unit.symbol}")
    return found


def _numbers(
    sheet: Sheet, places: Mapping[str, int], blanks: bool, note: list[str]
) -> dict[str, np.ndarray]:
    for line, (label, *_) in sheet.rows[-3:]:
        if _SUMMARY.fullmatch(label):
            raise InputError(f"{sheet.name}, line {line}: {shown(label)} is no point; remove it")
    columns = {key: sheet.column(k) for key, k in places.items()}
    filled = {
        key: {n: cell for n, cell in enumerate(cells) if not (blanks and is_blank(cell[1]))}
        for key, cells in columns.items()
    }
    every = [cell for cells in filled.values() for cell in cells.values()]
    mark, found = decimal_mark(sheet.name, every, sheet.separator), {}
    for key, by_row in filled.items():
        found[key], cells = np.full(len(sheet.rows), np.nan), [*by_row.values()]
        found[key][[*by_row]] = values = values_of(sheet.name, cells, mark)
        for (line, text), value in zip(cells, values, strict=True):
            if key != "x" and is_station(text):
                raise InputError(
                    f"{sheet.name}, line {line}: {shown(text)} is a station, where {key} should "
                    "be; mend that row, or name the columns with { file, x, y }"
                )
            if len(note) == 1 and abs(value) >= 100 and re.search(rf"[^\d{mark}eE+-]|\d\+", text):
                note.append(f"{shown(text)} is {value:.12g}")
    return found


def read_table(
    sheet: Sheet,
    request: Request,
    wanted: tuple[Column, ...],
    remarks: Remarks,
    *,
    options: tuple[str, ...] = (),
    blanks: bool = False,
) -> Table:
    """`options` are the keys of { file, ... } that the use takes, but for its columns and `unit`.

    A `scale` multiplies the last column. How the file was read is added to `remarks`.
    """
    keys = [column.key for column in wanted]
    for key, value in request.options:
        if key not in (*keys, "unit", *options):
            takes = ", ".join(["file", *keys, "unit", *options])
            raise InputError(f"{key} = {shown(value)}: {request.key} takes only {takes}")
    named = {key: request.option(key) for key in keys if request.option(key) is not None}
    is_settled = len(named) == len(keys) and all(isinstance(k, int) for k in named.values())
    if not is_settled and (row := sheet.row_with_a_split_number()):
        raise InputError(
            f"{sheet.name}, line {row[0]}: {shown(row[1])} has more cells than there are headings, "
            "so a separator may have split a number; put such numbers in quotes, separate the "
            "columns with semicolons, or head every column"
        )
    places = choose_columns(sheet, request.key, wanted, named)
    stated, note, sources, values = _units(sheet, request, wanted, places), [""], [], {}
    numbers = _numbers(sheet, places, blanks, note)
    for column in (column for column in wanted if column.key in places):
        unit = stated[column.key] or _usual(column, request)
        to = _usual(column._replace(dimensions=(unit.dimension,)), request)
        to = to if to.dimension == unit.dimension else units.usual_unit(unit.dimension, "SI")
        ratio = unit.size / to.size
        source = f"{column.key} from {sheet.described(places[column.key])}"
        if not np.isclose(ratio, 1, rtol=1e-12):
            source += f", converted from {unit.symbol} to {to.symbol}"
        elif not stated[column.key] and unit.dimension != units.RATIO:
            source += f" in {unit.symbol}" * (column.unit is not None)
        if column is wanted[-1] and (scale := request.option("scale")) is not None:
            ratio, source = ratio * scale, f"{source}, times {scale:g}"
        values[column.key] = ratio * numbers[column.key]
        sources.append(source)
    note[0] = f"read {len(sheet.rows):,} rows of {sheet.name}, with {' and '.join(sources)}"
    remarks.notes.append("; ".join(note))
    return Table(sheet, places, stated, numbers, values)


def is_void_mark(numbers: np.ndarray) -> np.ndarray:
    """Whether each is a number that loggers write for no data, such as -9999 or 99.99."""
    nines = [10.0**digits - short for digits in range(2, 10) for short in (1, 0.75, 0.1, 0.01)]
    marks = [
        *nines,
        *(10.0**n - 10.0**-d for n in range(2, 6) for d in (3, 4)),
        32767,
        32768,
        65535,
    ]
    return np.isin(abs(numbers).round(4), np.round(marks, 4))


def refuse_void_marks(table: Table, key: str, noun: str) -> None:
    """Those that stand far from every other number of a column."""
    numbers = table.numbers[key]
    if (is_void := is_void_mark(numbers)).all():
        return
    real = numbers[~is_void]
    is_void &= abs(numbers - np.median(real)) > 2 * np.ptp(real) + np.where(numbers < 0, 50, 100)
    if is_void.any():
        k = int(is_void.argmax())
        raise InputError(
            f"{table.sheet.name}, line {table.sheet.rows[k][0]}: the {noun} {numbers[k]:g} stands "
            "for no data; remove that row"
        )


def table_bytes(heading: str, rows: Any) -> bytes:
    """What is read back as exactly these rows."""
    lines = (",".join(map(repr, row)) for row in np.asarray(rows, float).tolist())
    return "\n".join([heading, *lines, ""]).encode()
