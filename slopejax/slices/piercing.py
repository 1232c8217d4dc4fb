"""Where each reinforcing element passes out of a slide, and which way it pulls there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, greatest, least, maximum, minimum
from slopejax.numerics import apart, divide, norm, root, select
from slopejax.pytree import node
from slopejax.section.section import Section, elevation
from slopejax.surfaces.composite import is_cut_off
from slopejax.surfaces.slips import Arc, Slip, direction_of

TOUCHING = 1e-5  # of the section's size: a surface no further past an element has not crossed it
_NOWHERE = 1e12


@node
class Piercings:
    """For each element, in the slide's own frame."""

    distance: Array  # from its head, perhaps past its tip; vast if its line does not cross
    # A unit force's parts, in the sense of `Forces`; its moment is about the exit.
    vertical: Array
    horizontal: Array
    moment: Array
    low: Array  # the x between which the force is spread
    high: Array


class _Rays(NamedTuple):
    """The elements' lines. A CPU vectorises over them only if x and y are apart."""

    x: Array
    y: Array
    cos: Array
    sin: Array

    def at(self, distance: Array) -> tuple[Array, Array]:
        distance = jnp.where(distance < _NOWHERE, distance, 0.0)
        return self.x + distance * self.cos, self.y + distance * self.sin


class _Met(NamedTuple):
    distance: Array
    run: Array  # along the surface there; of any length, and either way
    rise: Array


def _on_arc(rays: _Rays, arc: Arc, slack: Array) -> list[_Met]:
    """Where each element comes in through the arc, and where it goes out."""
    origin, square, (a, b), _ = arc.quadratic
    x, y, down = rays.x - origin[0], rays.y - origin[1], arc.down
    slope, constant = arc.along_rays(*rays)
    discriminant = slope**2 - 4 * square * constant
    stable = -(slope + jnp.where(slope < 0, -1, 1) * root(discriminant)) / 2
    roots, met = (stable * divide(1.0, square), divide(constant, stable, -1.0)), []
    for distance in select(slope < 0, roots[::-1], roots):
        across, up = x + distance * rays.cos, y + distance * rays.sin
        is_real = (discriminant > 0) & (distance > slack) & (across * down[0] + up * down[1] > 0)
        is_real &= across**2 + up**2 > slack**2  # through the exit itself, it only touches
        tangent = 2 * square * up + b, -2 * square * across - a
        met.append(_Met(jnp.where(is_real, distance, _NOWHERE), *tangent))
    return met


def _on_line(rays: _Rays, points: Array, slack: Array, arc: Arc | None = None) -> list[_Met]:
    """As `_on_arc`, for points from left to right. With an `arc`, only above that."""
    facing = jnp.where(rays.cos < 0, -1.0, 1.0)

    def measured(point: Array) -> tuple[Array, Array]:
        """Along each element, and over it."""
        x, y = point[0] - rays.x, point[1] - rays.y
        return x * rays.cos + y * rays.sin, facing * (y * rays.cos - x * rays.sin)

    def on_segment(start: Array, stop: Array) -> Array:
        (first, low), (last, high) = measured(start), measured(stop)
        distance = first + clip(divide(low, low - high), 0.0, 1.0) * (last - first)
        is_real = ((low < -slack) != (high < -slack)) & (distance > slack)
        if arc is not None:
            x, y = rays.at(distance)
            is_real &= ((x - arc.exit[0]) * (x - arc.entry[0]) < 0) & (y > arc.elevation(x))
        goes_out = (low < -slack) == (facing > 0)
        return jnp.where(is_real[None] & jnp.stack([~goes_out, goes_out]), distance[None], _NOWHERE)

    distances = jax.vmap(on_segment, out_axes=1)(points[:-1], points[1:])
    run, rise = jnp.diff(points, axis=0).T
    return [
        _Met(least(own), run[own.argmin(axis=0)], rise[own.argmin(axis=0)]) for own in distances
    ]


def _met(section: Section, rays: _Rays, slip: Slip) -> list[_Met]:
    slack = TOUCHING * section.size
    if not isinstance(slip, Arc):
        points = jnp.where(direction_of(slip) < 0, slip.points[::-1], slip.points)
        return _on_line(rays, points, slack)
    met = _on_arc(rays, slip, slack)
    if not is_cut_off(slip, section):
        return met
    for k, on_floor in enumerate(_on_line(rays, section.base, slack, slip)):
        x, y = rays.at(met[k].distance)
        is_clear = (y >= elevation(section.base, x)) & (met[k].distance < on_floor.distance)
        met[k] = select(is_clear, met[k], on_floor)
    return met


def _spread(at: Array, width: Array, x: Array, breaks: Any) -> tuple[Array, Array]:
    """Spread over a slice's width, a force passes smoothly from one slice to the next.

    It stops at a corner or a change of soil, since it bears on the base that it crosses.
    """
    span = x[-1] - x[0]
    at = clip(at, x[0] + 1e-5 * span, x[-1] - 1e-5 * span)
    half = maximum(width / 2, 1e-4 * span)
    low, high = maximum(at - half, x[0]), minimum(at + half, x[-1])
    if breaks is not None:
        is_before = breaks[:, None] < at[None]
        low = maximum(low, greatest(jnp.where(is_before, breaks[:, None], x[0])))
        high = minimum(high, least(jnp.where(is_before, x[-1], breaks[:, None])))
    return low, high


def piercings(section: Section, slip: Slip, x: Array, y: Array, breaks: Any) -> Piercings:
    """`x` and `y` are the edges of the slices, in the slide's own frame."""
    elements: Any = section.elements
    rays, mirror = _Rays(*elements.heads.T, *elements.ways.T), direction_of(slip)
    comes_in, goes_out = _met(section, rays, slip)
    # One that points down the slope is stretched where it comes into the slide, toward its head.
    points_down = (mirror * rays.cos < 0) & ~elements.are("pile")
    is_reversed = points_down & ((comes_in.distance < _NOWHERE) | elements.are("geosynthetic"))
    distance, run, rise = apart(select(is_reversed, comes_in, goes_out))
    scale = divide(jnp.where(mirror * run < 0, -1.0, 1.0), root(run**2 + rise**2))
    tangent, sign = (mirror * run * scale, rise * scale), jnp.where(is_reversed, -1.0, 1.0)
    way: Any = mirror * sign * rays.cos, sign * rays.sin
    for name, own in (("tangent", tangent), ("horizontal", (1.0, 0.0))):
        if name in elements.directions:
            way = select(np.array(elements.directions) == name, own, way)
    at, level = rays.at(distance)
    width = (x[-1] - x[0]) / (len(x) - 1)
    if isinstance(slip, Arc):  # whose slices are narrow where it is steep
        width = norm(slip.entry - slip.exit) / (len(x) - 1) * tangent[0]
    moment = way[1] * (mirror * at - x[0]) - way[0] * (level - y[0])
    return Piercings(distance, -way[1], -way[0], moment, *_spread(mirror * at, width, x, breaks))
