"""A section in a size class. Its answers and their gradients are those of the section itself.

Lines are lengthened by edges of no length, and a boundary that is only padding has no other edges.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.pytree import evolve
from slopejax.section.edges import EdgeTable
from slopejax.section.section import Section, WaterLine
from slopejax.section.sizes import ground_class, size_class

_SIMPLE_SLOPE = 4  # points, which are left as they are


def _lengthened(lines: Array) -> Array:
    """[..., points, 2], with the last point repeated."""
    count = lines.shape[-2]
    return lines[..., np.minimum(np.arange(size_class(count - 1) + 1), count - 1), :]


def _with_rows(lines: Array, count: int) -> Array:
    spare = jnp.broadcast_to(lines[-1, -1], (count - len(lines), *lines.shape[1:]))
    return jnp.concatenate([lines, spare])


def _table(table: EdgeTable, lines: int) -> EdgeTable:
    if table.owners is None:
        return EdgeTable(_with_rows(_lengthened(table.points), lines), None)
    rows = size_class(len(table.points))
    owners = jnp.pad(
        table.owners, [(0, spare) for spare in np.subtract((lines, rows), table.owners.shape)]
    )
    return EdgeTable(_with_rows(_lengthened(table.points), rows), owners)


def _water_line(line: WaterLine) -> WaterLine:
    lift = None if line.lift is None else _lengthened(line.lift)
    return WaterLine(_lengthened(line.points), lift, line.shift)


def _with_spare_layers(section: Section, strata: Sequence[Sequence[int]]) -> Section:
    """Their boundaries come last, so that a search numbers its families as it would without."""
    assert section.boundaries is not None and section.edges is not None
    layers, real = section.polygons + section.stacked, len(section.boundaries)
    spare = size_class(layers) - layers
    # They are of the kind of the last boundary: polygons, unless some layer has a bottom.
    polygons = section.polygons + spare * (section.stacked <= 1)
    places = np.arange(layers)
    places[section.polygons :] += polygons - section.polygons
    members = np.zeros((len(strata), layers + spare))
    for row, numbers in zip(members, strata, strict=True):
        row[places[list(numbers)]] = 1
    return evolve(
        section,
        boundaries=_with_rows(_lengthened(section.boundaries), real + spare),
        edges=_table(section.edges, real + spare),
        is_real=jnp.asarray(np.arange(real + spare) < real),
        members=jnp.asarray(members, float),
        polygons=polygons,
        stacked=layers + spare - polygons,
        rigid=tuple(places[list(section.rigid)].tolist()),
    )


def padded(section: Section, strata: Sequence[Sequence[int]]) -> Section:
    """Its slices will have these strata, each of which is the sum of the layers that it lists."""
    count = len(section.ground)
    room = count if count <= _SIMPLE_SLOPE else ground_class(count)
    # Repeats of the last point would change the ground's height on a step at that end.
    points = np.maximum(np.arange(count - room, count), 0)
    section = evolve(
        section,
        ground=section.ground[points],
        stations=section.stations[points],
        table=section.table and _water_line(section.table),
        lines={path: _water_line(line) for path, line in section.lines.items()},
        pop_lines=tuple(map(_lengthened, section.pop_lines)),
    )
    return section if section.boundaries is None else _with_spare_layers(section, strata)
