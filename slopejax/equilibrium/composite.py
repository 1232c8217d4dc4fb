"""Composite circles: an arc that is cut off along the floor, which is the base or a rigid soil."""

from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.equilibrium.crossings import on_arc
from slopejax.equilibrium.slips import Arc, Slip, direction_of
from slopejax.extrema import clip, maximum
from slopejax.model.section import Section, elevation
from slopejax.numerics import divide, norm
from slopejax.pytree import node

ROUNDING = 2e-3  # of the section's height: how far typed coordinates may be off
_MOST_CORNERS = 24


@node
class CutOff:
    """Moments are still taken about the centre, which is here from the exit and over the radius."""

    across: Array
    up: Array
    is_real: Array  # the floor does cut this circle

    def arms(self, x: Array, y: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
        """`arm` and `skew` of bases, whose middles are measured as the centre is."""
        across, below = x - self.across[None], self.up[None] - y
        of_normal = across * cos - below * sin
        return across * sin + below * cos, -of_normal * divide(sin, cos)


def is_cut_off(slip: Slip, section: Section) -> TypeGuard[Arc]:
    return section.composite and isinstance(slip, Arc)


def cut_off(section: Section, arc: Arc, raised_by: Array) -> CutOff:
    inward = -2 * arc.quadratic[2] / (norm(arc.entry - arc.exit) * (1 + arc.bulge**2))
    is_real = raised_by.max() > ROUNDING * section.height
    return CutOff(direction_of(arc) * inward[0], inward[1], is_real)


def kinks(section: Section, arc: Arc) -> Array:
    """Positions at which the arc meets the floor, and passes under its sharpest corners."""
    met, corners = on_arc(arc, section.base).positions, section.base[1:-1]
    if not len(corners):
        return met
    ends = jnp.sort(jnp.array([arc.exit[0], arc.entry[0]]))
    x = clip(corners[:, 0], ends[0], ends[1])
    y = arc.elevation(x)
    positions = arc.position_of(jnp.stack([x, y], axis=1))
    if len(corners) > _MOST_CORNERS:
        steps = jnp.diff(jax.lax.stop_gradient(section.base), axis=0)
        turns = abs(jnp.diff(jnp.arctan2(steps[:, 1], steps[:, 0] + 1e-9)))
        is_passed = (x == corners[:, 0]) & (y < corners[:, 1])
        positions = positions[jax.lax.top_k(turns * is_passed, _MOST_CORNERS)[1]]
    return jnp.append(met, clip(positions, -1.0, 1.0))


def on_or_above_the_floor(section: Section, slip: Slip, x: Array, y: Array) -> Array:
    """On a rigid soil, even a surface that is not cut off must not be let in by rounding."""
    if not (section.rigid or is_cut_off(slip, section)):
        return y
    beside = elevation(section.base, x[None] + 1e-6 * section.size * np.array([[-1.0], [1.0]]))
    # At a step of the floor it takes the top, but not where it ends on the ground beside one.
    floor = maximum(beside[0], beside[1])
    is_end = (abs(x - slip.exit[0]) < 1e-5 * section.size) | (
        abs(x - slip.entry[0]) < 1e-5 * section.size
    )
    return maximum(y, jnp.where(is_end, jnp.minimum(beside[0], beside[1]), floor))


def fault(section: Section, x: Array, y: Array, as_drawn: Array | None) -> Array:
    """Of a surface that was raised to the floor; from `as_drawn`, unless it may be cut off."""
    tolerance = ROUNDING * section.height
    if as_drawn is not None:
        return jnp.where((y - as_drawn).max() > tolerance, status.CUTS_BASE, status.OK)
    is_inner = (abs(x - x[0]) > tolerance) & (abs(x - x[-1]) > tolerance)
    in_air = is_inner & (y > elevation(section.ground, x) + tolerance)
    return jnp.where(in_air.any(), status.MISSES_GROUND, status.OK)


def outline(section: Section, arc: Arc, positions: Array) -> Array:
    x, y = arc.at(positions)
    return jnp.stack([x, on_or_above_the_floor(section, arc, x, y)], axis=1)
