"""The known forces on each slice: weight, water, loads and earthquake.

Arrays have slices on the first axis. Any further axes broadcast, so one statement serves a single
surface and a tile of surfaces times samples.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.slicer import (
    Bases,
    Cut,
    Profile,
    Stratum,
    bases_of,
    half_spread,
    positive_part,
    raised,
)
from slopejax.extrema import clip, greatest, least, maximum, minimum
from slopejax.model.model import Values
from slopejax.model.outline import layers_of, water_weight
from slopejax.model.parts import ShiftedLine
from slopejax.numerics import Number, divide, folded, positive
from slopejax.probability.fields import Realised, read
from slopejax.pytree import evolve, node

_COLUMN_POINTS = 8
_SHORE = 1e-5  # of the span: a pond comes in smoothly over this depth


@node
class Forces:
    """On each slice. `moment` is anticlockwise about the middle of the base."""

    bases: Bases
    weight: Array  # of soil alone
    vertical: Array  # downward
    horizontal: Array  # in the direction of sliding
    moment: Array
    pore_pressure: Array
    ambient: Array  # water pressure all round the slice, left out of the other forces
    turning: Array  # driving moment about a circle's centre, over its radius

    @property
    def effective(self) -> Array:
        return self.vertical - self.pore_pressure * self.bases.width

    @property
    def normal(self) -> Array:
        """Effective force on the base if the forces between slices cancel."""
        bases = self.bases
        total = self.vertical * bases.cos - self.horizontal * bases.sin
        return total - self.pore_pressure * bases.length

    @property
    def shear(self) -> Array:
        return self.vertical * self.bases.sin + self.horizontal * self.bases.cos


class _Slide(NamedTuple):
    """All that a slice's forces take from other slices. Arrays have a first axis of one."""

    slices: int
    exit_x: Array
    exit_y: Array
    entry_x: Array
    entry_y: Array
    crack_depth: Array
    table_at_exit: Any  # its height above that end
    table_at_entry: Any
    cover: Any  # the least depth of water over the ground

    @property
    def span(self) -> Array:
        return self.entry_x - self.exit_x

    @property
    def relief(self) -> Array:
        return maximum(abs(self.entry_y - self.exit_y) + self.crack_depth, 0.02 * self.span)

    def submerged(self, table_at_exit: Array) -> Array:
        """From 0 to 1, as water rises to the top of the slide."""
        return clip(5 * divide(table_at_exit, self.relief) - 4, 0.0, 1.0)

    def at_entry(self, cut: Cut) -> Array:
        """The last edge, and those of the empty slices that corners beyond a crack leave."""
        return cut.x > self.entry_x - 1e-5 * self.span


def _sides(at_edges: Array) -> tuple[Array, Array]:
    """Toward the exit and the entry. A CPU vectorises over samples only if the two are apart."""
    return at_edges[:-1], at_edges[1:]


def _level(cut: Cut, values: Values) -> Any:
    """Of a water table that the slices were not cut along."""
    return None if cut.table is not None or values.water is None else values.water.table


def _shift(values: Values) -> Any:
    table = values.water and values.water.table
    return table.shift if isinstance(table, ShiftedLine) else None


def _water_over(cut: Cut, heights: Array, shift: Any) -> list[Array]:
    """The water of a `_Slide`, from a table's heights at the edges before any shift."""
    depths = heights - cut.ground.at_edges
    if cut.lift is None:
        water = [heights[:1], heights[-1:], least(depths)[None]]
        return water if shift is None else [height + shift for height in water]
    weights = cut.lift.at_edges
    ends = [heights[k] + shift * weights[k] for k in (slice(1), slice(-1, None))]
    if jnp.ndim(shift) == 0:
        return [*ends, least(depths + shift * weights)[None]]
    # A batch is never differentiated, and a CPU reduces it far sooner in a loop.
    lowest = jnp.full_like(ends[0][0], -jnp.inf)
    driest = folded(jnp.maximum, lambda row: -row[0] - shift * row[1], (depths, weights), lowest)
    return [*ends, -driest[None]]


