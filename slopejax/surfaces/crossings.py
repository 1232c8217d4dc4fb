"""Slice edges where a surface passes from one layer to the next.

A base that lies in two soils can only take a mixture of them, and a mixture of sand and undrained
clay is stronger than its parts. So each boundary gets two edges: at its first and last crossing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, greatest, least
from slopejax.numerics import dot
from slopejax.section.section import BOUNDARY_BAND, Section
from slopejax.surfaces.slips import Arc, Path, Slip, circle_roots, path_crossings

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


class _Met(NamedTuple):
    """Of each edge of a line, where it crosses a surface or comes nearest to."""

    positions: Array
    real: Array
    miss: Array | None  # how far from an arc, in its own measure; infinite above its chord


def _met(slip: Slip, line: Array) -> _Met:
    if isinstance(slip, Path):
        points, real = path_crossings(slip.points, line, 0.0)
        return _Met(slip.position_of(points[:, 0]), real, None)
    points, real = circle_roots(line, slip.quadratic, 0.0)
    offsets, (_, square, linear, _) = points - slip.exit[None], slip.quadratic
    below_chord = dot(offsets, slip.down[None]) > 0
    miss = jnp.where(below_chord, abs(dot(square * offsets + linear[None], offsets)), jnp.inf)
    return _Met(slip.position_of(points), real & below_chord, miss)


def _of_one_line(met: _Met) -> Crossings:
    if met.miss is None:
        return _outermost(met.positions, met.real, jnp.zeros(()))
    # Short of a crossing both edges wait at the nearest approach, so that F does not jump there.
    nearest = clip(met.positions[met.miss.argmin()], -0.9, 0.9)
    return _outermost(met.positions, met.real, jnp.where(met.miss.min() < jnp.inf, nearest, 0.0))


def on_arc(arc: Arc, line: Array) -> Crossings:
    return _of_one_line(_met(arc, line))


def layer_crossings(section: Section, slip: Slip) -> Crossings:
    table = section.edges
    assert table is not None
    # A surface that lies on a boundary has not crossed it.
    rows = table.points - np.array([[[0.0, BOUNDARY_BAND / 2]]]) * section.size
    met = jax.vmap(partial(_met, slip))(rows)

    def by_line(of_rows: Array, nothing: float) -> Array:
        each = table.by_line(of_rows, nothing)
        return each.reshape(len(each), -1)

    nothing = _Met(0.0, False, None if met.miss is None else np.inf)  # type: ignore[arg-type]
    return jax.tree.map(jnp.ravel, jax.vmap(_of_one_line)(jax.tree.map(by_line, met, nothing)))
