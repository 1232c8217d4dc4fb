"""Rows of x, y and a value: water from a seepage program, measured points, or a soil's mesh."""

import re

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.probability.spatial import Grid
from slopejax.readers.columns import MEANINGLESS, Column, Usual, to_type
from slopejax.readers.headings import heading_of
from slopejax.readers.lines import NO_COORDINATE
from slopejax.readers.sheet import Sheet
from slopejax.readers.table import Request, Table, read_table, refuse_void_marks, sheet_for
from slopejax.readers.units import LENGTH, PRESSURE

_ACROSS = Usual(r"distance\b.*"), Usual(r"x( distance)?", unless=r"north\b.*")
# Under "x, y, z" and no more, z is the value.
_UP = (
    Usual("y( elevation| distance)?", unless="z|elevation"),
    Usual("(z )?elevation( z)?|z( distance)?"),
)
_PLACE = (
    Column("x", "distance along the section", (LENGTH,), _ACROSS, NO_COORDINATE),
    Column("y", "elevation", (LENGTH,), _UP, NO_COORDINATE),
)
_PRESSURE = (
    r"(total |active |steady )?(pore |water |pore water )?(pressure|p|u|uw|u w|pw|p w)"
    r"( water| active| steady| u| p| pw)?|pore( water)?"
)
_PRESSURE_HEAD = r".*pressure head.*|(dl )?h ?p"
_TOTAL_HEAD = r"(total |hydraulic |water )?(head|h)( elevation| h)?|water( elevation)?"
_NOT_OF_WATER = (
    r"\b(excess|delta|suction|ratio|ru|gradient|velocity|flux|stress|sigma|saturation|depth)\b"
)
_VALUE = Usual("value", unless=".*")
_OF_WATER = {
    "pressure_grid": Column(
        "value", "pore pressure", (PRESSURE, LENGTH),
        (Usual(_PRESSURE), Usual(_TOTAL_HEAD), Usual(_PRESSURE_HEAD), _VALUE), _NOT_OF_WATER,
        f"{MEANINGLESS}|elevation",
    ),
    "head_grid": Column(
        "value", "total head", (LENGTH, PRESSURE),
        (Usual(_TOTAL_HEAD), Usual(_PRESSURE_HEAD), Usual(_PRESSURE), _VALUE), _NOT_OF_WATER,
        f"{MEANINGLESS}|elevation",
    ),
}  # fmt: skip


def _table(text: str, request: Request, remarks: Remarks) -> Table:
    of_a_soil = Column("value", "value", (request.dimension,), (_VALUE,), "^(m )?depth$|^(qu|ucs)$")
    columns = *_PLACE, _OF_WATER.get(request.key, of_a_soil)
    sheet = sheet_for(text, request, columns)
    table = read_table(sheet, request, columns, remarks, options=("scale",))
    refuse_void_marks(table, "value", "value")
    return table


def read_placed_values(text: str, request: Request, remarks: Remarks) -> np.ndarray:
    return _table(text, request, remarks).rows()


def _refuse_negative_compression(table: Table, request: Request) -> None:
    (x, y, pressure), middle = table.rows().T, table.rows().mean(axis=0)
    rise = np.linalg.lstsq(np.c_[x - middle[0], y - middle[1]], pressure - middle[2])[0][1]
    if rise > 0 and np.median(pressure[y <= np.quantile(y, 1 / 3)]) < 0:
        raise InputError(
            f"{table.described('value')} is negative at depth and falls with it, as if compression "
            f"were negative; if so, {to_type(request.key, request.name, 'scale = -1')}, and if "
            "not, give scale = 1"
        )


def read_water(text: str, request: Request, remarks: Remarks) -> np.ndarray:
    """A pressure head gives a total head. Any other change would rest on the water's weight."""
    table = _table(text, request, remarks)
    name, unit, rows = table.name_of("value"), table.units["value"], table.rows()
    if re.fullmatch(MEANINGLESS, name) and any(
        "pressure head" in heading_of(note).name for note in table.sheet.notes
    ):
        name = "pressure head"
    is_named_pressure = bool(re.fullmatch(_PRESSURE, name))
    if unit is not None:
        is_head = unit.dimension == LENGTH
    elif is_named_pressure or re.fullmatch(f"{_TOTAL_HEAD}|{_PRESSURE_HEAD}", name):
        is_head = not is_named_pressure
    else:
        is_head = request.key == "head_grid"
    if is_head != (request.key == "head_grid"):
        kind, key = ("head", "head_grid") if is_head else ("pressure", "pressure_grid")
        raise InputError(
            f"{table.described('value')} is a {kind}; write {key} in place of {request.key}"
        )
    is_over_the_node = is_head and (is_named_pressure or re.fullmatch(_PRESSURE_HEAD, name))
    if (is_over_the_node or not is_head) and request.option("scale") is None:
        _refuse_negative_compression(table, request)
    if is_over_the_node:
        rows[:, 2] += rows[:, 1]
        remarks.notes[-1] += "; that is a pressure head, so y was added to it"
    return rows


def _lines_through(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mesh's lines, and that of each row. A script's rounding does not make two of one."""
    distinct, places = np.unique(coordinates, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > 1e-13 * abs(distinct).max())
    return distinct[is_new], (np.cumsum(is_new) - 1)[places]


def _on_a_mesh(sheet: Sheet, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Grid:
    (across, column), (up, row) = _lines_through(x), _lines_through(y)
    places, first = np.unique(column * len(up) + row, return_index=True)
    if len(places) < len(x):
        k = np.setdiff1d(np.arange(len(x)), first)[0]
        raise InputError(
            f"{sheet.name}, line {sheet.rows[k][0]}: x = {x[k]:.10g}, y = {y[k]:.10g} is given "
            "twice; keep one row for each point"
        )
    if len(places) < len(across) * len(up):
        i, j = divmod(np.setdiff1d(np.arange(len(places) + 1), places)[0], len(up))
        raise InputError(
            f"{sheet.name} is not a rectangular mesh: it has {len(across):,} values of x and "
            f"{len(up):,} of y, but no row for x = {across[i]:.10g}, y = {up[j]:.10g}; give a row "
            "for each pair"
        )
    return Grid(across, up, values[first].reshape(len(across), len(up)))


def read_grid(text: str, request: Request, remarks: Remarks) -> Grid:
    """Rows may come in any order."""
    try:
        table = _table(text, request, remarks)
    except InputError as error:  # unlike a line, a mesh cannot lose a row
        fix = "every point of the mesh needs a value, so above the ground repeat the one below"
        raise InputError(re.sub("(mend or )?remove that row$", fix, str(error))) from None
    return _on_a_mesh(table.sheet, *table.rows().T)