def _slide(cut: Cut, values: Values) -> _Slide:
    depths, water = cut.ground.at_edges, list[Any]([None] * 3)
    if cut.table is not None:
        water = _water_over(cut, cut.table.at_edges, _shift(values))
    elif (level := _level(cut, values)) is not None:
        water = [level - y for y in (cut.y[:1], cut.y[-1:], greatest(cut.y + depths)[None])]
    ends = cut.x[:1], cut.y[:1], cut.x[-1:], cut.y[-1:]
    return _Slide(len(cut.x) - 1, *ends, depths[-1:], *water)


def soils_of(values: Values) -> list[Values]:
    """The soil of each of a cut's strata."""
    return [values.soils[layer.soil] for layer in layers_of(values)]


def _weigh(unit_weight: Any, area: Array, moment: Array, bases: Bases) -> tuple[Array, Array]:
    """Weight and its moment. A field is averaged up the part of the column that has it."""
    if isinstance(unit_weight, Realised):
        centre, thickness = bases.y + divide(moment, area), divide(area, bases.width)
        shares = [(k + 0.5) / _COLUMN_POINTS - 0.5 for k in range(_COLUMN_POINTS)]
        readings = [unit_weight.at(bases.x, centre + share * thickness) for share in shares]
        unit_weight = sum(readings) / _COLUMN_POINTS
    return unit_weight * area, unit_weight * moment


def _soil_weight(soil: Values, part: Stratum, bases: Bases) -> tuple[Array, Array]:
    if soil.saturated_unit_weight is None or part.wet_area is None:
        return _weigh(soil.unit_weight, part.area, part.moment, bases)
    dry = _weigh(soil.unit_weight, part.area - part.wet_area, part.moment - part.wet_moment, bases)
    wet = _weigh(soil.saturated_unit_weight, part.wet_area, part.wet_moment, bases)
    return dry[0] + wet[0], dry[1] + wet[1]


def _load(load: Values, cut: Cut, slide: _Slide) -> tuple[Array, Array]:
    """Force and moment on each slice."""
    start, stop = _sides(cut.x)
    direction = cut.direction[None]
    if load.force is None:
        a, b = (direction * end for end in load.x)
        at_a, at_b = load.pressure if isinstance(load.pressure, tuple) else (load.pressure,) * 2
    else:
        at = direction * load.x
        half = half_spread(at, slide.exit_x, slide.entry_x, slide.slices, cut.breaks)
        a, b = at - half, at + half
        at_a = at_b = divide(load.force, b - a)
    first, last = (clip(end, start, stop) for end in (minimum(a, b), maximum(a, b)))
    tilt, width = divide(at_b - at_a, b - a), last - first
    force = width * (at_a + tilt * ((first + last) / 2 - a))
    return force, -force * (first + last - start - stop) / 2 - tilt * width**3 / 12


def _table(cut: Cut, values: Values, bases: Bases) -> Profile | None:
    """Its `at_edges` are a pair, for the two sides of each slice."""
    if cut.table is not None:
        table = evolve(cut.table, at_edges=_sides(cut.table.at_edges))
        lift = cut.lift and evolve(cut.lift, at_edges=_sides(cut.lift.at_edges))
        return raised(table, lift, _shift(values))
    if (level := _level(cut, values)) is None:
        return None
    lower, upper = _sides(cut.y)
    return Profile(level - bases.y, lower - upper, (level - lower, level - upper))


def _water_on_a_side(at_entry: Array, table: Array, ground: Array) -> tuple[Array, Array, Array]:
    """Per unit weight: the pond's thrust, its height, and the thrust of water inside the soil."""
    over = positive(table - ground)
    over = jnp.where(at_entry & (over > 0), table, over)  # a crack under the pond fills from it
    thrust = over**2 / 2
    return thrust, table - 2 * over / 3, jnp.where(at_entry, 0.0, positive(table) ** 2 / 2 - thrust)


