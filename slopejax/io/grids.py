"""CSV files with rows of x, y and value: measured points, or a soil value on a mesh."""

import re
from pathlib import Path

import numpy as np

from slopejax.errors import InputError, Remarks
from slopejax.io.damage import refuse_false_points
from slopejax.io.headings import heading_of, words_of
from slopejax.io.numerals import decimal_mark, values_of
from slopejax.io.points import Request, read_sheet, unit_warnings
from slopejax.io.sheet import Sheet
from slopejax.probability.spatial import Grid

_DEPTH = {"depth", "depths", "below", "bgl", "mbgl", "bgs", "diepte", "tiefe", "profondeur"}
_SI, _IMPERIAL = {"kpa"}, {"psf", "pcf"}
_UNITS = {"pa", "mpa", "bar", "psi", "ksf", "tsf", "rad", "radians", *_SI, *_IMPERIAL}


def _columns(sheet: Sheet) -> list[int]:
    """Those of x, y and the value: in that order, unless the headings name both axes."""
    if len(columns := sheet.numeric) != 3:
        raise InputError(
            f"{sheet.name} has numbers in {sheet.listed(columns)}; give three columns: x, y and "
            "the value, with a row for each point"
        )
    headings = {k: heading_of(sheet.title(k)) for k in columns}
    across = [k for k, heading in headings.items() if heading.is_horizontal]
    # Under "x, y, z" the last is the value.
    up = sorted((k for k, h in headings.items() if h.is_vertical), key=lambda k: headings[k].kind)
    if depths := [k for k in up[:1] or columns if _DEPTH.intersection(words_of(sheet.title(k)))]:
        raise InputError(
            f"{sheet.name}: {sheet.listed(depths)} is a depth; give y as an elevation, which rises"
        )
    axes = across[:1] + up[:1]
    if len(axes) == 2:
        return axes + [k for k in columns if k not in axes]
    if across not in ([], columns[:1]) or up not in ([], columns[1:2]):
        raise InputError(
            f"{sheet.name}: the headings of {sheet.listed(columns)} leave their order in doubt; "
            "head them x, y and value"
        )
    return columns


def _unit_warnings(sheet: Sheet, column: int, metre: float) -> list[str]:
    words = set(re.findall("[a-z]+", sheet.title(column).lower()))
    if not words & (_UNITS - (_SI if metre == 1 else _IMPERIAL)):
        return []
    return [
        f"{sheet.name}: {sheet.described(column)} cannot be converted, and the numbers were taken "
        "in the config's units; give them in those"
    ]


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


def read_placed_values(
    path: Path, request: Request, remarks: Remarks
) -> tuple[Sheet, list[np.ndarray]]:
    """The sheet, and its x, y and values. How they were read is added to `remarks`."""
    sheet = read_sheet(path, request, remarks)
    columns = _columns(sheet)
    cells, named = [sheet.column(k) for k in columns], [sheet.described(k) for k in columns]
    mark = decimal_mark(sheet.name, [cell for own in cells for cell in own], sheet.separator)
    found = [np.array(values_of(sheet.name, own, mark)) for own in cells]
    refuse_false_points(sheet, found[2], "value")
    remarks.warnings += unit_warnings(sheet, columns[:2], request.metre)
    remarks.warnings += _unit_warnings(sheet, columns[2], request.metre)
    remarks.notes.append(
        f"read {len(sheet.rows):,} rows of {sheet.name}, with x from {named[0]}, y from "
        f"{named[1]} and the value from {named[2]}"
    )
    return sheet, found


def read_grid(path: Path, request: Request, remarks: Remarks) -> Grid:
    """Rows may come in any order."""
    try:
        sheet, columns = read_placed_values(path, request, remarks)
    except InputError as error:  # unlike a line, a mesh cannot lose a row
        fix = "every point of the mesh needs a value, so above the ground repeat the one below"
        raise InputError(re.sub("(mend or )?remove that row$", fix, str(error))) from None
    return _on_a_mesh(sheet, *columns)


def placed_bytes(rows: np.ndarray) -> bytes:
    lines = (f"{x!r},{y!r},{value!r}\n" for x, y, value in np.asarray(rows).tolist())
    return "".join(["x,y,value\n", *lines]).encode()


def grid_bytes(grid: Grid) -> bytes:
    """What `read_grid` reads as the same grid, if its axes rise."""
    x, y, values = map(np.asarray, (grid.x, grid.y, grid.values))
    columns = *np.meshgrid(x, y, indexing="ij"), values
    return placed_bytes(np.stack(columns, axis=-1).reshape(-1, 3))
