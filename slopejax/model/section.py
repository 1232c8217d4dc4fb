"""A model's geometry as the fixed-shape arrays that the slicer and the searches read."""

from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, greatest, maximum
from slopejax.model.model import Model, Values
from slopejax.model.outline import deepest_level, ground_and_base, layers_of, spanning
from slopejax.model.parts import ShiftedLine
from slopejax.numerics import divide, folded, interval_of, norm
from slopejax.pytree import node, static

BOUNDARY_BAND = 1.1e-5  # of the size: a base passes to the next soil over this depth


@node
class Edges:
    """Segments with x0 <= x1. `sign` is 1 where a region lies below one and -1 where above."""

    x0: Array
    y0: Array
    x1: Array
    y1: Array
    sign: Array


def edges_of(points: Array) -> Edges:
    """The segments of a line, or of a ring that runs clockwise."""
    start, end = points[..., :-1, :], points[..., 1:, :]
    sign = jnp.sign(end[..., 0] - start[..., 0])
    left, right = (jnp.where(sign[..., None] < 0, a, b) for a, b in ((end, start), (start, end)))
    return Edges(left[..., 0], left[..., 1], right[..., 0], right[..., 1], sign)


@node
class Section:
    ground: Array  # [points, 2], left to right
    base: Array
    # [lines, points, 2]: the closed polygons, then the bottom of each stacked layer but the last
    boundaries: Array | None
    table: Array | None  # the water table, where slices must be cut along it
    # If that is a shifted line, it is yet to rise by `shift`, times the heights of `lift` if any.
    lift: Array | None
    shift: Any
    crack_depth: Any
    line_loads: tuple[Array, ...]  # the x of each
    stations: Array  # distance along the ground to each of its points
    height: Array  # from the deepest that a slide can go
    size: Array  # the length that tolerances scale with
    polygons: int = static()
    stacked: int = static()
    saturates: bool = static()  # some soil weighs more below the table
    splits: bool = static()  # slices have edges where a surface crosses a boundary
    minds_line_loads: bool = static()  # one may stand on the steep last slice, or a change of soil


def has_saturated_weight(model: Model) -> bool:
    return any(soil.saturated_unit_weight is not None for soil in model.soils.values())


def _clockwise_ring(polygon: Array) -> Array:
    ring = jnp.concatenate([polygon, polygon[:1]])
    twice_area = jnp.sum(jnp.diff(ring[:, 0]) * (ring[1:, 1] + ring[:-1, 1]))
    return jnp.where(twice_area < 0, ring[::-1], ring)


def stacked(lines: list[Array]) -> Array:
    """[lines, points, 2], the shorter ones padded with their last point."""
    longest = max(len(line) for line in lines)
    return jnp.stack([line[np.minimum(np.arange(longest), len(line) - 1)] for line in lines])


def section_of(model: Values) -> Section:
    """The section of a model that holds numbers, not distributions."""
    ground, base = ground_and_base(model)
    ground = jnp.asarray(ground)
    layers = layers_of(model)
    rings = [_clockwise_ring(jnp.asarray(k.polygon)) for k in layers if k.polygon is not None]
    outlines = list(rings)
    for inner, outer in model._nesting:
        # A hole is a ring the other way round; the edges that lead to it and back cancel.
        rings[outer] = jnp.concatenate([rings[outer], outlines[inner][::-1], outlines[outer][:1]])
    by_bottom = layers[len(rings) :]
    lines = rings + [spanning(layer.bottom, ground) for layer in by_bottom[:-1]]
    boundaries = stacked(lines) if len(layers) > 1 else None
    table: Any = None if model.water is None else model.water.table
    lift = shift = None
    if isinstance(table, ShiftedLine):
        if table.weights is not None:
            lift = jnp.asarray(table.points).at[:, 1].set(table.weights)
        shift, table = table.shift, table.points
    is_cut = table is not None and (np.ndim(table) == 2 or has_saturated_weight(model))
    height = greatest(ground[:, 1]) - deepest_level(model, ground, base)
    return Section(
        ground,
        jnp.asarray(spanning(base, ground)),
        boundaries,
        jnp.asarray(spanning(table, ground)) if is_cut else None,
        None if lift is None else jnp.asarray(spanning(lift, ground)),
        shift,
        None if model.tension_crack is None else model.tension_crack.depth,
        tuple(jnp.asarray(load.x) for load in model.loads if load.force is not None),
        jnp.append(0.0, jnp.cumsum(norm(jnp.diff(ground, axis=0)))),
        height,
        maximum(ground[-1, 0] - ground[0, 0], height),
        len(rings),
        len(by_bottom),
        has_saturated_weight(model),
        boundaries is not None and not model._first_defaults,
        any(load.force is not None for load in model.loads) and not model._first_defaults,
    )


@jax.jit
def interpolate(value: Array, knots: Array, values: Array) -> Array:
    """Piecewise-linear interpolation that allows repeated knots and carries on past the ends."""
    index = interval_of(value, knots)
    start, stop, first, last = (
        part.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for part in (knots[:-1], knots[1:], values[:-1], values[1:])
    )
    share = (value - start) / jnp.where(stop > start, stop - start, 1.0)
    return first + share.reshape(share.shape + (1,) * (values.ndim - 1)) * (last - first)


def elevation(line: Array, x: Array) -> Array:
    return interpolate(x, line[:, 0], line[:, 1])


def ground_point(section: Section, station: Array) -> Array:
    return interpolate(station, section.stations, section.ground)


def station_at(section: Section, x: Array, side: Array) -> Array:
    """The station of x; on a vertical step, its left end for side -1 and its right for 1."""
    widths = jnp.diff(section.ground[:, 0])
    ahead = x[..., None] - section.ground[:-1, 0].reshape((1,) * x.ndim + (-1,))
    is_step = widths < 1e-6 * section.size
    passed = clip(ahead / jnp.where(is_step, 1.0, widths), 0.0, 1.0)
    on_step = ahead + side[..., None] * 2e-6 * section.size > 0
    return jnp.sum(jnp.where(is_step, on_step, passed) * jnp.diff(section.stations), axis=-1)


def layers_at(section: Section, x: Array, y: Array) -> list[Array]:
    """For each layer, 1 at the points in it and else 0. Layers go on past the ground."""
    if section.boundaries is None:
        return [jnp.ones_like(y)]
    at = clip(x, section.ground[0, 0], section.ground[-1, 0] - 1e-5 * section.size)[None]

    def is_over(edge: Edges) -> Array:
        x0, y0, x1, y1, sign = (part[:, None] for part in jax.tree.leaves(edge))
        height = y0 + divide(y1 - y0, x1 - x0) * (at - x0)
        return sign * ((x0 <= at) & (at < x1) & (height > y[None]))

    edges = jax.tree.map(jnp.transpose, edges_of(section.boundaries))
    under = list(folded(jnp.add, is_over, edges, jnp.zeros((len(section.boundaries), len(y)))))
    inside, bottoms = under[: section.polygons], under[section.polygons :]
    stack = [*accumulate([1 - sum(inside, 0 * y), *bottoms], jnp.multiply), 0 * y]
    return inside + [upper - lower for upper, lower in pairwise(stack)][: section.stacked]