def _pond(
    cut: Cut, slide: _Slide, table: Profile, bases: Bases, share: Number
) -> tuple[Array, Array, Array]:
    """Vertical and horizontal force and moment of water above the ground, per unit weight.

    The water over a slice is weighed with it and pushed on from both sides, which is exact for any
    shape of ground. `share` is how much of the water inside the soil is treated likewise.
    """
    rise = jnp.diff(cut.y, axis=0)
    first, last = (w - g for w, g in zip(table.ends, cut.ground.ends, strict=True))
    # A table drawn along the ground is common, and is a kink.
    depth, square = positive_part(first, last, _SHORE * slide.span)
    weight, tilt = depth * bases.width, table.rise + rise
    moment = -(bases.width**2) * (positive(last) - positive(first)) / 12
    moment -= tilt * (depth * cut.ground.mean + square)  # a sloping pond pushes down its slope

    sides = _sides(slide.at_entry(cut)), table.at_edges, _sides(cut.ground.at_edges)
    thrust, lever, inside = zip(*map(_water_on_a_side, *sides), strict=True)
    moment += thrust[1] * (lever[1] + rise / 2) - thrust[0] * (lever[0] - rise / 2)
    horizontal = thrust[1] - thrust[0] - tilt * depth

    # Under water the forces between slices are taken as effective ones, so that a submerged slope
    # is its buoyant twin for every method. The water between slices is internal: no net moment.
    between = share * slide.submerged(slide.table_at_exit) * (inside[1] - inside[0])
    return weight, horizontal + between, moment - (bases.y - slide.exit_y) * between


def _forces(cut: Cut, bases: Bases, slide: _Slide, values: Values, ponded: bool = True) -> Forces:
    """`cut` and `bases` may be any run of the slide's slices. Unless `ponded`, it has no pond."""
    soils = soils_of(values)
    weighed = [
        _soil_weight(soil, part, bases) for soil, part in zip(soils, cut.strata, strict=True)
    ]
    weight, weight_moment = (reduce(jnp.add, parts) for parts in zip(*weighed, strict=True))
    # The centroid of a trapezium is off its middle.
    offset = bases.width * clip(divide(cut.ground.rise, 12 * cut.ground.mean), -0.5, 0.5)
    vertical, horizontal = weight, jnp.zeros_like(bases.width)
    if values.seismic is not None and values.seismic.kv is not None:
        vertical = weight * (1 + values.seismic.kv)
    moment = -vertical * offset
    if values.seismic is not None and values.seismic.kh is not None:
        horizontal += values.seismic.kh * weight
        moment += values.seismic.kh * weight_moment
    for load in values.loads:
        force, turn = _load(load, cut, slide)
        vertical, moment = vertical + force, moment + turn

    water = water_weight(values)
    pressure = ambient = jnp.zeros_like(bases.width)
    table = _table(cut, values, bases)
    for soil, share in zip(soils, bases.shares, strict=True):
        if soil.ru is not None:
            pressure += share * read(soil.ru, bases.x, bases.y) * divide(weight, bases.width)
    if table is not None:
        follows = [k for soil, k in zip(soils, bases.shares, strict=True) if soil.ru is None]
        if ponded and len(follows) == len(soils):
            # A deep pond's uniform pressure changes nothing but would swamp the rest in rounding.
            excess = positive(slide.cover - slide.relief)
            slide = slide._replace(
                table_at_exit=slide.table_at_exit - excess,
                table_at_entry=slide.table_at_entry - excess,
            )
            heights = tuple(height - excess for height in table.at_edges)
            table = Profile(table.mean - excess, table.rise, heights)
            ambient += water * excess
        pond: Any = 0.0, 0.0, 0.0
        if ponded:
            pond = _pond(cut, slide, table, bases, float(len(follows) == len(soils)))
        vertical, horizontal = vertical + water * pond[0], horizontal + water * pond[1]
        first, last = table.ends
        couple = (positive(last) - positive(first)) * bases.length**2 / 12
        pressure += water * sum(follows) * positive_part(first, last)[0]
        moment += water * (pond[2] + sum(follows) * couple)
    if values.tension_crack is not None and values.tension_crack.water_depth is not None:
        depth = minimum(values.tension_crack.water_depth, slide.crack_depth)
        if table is not None:
            depth = jnp.where(slide.table_at_entry > slide.crack_depth, 0.0, depth)
        reaches = slide.at_entry(cut)
        thrust = jnp.where(reaches[1:] & ~reaches[:-1], water * depth**2 / 2, 0.0)
        horizontal += thrust
        moment += thrust * (slide.entry_y - bases.y + depth / 3)

    if table is not None or any(soil.ru is not None for soil in soils):
        # Water cannot lift a slice by more than its load: friction would turn negative.
        pressure = minimum(pressure, positive(divide(vertical, bases.width)))
    shear = vertical * bases.sin + horizontal * bases.cos
    turning = shear * bases.arm - moment * cut.curvature[None]
    return Forces(bases, weight, vertical, horizontal, moment, pressure, ambient, turning)


