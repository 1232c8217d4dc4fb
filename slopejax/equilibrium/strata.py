"""How much of each layer there is in each slice, and under each base."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.profiles import Profile, over_edges, positive_part, profile_of
from slopejax.extrema import clip, minimum
from slopejax.model.grouping import by_groups
from slopejax.model.section import BOUNDARY_BAND, Edges, Section, edges_of
from slopejax.numerics import divide, folded, positive
from slopejax.pytree import node


@node
class Stratum:
    """One layer in each slice. Moments are of area, about the level of the base's midpoint."""

    share: Array  # of the base
    area: Array
    moment: Array
    wet_area: Any
    wet_moment: Any


def _between(line: Profile, ground: Profile) -> Profile:
    """A line held between the base and the ground."""
    first, last = (
        minimum(positive(a), positive(b)) for a, b in zip(line.ends, ground.ends, strict=True)
    )
    return Profile((first + last) / 2, last - first)


def _tops(edges: Edges, x: Array) -> Array:
    """Of each polygon, at x."""

    def height_of(edge: Edges) -> Array:
        x0, y0, x1, y1, _ = (part[:, None] for part in jax.tree.leaves(edge))
        height = y0 + divide(y1 - y0, x1 - x0) * (x[None] - x0)
        return jnp.where((x0 <= x[None]) & (x[None] < x1), height, -jnp.inf)

    edges, x = jax.lax.stop_gradient((jax.tree.map(jnp.transpose, edges), x))
    lowest = jnp.full((edges.x0.shape[1], len(x)), -jnp.inf, float)
    return folded(jnp.maximum, height_of, edges, lowest)


def _exposure(tops: Array) -> list[Array]:
    """For each polygon, 1 in the slices where it is the highest, and else 0."""
    highest = [top == reduce(jnp.maximum, tops) for top in tops]
    count = sum(part.astype(tops.dtype) for part in highest)
    return [part / count for part in highest]


def _interleaved(edges: Array, middles: Array) -> Array:
    return jnp.append(jnp.stack([edges[:-1], middles], axis=1), edges[-1])


def shares_under(
    section: Section, edges: Edges, slices: tuple, middles: Any, drop: Any = None
) -> Array:
    """[lines, slices]: a base on a line is above it, and passes under it over a thin band.

    `middles` are an arc's own points between the edges: it may dip under a line there. With a
    `drop`, these are the shares that far below the base.
    """
    slack, band = 1e-6 * section.size, BOUNDARY_BAND * section.size

    def covered(part: Array, _: Array, __: Array, at_a: Array, at_b: Array) -> Array:
        start, stop = slack, band
        if section.line_loads:
            # One may stand on a sliver beside a crossing, which must be all of its own soil.
            crosses = clip(10 * abs(divide(at_b - at_a, part)) - 0.5, 0.0, 1.0)
            start, stop = (end + crosses * (band / 2 - end) for end in (slack, band))
        over = positive(at_a - start) + positive(at_b - start)
        both = over + positive(stop - at_a) + positive(stop - at_b)
        return divide(part * over, both) if section.line_loads else part * over / both

    x, y, direction = slices
    if middles is not None:
        x, y = (_interleaved(*pair) for pair in zip((x, y), middles, strict=True))
    widths = over_edges(edges, x, y if drop is None else y - drop, direction, covered)
    if middles is not None:
        widths = widths[:, ::2] + widths[:, 1::2]
    return positive(divide(widths, jnp.diff(slices[0])[None]))


class Layers:
    """Shares out among the layers any amount that is known above a level, such as area."""

    def __init__(
        self, section: Section, x: Array, y: Array, direction: Array, ground: Profile
    ) -> None:
        self.section, self.slices, self.ground = section, (x, y, direction), ground
        self.width = jnp.diff(x)
        if section.boundaries is not None:
            self.edges = None if section.groups else edges_of(section.boundaries)
            if not section.stacked:
                middles = direction * (x[1:] + x[:-1]) / 2
                self.exposed = _exposure(self._of_each(lambda edges: _tops(edges, middles)))

    def _of_each(self, function: Callable[[Edges], Array]) -> Array:
        """A row for each boundary."""
        if self.edges is not None:
            return function(self.edges)
        lines: Any = self.section.boundaries
        return by_groups(lambda own: function(edges_of(own)), lines, self.section.groups)

    def _share_out(self, whole: Array, parts: list[Array]) -> list[Array]:
        """From what is in each polygon, and what is under each bottom but in no polygon."""
        polygons = self.section.polygons
        rest = whole - sum(parts[:polygons])
        if not self.section.stacked:
            # What no polygon claims, as when the ground is raised, belongs to the top soil.
            return [part + top * rest for part, top in zip(parts, self.exposed, strict=True)]
        stack: list[Any] = [*accumulate([rest, *parts[polygons:]], minimum), 0.0]
        return parts[:polygons] + [upper - lower for upper, lower in pairwise(stack)]

    def shares(self, middles: tuple[Array, Array] | None, drop: Any = None) -> list[Array]:
        """Of each base, in each layer. The arguments are those of `shares_under`."""
        whole = jnp.ones_like(self.width)
        if self.section.boundaries is None:
            return [whole]
        under = partial(shares_under, self.section, slices=self.slices, middles=middles, drop=drop)
        parts = list(self._of_each(under))
        polygons = self.section.polygons
        unclaimed = positive(1.0 - sum(parts[:polygons]))
        parts[polygons:] = [part * unclaimed for part in parts[polygons:]]
        return [positive(part) for part in self._share_out(whole, parts)]

    def amounts(self, level: Profile, power: int) -> list[Array]:
        """Area (power 0) or its moment (power 1) of each layer between a level and the ground."""

        def of_heights(first: Array, last: Array, datum: Profile) -> Array:
            mean, square = positive_part(first, last)
            return square + mean * datum.mean if power else mean

        def inside(datum: Profile) -> Array:
            tilt = divide(datum.rise, self.width)

            def amount(part: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
                first, last = at_a - datum.mean - tilt * a, at_b - datum.mean - tilt * b
                return part * of_heights(first, last, datum)

            return self._of_each(lambda edges: over_edges(edges, *self.slices, amount))

        (top_a, top_b), (low_a, low_b) = self.ground.ends, level.ends
        whole = self.width * of_heights(top_a - low_a, top_b - low_b, level)
        if self.section.boundaries is None:
            return [whole]
        in_air, polygons = inside(self.ground), self.section.polygons
        parts = list(inside(level) - in_air)
        for k in range(polygons, len(parts) if polygons else 0):
            bottom = _between(profile_of(self.section.boundaries[k], *self.slices), self.ground)
            over = sum((inside(bottom) - in_air)[:polygons])
            parts[k] = positive(parts[k] - positive(sum(parts[:polygons]) - over))
        return self._share_out(whole, parts)

    @cached_property
    def _everything(self) -> list[list[Array]]:
        floor = Profile(0 * self.width, 0 * self.width)
        return [self.amounts(floor, power) for power in (0, 1)]

    def strata(self, table: Profile | None, shares: list[Array]) -> tuple[Stratum, ...]:
        everything = self._everything
        wet: list[list[Any]] = [[None] * len(everything[0])] * 2
        if table is not None:
            dry = [self.amounts(_between(table, self.ground), power) for power in (0, 1)]
            wet = jax.tree.map(jnp.subtract, everything, dry)
        layers = zip(shares, *everything, *wet, strict=True)
        return tuple(Stratum(*parts) for parts in layers)
