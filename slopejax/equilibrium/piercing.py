"""Where each reinforcing element passes out of a slide, and which way it pulls there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.composite import is_cut_off
from slopejax.equilibrium.slips import Arc, Slip, direction_of
from slopejax.extrema import clip, greatest, least, maximum, minimum
from slopejax.model.elements import Elements
from slopejax.model.section import Section, elevation
from slopejax.numerics import divide, dot, norm, root, select
from slopejax.pytree import node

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
    weights: Array  # [elements, slices]: how the force is shared out


class _Met(NamedTuple):
    distance: Array
    tangent: Array  # [elements, 2], along the surface; of any length, and either way


def _place(elements: Elements, distance: Array) -> Array:
    return elements.heads + jnp.where(distance < _NOWHERE, distance, 0.0)[:, None] * elements.ways


def _on_arc(elements: Elements, arc: Arc, slack: Array) -> list[_Met]:
    """Where each element comes in through the arc, and where it goes out."""
    origin, square, linear, _ = arc.quadratic
    start, ways, chord = elements.heads - origin[None], elements.ways, norm(arc.entry - arc.exit)
    slope = dot(2 * square * start + linear[None], ways)
    constant = dot(square * start + linear[None], start)
    discriminant = slope**2 - 4 * square * constant
    stable = -(slope + jnp.where(slope < 0, -1, 1) * root(discriminant)) / 2
    roots = divide(stable, square, -1.0), divide(constant, stable, -1.0)
    met = []
    for distance in select(slope < 0, roots[::-1], roots):
        point = start + distance[:, None] * ways
        is_real = (discriminant > 0) & (distance > slack) & (dot(point, arc.down[None]) > 0)
        is_real &= norm(point) > slack  # through the exit itself, it only touches
        outward = (2 * square * point + linear[None]) / chord
        tangent = outward[:, ::-1] * np.array([[1.0, -1.0]])
        met.append(_Met(jnp.where(is_real, distance, _NOWHERE), tangent))
    return met


def _on_line(elements: Elements, points: Array, slack: Array, arc: Arc | None = None) -> list[_Met]:
    """As `_on_arc`, for points from left to right. With an `arc`, only above that."""
    offsets, (run, rise) = points[:, None] - elements.heads[None], elements.ways.T[:, None]
    facing = jnp.where(run < 0, -1.0, 1.0)
    heights = facing * (offsets[..., 1] * run - offsets[..., 0] * rise)  # over each element
    along, is_under = dot(offsets, elements.ways[None]), heights < -slack
    share = clip(divide(heights[:-1], heights[:-1] - heights[1:]), 0.0, 1.0)
    distances = along[:-1] + share * (along[1:] - along[:-1])
    is_real = (is_under[:-1] != is_under[1:]) & (distances > slack)
    if arc is not None:
        x, y = (elements.heads[None, :, k] + distances * elements.ways[None, :, k] for k in (0, 1))
        is_real &= ((x - arc.exit[0]) * (x - arc.entry[0]) < 0) & (y > arc.elevation(x))
    goes_out, steps, met = is_under[:-1] == (facing > 0), jnp.diff(points, axis=0), []
    for is_wanted in (is_real & ~goes_out, is_real & goes_out):
        candidates = jnp.where(is_wanted, distances, _NOWHERE)
        met.append(_Met(least(candidates), steps[candidates.argmin(axis=0)]))
    return met


def _either(condition: Array, chosen: _Met, otherwise: _Met) -> _Met:
    distance = jnp.where(condition, chosen.distance, otherwise.distance)
    return _Met(distance, jnp.where(condition[:, None], chosen.tangent, otherwise.tangent))


def _met(section: Section, elements: Elements, slip: Slip) -> list[_Met]:
    slack = TOUCHING * section.size
    if not isinstance(slip, Arc):
        points = jnp.where(direction_of(slip) < 0, slip.points[::-1], slip.points)
        return _on_line(elements, points, slack)
    met = _on_arc(elements, slip, slack)
    if not is_cut_off(slip, section):
        return met
    for k, on_floor in enumerate(_on_line(elements, section.base, slack, slip)):
        x, y = _place(elements, met[k].distance).T
        is_clear = (y >= elevation(section.base, x)) & (met[k].distance < on_floor.distance)
        met[k] = _either(is_clear, met[k], on_floor)
    return met


def _shared_out(at: Array, width: Array, x: Array, breaks: Any) -> Array:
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
    covered = clip(x[None], low[:, None], high[:, None])
    return jnp.diff(covered, axis=1) * divide(1.0, high - low)[:, None]


def piercings(section: Section, slip: Slip, x: Array, y: Array, breaks: Any) -> Piercings:
    """`x` and `y` are the edges of the slices, in the slide's own frame."""
    elements: Any = section.elements
    mirror = jnp.stack([direction_of(slip), 1.0])[None]
    comes_in, goes_out = _met(section, elements, slip)
    # One that points down the slope is stretched where it comes into the slide, toward its head.
    points_down = (mirror[:, 0] * elements.ways[:, 0] < 0) & ~elements.are("pile")
    is_reversed = points_down & ((comes_in.distance < _NOWHERE) | elements.are("geosynthetic"))
    distance, tangent = _either(is_reversed, comes_in, goes_out)
    tangent = tangent * mirror
    tangent = divide(tangent, (jnp.where(tangent[:, 0] < 0, -1, 1) * norm(tangent))[:, None])
    way = jnp.where(is_reversed[:, None], -1, 1) * elements.ways * mirror
    for name, own in (("tangent", tangent), ("horizontal", np.array([[1.0, 0.0]]))):
        if name in elements.directions:
            way = jnp.where((np.array(elements.directions) == name)[:, None], own, way)
    at, level = (_place(elements, distance) * mirror).T
    width = (x[-1] - x[0]) / (len(x) - 1)
    if isinstance(slip, Arc):  # whose slices are narrow where it is steep
        width = norm(slip.entry - slip.exit) / (len(x) - 1) * tangent[:, 0]
    weights = _shared_out(at, width, x, breaks)
    moment = way[:, 1] * (at - x[0]) - way[:, 0] * (level - y[0])
    return Piercings(distance, -way[:, 1], -way[:, 0], moment, weights)
