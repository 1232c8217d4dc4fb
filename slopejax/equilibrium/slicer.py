"""The one slicer: a surface and a section to the geometry of slices, before any soil value.

Slices are in the slide's own frame, mirrored if need be so that the mass moves toward lower x.
Lines are integrated over each slice, not sampled, so everything here is continuous.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.crossings import Crossings, layer_crossings
from slopejax.equilibrium.slips import Arc, Path, Slip, crack, direction_of, edge_positions
from slopejax.extrema import clip, least, maximum, minimum
from slopejax.model.section import BOUNDARY_BAND, Edges, Section, edges_of, elevation
from slopejax.numerics import divide, folded, positive, root
from slopejax.pytree import node, static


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
    table: Profile | None  # before any shift
    lift: Profile | None  # the weights of that shift
    strata: tuple[Stratum, ...]
    breaks: Array | None  # x of the corners and changes of soil, where a line load needs them
    is_arc: bool = static()


def _over_edges(edges: Edges, x: Array, y: Array, direction: Array, term: Callable) -> Array:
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


def _profile(line: Array, x: Array, y: Array, direction: Array) -> Profile:
    def area(width: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
        return width * (at_a + at_b) / 2

    def moment(width: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
        return width * ((at_a + at_b) * (a + b) / 4 + width * (at_b - at_a) / 12)

    # XLA fuses a loop with one result into one kernel, and a loop with two into many.
    first, second = (_over_edges(edges_of(line), x, y, direction, term) for term in (area, moment))
    width = jnp.diff(x)
    return Profile(divide(first, width), 12 * divide(second, width**2))


def _along(line: Array, x: Array, y: Array, direction: Array) -> Profile:
    fit = _profile(line, x, y, direction)
    return Profile(fit.mean, fit.rise, elevation(line, direction * x) - y)


def raised(table: Profile, lift: Profile | None, shift: Any) -> Profile:
    """A profile is linear in its line, so one slicing serves every shift of a water table."""
    if shift is None:
        return table
    if lift is not None:
        return jax.tree.map(lambda own, weight: own + shift * weight, table, lift)
    mean, at_edges = jax.tree.map(lambda own: own + shift, (table.mean, table.at_edges))
    return Profile(mean, table.rise, at_edges)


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


def _between(line: Profile, ground: Profile) -> Profile:
    """A line held between the base and the ground."""
    first, last = (
        minimum(positive(a), positive(b)) for a, b in zip(line.ends, ground.ends, strict=True)
    )
    return Profile((first + last) / 2, last - first)


def _exposure(edges: Edges, x: Array) -> list[Array]:
    """For each polygon, 1 in the slices where it is the highest at x, and else 0."""

    def height_of(edge: Edges) -> Array:
        x0, y0, x1, y1, _ = (part[:, None] for part in jax.tree.leaves(edge))
        height = y0 + divide(y1 - y0, x1 - x0) * (x[None] - x0)
        return jnp.where((x0 <= x[None]) & (x[None] < x1), height, -jnp.inf)

    edges, x = jax.lax.stop_gradient((jax.tree.map(jnp.transpose, edges), x))
    lowest = jnp.full((edges.x0.shape[1], len(x)), -jnp.inf, float)
    tops = folded(jnp.maximum, height_of, edges, lowest)
    highest = [top == reduce(jnp.maximum, tops) for top in tops]
    count = sum(part.astype(x.dtype) for part in highest)
    return [part / count for part in highest]


def _interleaved(edges: Array, middles: Array) -> Array:
    return jnp.append(jnp.stack([edges[:-1], middles], axis=1), edges[-1])


class _Layers:
    """Shares out among the layers any amount that is known above a level, such as area."""

    def __init__(
        self, section: Section, x: Array, y: Array, direction: Array, ground: Profile
    ) -> None:
        self.section, self.slices, self.ground = section, (x, y, direction), ground
        self.width = jnp.diff(x)
        if section.boundaries is not None:
            self.edges = edges_of(section.boundaries)
            if not section.stacked:
                self.exposed = _exposure(self.edges, direction * (x[1:] + x[:-1]) / 2)

    def _share_out(self, whole: Array, parts: list[Array]) -> list[Array]:
        """From what is in each polygon, and what is under each bottom but in no polygon."""
        polygons = self.section.polygons
        rest = whole - sum(parts[:polygons])
        if not self.section.stacked:
            # What no polygon claims, as when the ground is raised, belongs to the top soil.
            return [part + top * rest for part, top in zip(parts, self.exposed, strict=True)]
        stack: list[Any] = [*accumulate([rest, *parts[polygons:]], minimum), 0.0]
        return parts[:polygons] + [upper - lower for upper, lower in pairwise(stack)]

    def shares(self, middles: tuple[Array, Array] | None) -> list[Array]:
        """A base on a boundary takes the soil above, and passes to the next over a thin band.

        `middles` are an arc's own points between the edges: it may dip under a boundary there.
        """
        whole = jnp.ones_like(self.width)
        if self.section.boundaries is None:
            return [whole]
        slack, band = 1e-6 * self.section.size, BOUNDARY_BAND * self.section.size

        def covered(part: Array, _: Array, __: Array, at_a: Array, at_b: Array) -> Array:
            start, stop = slack, band
            if self.section.minds_line_loads:
                # One may stand on a sliver beside a crossing, which must be all of its own soil.
                crosses = clip(10 * abs(divide(at_b - at_a, part)) - 0.5, 0.0, 1.0)
                start, stop = (end + crosses * (band / 2 - end) for end in (slack, band))
            over = positive(at_a - start) + positive(at_b - start)
            both = over + positive(stop - at_a) + positive(stop - at_b)
            return (
                divide(part * over, both) if self.section.minds_line_loads else part * over / both
            )

        x, y, direction = self.slices
        if middles is None:
            widths = _over_edges(self.edges, x, y, direction, covered)
        else:
            x, y = (_interleaved(*pair) for pair in zip((x, y), middles, strict=True))
            halves = _over_edges(self.edges, x, y, direction, covered)
            widths = halves[:, ::2] + halves[:, 1::2]
        parts = list(positive(divide(widths, self.width[None])))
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

            return _over_edges(self.edges, *self.slices, amount)

        (top_a, top_b), (low_a, low_b) = self.ground.ends, level.ends
        whole = self.width * of_heights(top_a - low_a, top_b - low_b, level)
        if self.section.boundaries is None:
            return [whole]
        in_air, polygons = inside(self.ground), self.section.polygons
        parts = list(inside(level) - in_air)
        for k in range(polygons, len(parts) if polygons else 0):
            bottom = _between(_profile(self.section.boundaries[k], *self.slices), self.ground)
            over = sum((inside(bottom) - in_air)[:polygons])
            parts[k] = positive(parts[k] - positive(sum(parts[:polygons]) - over))
        return self._share_out(whole, parts)

    def strata(self, table: Profile | None, middles: Any) -> tuple[Stratum, ...]:
        floor = Profile(0 * self.width, 0 * self.width)
        everything = [self.amounts(floor, power) for power in (0, 1)]
        wet: list[list[Any]] = [[None] * len(everything[0])] * 2
        if table is not None:
            dry = [self.amounts(_between(table, self.ground), power) for power in (0, 1)]
            wet = jax.tree.map(jnp.subtract, everything, dry)
        layers = zip(self.shares(middles), *everything, *wet, strict=True)
        return tuple(Stratum(*parts) for parts in layers)


def _breaks(slip: Slip, crossings: Crossings | None) -> Array | None:
    found = [] if isinstance(slip, Arc) else [slip.points[:, 0]]
    if crossings is not None:
        found.append(slip.at(jnp.where(crossings.real, crossings.positions, -1.0))[0])
    return direction_of(slip) * jnp.concatenate(found) if found else None


def half_spread(at: Array, exit_x: Array, entry_x: Array, slices: int, breaks: Any) -> Array:
    """Spread over a slice's width, a line load passes smoothly from one slice to the next."""
    span = entry_x - exit_x
    half = minimum(span / slices / 2, minimum(at - exit_x, entry_x - at))
    if breaks is not None:  # it bears on the slope and the soil under it alone
        half = minimum(half, least(abs(breaks - at))[None])
    return maximum(half, 2e-4 * span)


