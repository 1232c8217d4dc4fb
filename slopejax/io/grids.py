"""A soil value on a rectangular mesh, as a CSV file with rows of x, y and value."""

from pathlib import Path

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.io.damage import refuse_false_points
from slopejax.io.headings import heading_of, words_of
from slopejax.io.numerals import decimal_mark, values_of
from slopejax.io.points import Request, read_sheet, unit_warnings
from slopejax.io.sheet import Sheet
from slopejax.probability.spatial import Grid


def _columns(sheet: Sheet) -> list[int]:
    """Those of x, y and the value: in that order, unless the headings name both axes."""
    if len(columns := sheet.numeric) != 3:
        raise InputError(
            f"{sheet.name} has numbers in {sheet.listed(columns)}; give three columns: x, y and "
            "the value, with a row for each point of the mesh"
        )
    if depths := [k for k in columns if "depth" in words_of(sheet.title(k))]:
        raise InputError(
            f"{sheet.name}: {sheet.listed(depths)} is a depth; give y as an elevation, which rises"
        )
    headings = {k: heading_of(sheet.title(k)) for k in columns}
    across = [k for k, heading in headings.items() if heading.is_horizontal]
    # Under "x, y, z" the last is the value.
    up = sorted((k for k, h in headings.items() if h.is_vertical), key=lambda k: headings[k].kind)
    axes = across[:1] + up[:1]
    if len(axes) == 2:
        return axes + [k for k in columns if k not in axes]
    if across not in ([], columns[:1]) or up not in ([], columns[1:2]):
        raise InputError(
            f"{sheet.name}: the headings of {sheet.listed(columns)} leave their order in doubt; "
            "head them x, y and value"
        )
    return columns


def _on_a_mesh(sheet: Sheet, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Grid:
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in (x, y))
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


def read_grid(path: Path, request: Request, remarks: Remarks) -> Grid:
    """Rows may come in any order. How they were read is added to `remarks`."""
    sheet = read_sheet(path, request, remarks)
    columns = _columns(sheet)
    cells = [sheet.column(k) for k in columns]
    mark = decimal_mark(sheet.name, [cell for own in cells for cell in own], sheet.separator)
    x, y, values = (np.array(values_of(sheet.name, own, mark)) for own in cells)
    refuse_false_points(sheet, values, "value")
    grid, named = _on_a_mesh(sheet, x, y, values), [sheet.described(k) for k in columns]
    remarks.warnings += unit_warnings(sheet, columns[:2], request.metre)
    remarks.notes.append(
        f"read a mesh of {len(grid.x):,} by {len(grid.y):,} from {sheet.name}, with x from "
        f"{named[0]}, y from {named[1]} and the value from {named[2]}"
    )
    return grid


def grid_bytes(grid: Grid) -> bytes:
    """What `read_grid` reads as the same grid, if its axes rise."""
    x, y, values = map(np.asarray, (grid.x, grid.y, grid.values))
    columns = *np.meshgrid(x, y, indexing="ij"), values
    rows = np.stack(columns, axis=-1).reshape(-1, 3).tolist()
    return "".join(["x,y,value\n", *(f"{x!r},{y!r},{value!r}\n" for x, y, value in rows)]).encode()