def forces_on(cut: Cut, values: Values) -> Forces:
    """`values` is a model that holds numbers and realised fields."""
    return _forces(cut, bases_of(cut), _slide(cut, values), values)


def _extreme_tables(cut: Cut, values: Values) -> list[Any]:
    """Of a batch's water tables, those that are the highest anywhere; none for a fixed line."""
    if (level := _level(cut, values)) is not None:
        return [jnp.max(level)]
    if (shift := _shift(values)) is None:
        return []
    shifts = [jnp.max(shift)] if cut.lift is None else [jnp.max(shift), jnp.min(shift)]
    return [evolve(values.water.table, shift=own) for own in shifts]


def slices_under_a_pond(cut: Cut, values: Values) -> Array | None:
    """How many, from the exit, may have a pond on them in any of a tile's slides and samples."""

    def is_wet(line: Any) -> Array:
        highest = evolve(values, water=evolve(values.water, table=line))
        slide, table = _slide(cut, highest), _table(cut, highest, bases_of(cut))
        assert table is not None
        heights = *table.at_edges, *table.ends
        depths = map(jnp.subtract, heights, (*_sides(cut.ground.at_edges), *cut.ground.ends))
        is_ponded = reduce(jnp.maximum, depths) > -2 * _SHORE * slide.span
        return is_ponded | (slide.submerged(slide.table_at_exit) > 0)

    if not (tables := _extreme_tables(cut, values)):
        return None
    wet = reduce(jnp.logical_or, map(is_wet, tables))
    return jnp.max(jnp.arange(1, len(wet) + 1) * wet.reshape(len(wet), -1).any(axis=1))


def slice_by_slice(cut: Cut, values: Values) -> tuple[Any, Callable[[Any, bool], Forces]]:
    """A row for each slice, and the way from a row to its forces, which have a first axis of one.

    A loop over the rows never holds the forces on all slices of all samples.
    """
    slide = _slide(cut, values)

    def in_rows(part: Array) -> Array:
        is_of_edges = len(part) > slide.slices
        return jnp.stack(_sides(part), axis=1) if is_of_edges else part[:, None]

    def forces_of(row: tuple[dict[str, Any], Bases], ponded: bool) -> Forces:
        return _forces(evolve(cut, **row[0]), row[1], slide, values, ponded)

    parts = {name: getattr(cut, name) for name in ("x", "y", "ground", "table", "lift", "strata")}
    return jax.tree.map(in_rows, (parts, bases_of(cut))), forces_of
