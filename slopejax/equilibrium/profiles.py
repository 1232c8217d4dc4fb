"""Lines as slices see them: integrated over each slice, not sampled, and so continuous."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, maximum, minimum
from slopejax.model.section import Edges, WaterLine, edges_of, elevation
from slopejax.numerics import divide, folded, positive
from slopejax.pytree import node


@node
class Profile:
    """A line's height above each slice's base: its mean, and the rise of its best straight fit."""

    mean: Array
    rise: Array
    at_edges: Any = None

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.mean - self.rise / 2, self.mean + self.rise / 2


@node
class Level:
    """A line of water over the slices."""

    profile: Profile  # before any shift
    lift: Profile | None  # the weights of that shift
    flatness: Array | None  # the mean squared cosine of its slope, where that is asked for

    def raised(self, shift: Any) -> Profile:
        """A profile is linear in its line, so one slicing serves every shift."""
        own = self.profile
        if shift is None:
            return own
        if self.lift is not None:
            return jax.tree.map(lambda height, weight: height + shift * weight, own, self.lift)
        mean, at_edges = jax.tree.map(lambda height: height + shift, (own.mean, own.at_edges))
        return Profile(mean, own.rise, at_edges)


def sides(at_edges: Array) -> tuple[Array, Array]:
    """Toward the exit and the entry. A CPU vectorises over samples only if the two are apart."""
    return at_edges[:-1], at_edges[1:]


def over_edges(edges: Edges, x: Array, y: Array, direction: Array, term: Callable) -> Array:
    """Sum `term` over edges [..., edges], to give [..., slices].

    `term` gets the part of an edge above a slice: its signed width, its ends measured from the
    slice's middle, and its heights above the base there.
    """
    start, stop, slope = x[:-1], x[1:], divide(jnp.diff(y), jnp.diff(x))
    a, b = direction * edges.x0, direction * edges.x1
    tilt = direction * divide(edges.y1 - edges.y0, edges.x1 - edges.x0)
    mirrored = minimum(a, b), maximum(a, b), jnp.where(a <= b, edges.y0, edges.y1), tilt, edges.sign

    def of_edge(edge: tuple) -> Array:
        left, right, level, rise, sign = (part[..., None] for part in edge)
        ends = [clip(end, start, stop) for end in (left, right)]
        # Where an edge misses a slice its width is zero, and its heights do not count.
        heights = [level - y[:-1] + rise * (end - left) - slope * (end - start) for end in ends]
        offsets = [end - start - (stop - start) / 2 for end in ends]
        return term(sign * (ends[1] - ends[0]), *offsets, *heights)

    zero = jnp.zeros(edges.x0.shape[:-1] + slope.shape)
    return folded(jnp.add, of_edge, tuple(jnp.moveaxis(part, -1, 0) for part in mirrored), zero)


def profile_of(line: Array, x: Array, y: Array, direction: Array) -> Profile:
    def area(width: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
        return width * (at_a + at_b) / 2

    def moment(width: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
        return width * ((at_a + at_b) * (a + b) / 4 + width * (at_b - at_a) / 12)

    # XLA fuses a loop with one result into one kernel, and a loop with two into many.
    first, second = (over_edges(edges_of(line), x, y, direction, term) for term in (area, moment))
    width = jnp.diff(x)
    return Profile(divide(first, width), 12 * divide(second, width**2))


def _along(line: Array, x: Array, y: Array, direction: Array) -> Profile:
    fit = profile_of(line, x, y, direction)
    return Profile(fit.mean, fit.rise, elevation(line, direction * x) - y)


def _flatness(line: WaterLine, x: Array, direction: Array) -> Array:
    points = line.points
    if line.lift is not None:
        points += line.shift * line.lift * np.array([[0.0, 1.0]])
    edges = edges_of(points)
    run, rise = edges.x1 - edges.x0, edges.y1 - edges.y0
    weighted = Edges(edges.x0, edges.y0, edges.x1, edges.y1, divide(run**2, run**2 + rise**2))
    return divide(over_edges(weighted, x, 0 * x, direction, lambda width, *_: width), jnp.diff(x))


def level_of(line: WaterLine, x: Array, y: Array, direction: Array, inclined: bool) -> Level:
    return Level(
        _along(line.points, x, y, direction),
        None if line.lift is None else _along(line.lift, x, 0 * y, direction),
        _flatness(line, x, direction) if inclined else None,
    )


def positive_part(first: Array, last: Array, softness: Any = None) -> tuple[Array, Array]:
    """The mean, and half the mean square, of the positive part of a straight line.

    With `softness`, a line that lies along zero gets the derivative halfway between its two sides.
    """
    a, b = positive(first), positive(last)
    if softness is not None:
        a, b = (
            jnp.where(abs(end) < softness, divide((end + softness) ** 2, 4 * softness), part)
            for end, part in ((first, a), (last, b))
        )
    share = divide(a + b, 2 * (a + b) - first - last)
    return share * (a + b) / 2, share * (a * a + a * b + b * b) / 6