def _beside_line_loads(section: Section, path: Path, slices: int, breaks: Array | None) -> Array:
    """Edges at both ends of each: a base's force acts at its middle, far from a load if steep."""
    direction, slices = direction_of(path), slices + 2 * len(section.line_loads)
    ends, found = (direction * path.exit[:1], direction * path.entry[:1]), []
    for x in section.line_loads:
        half = half_spread(direction * x[None], *ends, slices, breaks)
        found += [x - half, x + half]
    return clip(path.position_of(jnp.concatenate(found)), -1.0, 1.0)


@partial(jax.jit, static_argnames="count")
def cut(section: Section, slip: Slip, count: int) -> Cut:
    """Slice the mass above a surface, up to its tension crack."""
    slip, cracked = crack(slip, section)
    direction = direction_of(slip)
    crossings = layer_crossings(section, slip) if section.splits else None
    extra = None if crossings is None else crossings.positions
    breaks = _breaks(slip, crossings) if section.minds_line_loads else None
    if section.minds_line_loads and isinstance(slip, Path):
        extra = jnp.zeros(0) if extra is None else extra
        slices = count + len(slip.points) - 2 + len(extra)
        extra = jnp.append(extra, _beside_line_loads(section, slip, slices, breaks))
    positions = edge_positions(slip, count, extra, fine_entry=section.minds_line_loads)
    true_x, y = slip.at(positions)
    x, middles = direction * true_x, None
    if section.splits and isinstance(slip, Arc):
        middle_x, middle_y = slip.at((positions[1:] + positions[:-1]) / 2)
        middles = clip(direction * middle_x, x[:-1], x[1:]), middle_y
    line = _profile(section.ground, x, y, direction)
    depths = positive(elevation(section.ground, true_x) - y)
    top = 0.0 if section.crack_depth is None else jnp.where(cracked, section.crack_depth, 0.0)
    # At an end on a vertical step the ground has two heights; the surface's own is the right one.
    ground = Profile(line.mean, line.rise, depths.at[0].set(0.0).at[-1].set(top))
    table = None if section.table is None else _along(section.table, x, y, direction)
    lift = None if section.lift is None else _along(section.lift, x, 0 * y, direction)
    wet = raised(table, lift, section.shift) if table and section.saturates else None
    strata = _Layers(section, x, y, direction, ground).strata(wet, middles)
    lines, is_arc = (ground, table, lift), isinstance(slip, Arc)
    return Cut(x, y, direction, slip.curvature, cracked, *lines, strata, breaks, is_arc)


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


@jax.jit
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
