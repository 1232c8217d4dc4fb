"""Slice edges where a surface passes from one layer to the next.

A base that lies in two soils can only take a mixture of them, and a mixture of sand and undrained
clay is stronger than its parts. So each boundary gets two edges: at its first and last crossing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, greatest, least
from slopejax.section.section import BOUNDARY_BAND, Section
from slopejax.surfaces.slips import Met, SlipShape

_NEAR_AN_END = 0.999  # where a polygon's edge runs along the ground, it crosses no base


class Crossings(NamedTuple):
    """Two for each boundary."""

    positions: Array  # from -1 at the exit to 1 at the entry
    real: Array  # the others only keep the number of slices fixed


def _outermost(positions: Array, real: Array, otherwise: Array) -> Crossings:
    real &= abs(positions) < _NEAR_AN_END
    first, last = least(jnp.where(real, positions, 1.0)), greatest(jnp.where(real, positions, -1.0))
    found = jnp.stack([real.any()] * 2)
    return Crossings(jnp.where(found, jnp.stack([first, last]), otherwise), found)


def _of_one_line(met: Met) -> Crossings:
    if met.miss is None:
        return _outermost(met.positions, met.real, jnp.zeros(()))
    # Short of a crossing both edges wait at the nearest approach, so that F does not jump there.
    nearest = clip(met.positions[met.miss.argmin()], -0.9, 0.9)
    return _outermost(met.positions, met.real, jnp.where(met.miss.min() < jnp.inf, nearest, 0.0))


def on_line(slip: SlipShape, line: Array) -> Crossings:
    return _of_one_line(slip.crossings(line, 0.0))


def layer_crossings(section: Section, slip: SlipShape, idle: float) -> Crossings:
    """The edges for a boundary that is only padding are put at `idle`, where there is one."""
    table = section.edges
    assert table is not None
    # A surface that lies on a boundary has not crossed it.
    rows = table.points - np.array([[[0.0, BOUNDARY_BAND / 2]]]) * section.size
    met = jax.vmap(partial(slip.crossings, slack=0.0))(rows)

    def by_line(of_rows: Array | None, nothing: float) -> Any:
        each = None if of_rows is None else table.by_line(of_rows, nothing)
        return None if each is None else each.reshape(len(each), -1)

    of_lines = Met(*map(by_line, (None, *met[1:]), (0.0, 0.0, False, np.inf)))
    positions, real = jax.vmap(_of_one_line)(of_lines)
    if section.is_real is not None:
        positions = jnp.where(section.is_real[:, None], positions, idle)
    return Crossings(positions.ravel(), real.ravel())
