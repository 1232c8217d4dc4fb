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
from slopejax.surfaces.slips import SlipShape

_NEAR_AN_END = 0.999  # where a polygon's edge runs along the ground, it crosses no base


class Crossings(NamedTuple):
    """Two for each boundary."""

    positions: Array  # from -1 at the exit to 1 at the entry
    real: Array  # the others only keep the number of slices fixed


class _Extent(NamedTuple):
    """Of the crossings of one line, or of a part of one."""

    first: Array
    last: Array
    real: Array
    nearest: Array | None  # the position at which a curved surface comes nearest to it
    miss: Array | None


_NOTHING = 1.0, -1.0, False, 0.0, np.inf


def _together(parts: _Extent) -> _Extent:
    first, last, real = least(parts.first), greatest(parts.last), parts.real.any()
    if parts.miss is None or parts.nearest is None:
        return _Extent(first, last, real, None, None)
    return _Extent(first, last, real, parts.nearest[parts.miss.argmin()], parts.miss.min())


def _extent_on(slip: SlipShape, line: Array) -> _Extent:
    _, positions, real, miss = slip.crossings(line, 0.0)
    real &= abs(positions) < _NEAR_AN_END
    first, last = (jnp.where(real, positions, end) for end in (1.0, -1.0))
    return _together(_Extent(first, last, real, None if miss is None else positions, miss))


def _crossings(extent: _Extent) -> Crossings:
    # Short of a crossing both edges wait at the nearest approach, so that F does not jump there.
    waiting: Any = 0.0
    if extent.miss is not None:
        waiting = jnp.where(extent.miss < jnp.inf, clip(extent.nearest, -0.9, 0.9), 0.0)
    real = jnp.stack([extent.real] * 2)
    return Crossings(jnp.where(real, jnp.stack([extent.first, extent.last]), waiting), real)


def on_line(slip: SlipShape, line: Array) -> Crossings:
    return _crossings(_extent_on(slip, line))


def layer_crossings(section: Section, slip: SlipShape, idle: float) -> Crossings:
    """The edges for a boundary that is only padding are put at `idle`, where there is one."""
    table = section.edges
    assert table is not None
    # A surface that lies on a boundary has not crossed it.
    rows = table.points - np.array([[[0.0, BOUNDARY_BAND / 2]]]) * section.size
    extents = jax.vmap(partial(_extent_on, slip))(rows)
    if (owners := table.owners) is not None:
        each = zip(extents, _NOTHING, strict=True)
        parts = (None if part is None else jnp.where(owners, part[None], no) for part, no in each)
        extents = jax.vmap(_together)(_Extent(*parts))  # type: ignore[arg-type]
    positions, real = jax.vmap(_crossings)(extents)
    if section.is_real is not None:
        positions = jnp.where(section.is_real[:, None], positions, idle)
    return Crossings(positions.ravel(), real.ravel())
