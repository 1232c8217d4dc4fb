"""The one slicer: a surface and a section to the geometry of slices, before any soil value.

Slices are in the slide's own frame, mirrored if need be so that the mass moves toward lower x.
Lines are integrated over each slice, not sampled, so everything here is continuous.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.slips import Slip, crack, direction_of, slice_edges
from slopejax.model.section import Edges, Section, edges_of, elevation
from slopejax.numerics import divide, positive, root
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
class Stratum:
    """One layer in each slice. Moments are of area, about the level of the base's midpoint."""

    share: Array  # of the base
    area: Array
    moment: Array
    wet_area: Any
    wet_moment: Any


@node
class Cut:
    x: Array  # [slices + 1], from exit to entry
    y: Array
    direction: Array
    curvature: Array
    cracked: Array
    ground: Profile
    table: Profile | None
    strata: tuple[Stratum, ...]


def _over_edges(
    edges: Edges, x: Array, y: Array, direction: Array, term: Callable, count: int = 2
) -> list[Array]:
    """Sum the `count` values of `term` over edges [..., edges], to give [..., slices].

    `term` gets the part of an edge above a slice: its signed width, its ends measured from the
    slice's middle, and its heights above the base there.
    """
    slope = divide(jnp.diff(y), jnp.diff(x))
    half = jnp.diff(x) / 2

    def one(edge: Edges) -> Any:
        x0, y0, x1, y1, sign = (part[..., None] for part in jax.tree.leaves(edge))
        lead = (None,) * (x0.ndim - 1)
        start, stop, tilt = x[:-1][lead], x[1:][lead], direction * divide(y1 - y0, x1 - x0)
        a, b = direction * x0, direction * x1
        ends = [jnp.clip(end, start, stop) for end in (jnp.minimum(a, b), jnp.maximum(a, b))]
        # Clipping to the edge as well keeps a steep edge finite over slices that it misses.
        heights = [
            y0
            - y[:-1][lead]
            + tilt * (jnp.clip(end, jnp.minimum(a, b), jnp.maximum(a, b)) - a)
            - slope[lead] * (end - start)
            for end in ends
        ]
        return term(
            sign * (ends[1] - ends[0]), *(end - start - half[lead] for end in ends), *heights
        )

    def add(sums: list[Array], edge: Edges) -> tuple[list[Array], None]:
        return [old + new for old, new in zip(sums, one(edge), strict=True)], None

    zeros = [jnp.zeros(edges.x0.shape[:-1] + half.shape)] * count
    return jax.lax.scan(add, zeros, jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), edges))[0]


