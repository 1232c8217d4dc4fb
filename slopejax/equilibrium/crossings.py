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

from slopejax.equilibrium.slips import Arc, Path, Slip, circle_roots, path_crossings
from slopejax.extrema import clip, greatest, least
from slopejax.model.grouping import by_groups
from slopejax.model.section import BOUNDARY_BAND, Section
from slopejax.numerics import dot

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


def on_arc(arc: Arc, line: Array) -> Crossings:
    points, real = circle_roots(line, arc.quadratic, 0.0)
    offsets = points - arc.exit[None]
    positions = arc.position_of(points)
    below_chord = dot(offsets, arc.down[None]) > 0
    # Short of a crossing both edges wait at the nearest approach, so that F does not jump there.
    _, square, linear, _ = arc.quadratic
    miss = jnp.where(below_chord, abs(dot(square * offsets + linear[None], offsets)), jnp.inf)
    waiting = jnp.where(below_chord.any(), clip(positions[miss.argmin()], -0.9, 0.9), 0.0)
    return _outermost(positions, real & below_chord, waiting)


def _on_path(path: Path, line: Array) -> Crossings:
    met, real = path_crossings(path.points, line, 0.0)
    return _outermost(path.position_of(met[:, 0]), real, jnp.zeros(()))


def layer_crossings(section: Section, slip: Slip) -> Crossings:
    assert section.boundaries is not None
    # A surface that lies on a boundary has not crossed it.
    lines = section.boundaries - np.array([[[0.0, BOUNDARY_BAND / 2]]]) * section.size
    on_line: Any = on_arc if isinstance(slip, Arc) else _on_path
    crossings = by_groups(jax.vmap(partial(on_line, slip)), lines, section.groups)
    return jax.tree.map(jnp.ravel, crossings)