def _profile(line: Array, x: Array, y: Array, direction: Array) -> Profile:
    def moments(width: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> tuple[Array, Array]:
        area = width * (at_a + at_b) / 2
        return area, area * (a + b) / 2 + width**2 * (at_b - at_a) / 12

    area, moment = _over_edges(edges_of(line), x, y, direction, moments)
    width = jnp.diff(x)
    return Profile(divide(area, width), 12 * divide(moment, width**2))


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


def _strata(
    section: Section, x: Array, y: Array, direction: Array, ground: Profile, table: Profile | None
) -> tuple[Stratum, ...]:
    width = jnp.diff(x)

    def whole(level: Profile) -> Array:
        """Area and moment [2, slices] of all the soil above a level."""
        mean, square = positive_part(*(g - k for g, k in zip(ground.ends, level.ends, strict=True)))
        return width[None] * jnp.stack([mean, square + mean * level.mean])

    floor = Profile(0 * width, 0 * width)
    surface = None if table is None else _between(table, ground)
    if section.boundaries is None:
        shares, dry = jnp.ones((1, len(width))), lambda level: whole(level)[None]
    else:
        shares, dry = _layered(section, x, y, direction, ground, whole)
    amounts = dry(floor)
    wet = None if surface is None else amounts - dry(surface)
    return tuple(
        Stratum(shares[k], *amounts[k], *((None, None) if wet is None else wet[k]))
        for k in range(len(shares))
    )


def _between(line: Profile, ground: Profile) -> Profile:
    """A line held between the base and the ground."""
    first, last = (
        jnp.minimum(positive(a), positive(b)) for a, b in zip(line.ends, ground.ends, strict=True)
    )
    return Profile((first + last) / 2, last - first)


def _layered(
    section: Section, x: Array, y: Array, direction: Array, ground: Profile, whole: Callable
) -> tuple[Array, Callable]:
    """Each layer's share of the base; and a function from a level to what each has above it."""
    assert section.boundaries is not None
    edges, width, polygons = edges_of(section.boundaries), jnp.diff(x), section.polygons
    # A base on a boundary takes the soil above, and passes into the one below over a thin band.
    slack, band = 1e-6 * section.size, 1e-5 * section.size

    def covered(part: Array, _: Array, __: Array, at_a: Array, at_b: Array) -> list[Array]:
        over = positive(at_a - slack) + positive(at_b - slack)
        return [
            part * over / (over + positive(band + slack - at_a) + positive(band + slack - at_b))
        ]

    def above(level: Profile) -> Array:
        """[lines, 2, slices]: what lies under each line or in each polygon, above a level."""
        tilt = divide(level.rise, width)[None]

        def amounts(part: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> tuple:
            heights = (at - level.mean[None] - tilt * end for at, end in ((at_a, a), (at_b, b)))
            mean, square = positive_part(*heights)
            return part * mean, part * (square + mean * level.mean[None])

        return jnp.stack(_over_edges(edges, x, y, direction, amounts), axis=1)

    in_air = above(ground)
    share = positive(divide(_over_edges(edges, x, y, direction, covered, 1)[0], width[None]))
    if not section.stacked:
        # What no polygon claims, as when the ground is raised, belongs to the top soil.
        exposed = _exposure(edges, x, direction)

        def fill(parts: Array, everything: Array) -> Array:
            weights = exposed.reshape(len(parts), *(1,) * (parts.ndim - 2), -1)
            return parts + weights * (everything - parts.sum(axis=0))[None]

        shares = positive(fill(share, jnp.ones_like(width)))
        return shares, lambda level: fill(above(level) - in_air, whole(level))

    def bands(top: Array, under: Array) -> Array:
        """Stacked layers, from all there is and what lies under each bottom."""
        stack = [top]
        for part in under:
            stack.append(jnp.minimum(stack[-1], part))
        return -jnp.diff(jnp.stack([*stack, 0 * top]), axis=0)

    def dry(level: Profile) -> Array:
        amounts = above(level) - in_air
        claimed, under = amounts[:polygons].sum(axis=0), list(amounts[polygons:])
        for k, line in enumerate(section.boundaries[polygons:] if polygons else ()):
            bottom = _between(_profile(line, x, y, direction), ground)
            over = (above(bottom) - in_air)[:polygons].sum(axis=0)
            under[k] = positive(under[k] - positive(claimed - over))
        return jnp.concatenate([amounts[:polygons], bands(whole(level) - claimed, under)])

    unclaimed = positive(1 - share[:polygons].sum(axis=0))
    stack = unclaimed[None] * bands(jnp.ones_like(width), share[polygons:])
    return jnp.concatenate([share[:polygons], stack]), dry


def _exposure(edges: Edges, x: Array, direction: Array) -> Array:
    """[polygons, slices]: the share of each slice over which each polygon is the highest."""
    edges, x = jax.lax.stop_gradient((edges, x))
    knots = jnp.sort(jnp.concatenate([edges.x0.ravel(), edges.x1.max()[None]]))
    at = ((knots[1:] + knots[:-1]) / 2)[:, None, None]
    x0, y0, x1, y1, _ = (part[None] for part in jax.tree.leaves(edges))
    heights = jnp.where((x0 < at) & (at <= x1), y0 + divide(y1 - y0, x1 - x0) * (at - x0), -jnp.inf)
    highest = jax.nn.one_hot(heights.max(axis=2).argmax(axis=1), len(edges.x0), dtype=x.dtype)
    middle = direction * (x[1:] + x[:-1]) / 2
    return highest[jnp.clip(jnp.searchsorted(knots, middle) - 1, 0, len(highest) - 1)].T


def cut(section: Section, slip: Slip, count: int) -> Cut:
    """Slice the mass above a surface, up to its tension crack."""
    slip, cracked = crack(slip, section)
    direction = direction_of(slip)
    true_x, y = slice_edges(slip, count)
    x = direction * true_x
    line = _profile(section.ground, x, y, direction)
    depths = positive(elevation(section.ground, true_x) - y)
    top = 0.0 if section.crack_depth is None else jnp.where(cracked, section.crack_depth, 0.0)
    # At an end on a vertical step the ground has two heights; the surface's own is the right one.
    ground = Profile(line.mean, line.rise, depths.at[0].set(0.0).at[-1].set(top))
    table = None
    if section.table is not None:
        line = _profile(section.table, x, y, direction)
        table = Profile(line.mean, line.rise, elevation(section.table, true_x) - y)
    strata = _strata(section, x, y, direction, ground, table)
    return Cut(x, y, direction, slip.curvature, cracked, ground, table, strata)


@node
class Bases:
    """The straight base of each slice. x and y are its midpoint, with x as in the section."""

    x: Array
    y: Array
    width: Array
    length: Array
    cos: Array
    sin: Array
    arm: Array  # distance from a circle's centre over its radius; 1 on a polyline
    shares: tuple[Array, ...]


def bases_of(cut: Cut) -> Bases:
    width, rise = jnp.diff(cut.x, axis=0), jnp.diff(cut.y, axis=0)
    length = root(width**2 + rise**2)
    # Where a corner meets a slice edge, the sliver between has no meaningful slope.
    real = length > 2e-6 * (abs(cut.x[:1]) + abs(cut.x[-1:]))
    safe = jnp.where(real, length, 1.0)
    return Bases(
        cut.direction[None] * (cut.x[1:] + cut.x[:-1]) / 2,
        (cut.y[1:] + cut.y[:-1]) / 2,
        width,
        length,
        jnp.where(real, width / safe, 1.0),
        jnp.where(real, rise / safe, 0.0),
        root(1 - (length * cut.curvature[None] / 2) ** 2),
        tuple(stratum.share for stratum in cut.strata),
    )
