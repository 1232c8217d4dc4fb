"""The known forces on each slice: weight, water, loads and earthquake.

Arrays have slices on the first axis. Any further axes broadcast, so one statement serves a single
surface and a tile of surfaces times samples.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.slicer import Bases, Cut, Profile, Stratum, bases_of, positive_part
from slopejax.extrema import clip, least, maximum, minimum
from slopejax.model.model import Values
from slopejax.model.outline import layers_of
from slopejax.model.parts import WATER_UNIT_WEIGHT
from slopejax.numerics import Number, divide, positive
from slopejax.probability.fields import Realised, read
from slopejax.pytree import node

_COLUMN_POINTS = 8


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


def _load(load: Values, cut: Cut) -> tuple[Array, Array]:
    """Force and moment on each slice."""
    start, stop = cut.x[:-1], cut.x[1:]
    direction = cut.direction[None]
    if load.force is None:
        a, b = (direction * end for end in load.x)
        at_a, at_b = load.pressure if isinstance(load.pressure, tuple) else (load.pressure,) * 2
    else:
        # Spread over a slice's width, a line load passes smoothly from one slice to the next.
        at, span = direction * load.x, cut.x[-1:] - cut.x[:1]
        half = minimum(span / len(start) / 2, minimum(at - cut.x[:1], cut.x[-1:] - at))
        if cut.soil_changes is not None:  # only the soil under it gains friction
            half = minimum(half, least(abs(cut.soil_changes - at))[None])
        half = maximum(half, 2e-4 * span)
        a, b = at - half, at + half
        at_a = at_b = divide(load.force, b - a)
    first, last = (clip(end, start, stop) for end in (minimum(a, b), maximum(a, b)))
    tilt, width = divide(at_b - at_a, b - a), last - first
    force = width * (at_a + tilt * ((first + last) / 2 - a))
    return force, -force * (first + last - start - stop) / 2 - tilt * width**3 / 12


def _table(cut: Cut, values: Values, bases: Bases) -> Profile | None:
    if cut.table is not None or values.water is None or values.water.table is None:
        return cut.table
    level = values.water.table
    return Profile(level - bases.y, -jnp.diff(cut.y, axis=0), level - cut.y)


def _at_entry(cut: Cut) -> Array:
    """The last edge, and those of the empty slices that corners beyond a crack leave."""
    return cut.x > cut.x[-1:] - 1e-5 * (cut.x[-1:] - cut.x[:1])


def _relief(cut: Cut) -> Array:
    relief = abs(cut.y[-1:] - cut.y[:1]) + cut.ground.at_edges[-1:]
    return maximum(relief, 0.02 * (cut.x[-1:] - cut.x[:1]))


def _pond(cut: Cut, table: Profile, bases: Bases, share: Number) -> tuple[Array, Array, Array]:
    """Vertical and horizontal force and moment of water above the ground, per unit weight.

    The water over a slice is weighed with it and pushed on from both sides, which is exact for any
    shape of ground. `share` is how much of the water inside the soil is treated likewise.
    """
    rise = jnp.diff(cut.y, axis=0)
    first, last = (w - g for w, g in zip(table.ends, cut.ground.ends, strict=True))
    # A table drawn along the ground is common, and is a kink.
    depth, square = positive_part(first, last, 1e-5 * (cut.x[-1:] - cut.x[:1]))
    weight, tilt = depth * bases.width, table.rise + rise
    moment = -(bases.width**2) * (positive(last) - positive(first)) / 12
    moment -= tilt * (depth * cut.ground.mean + square)  # a sloping pond pushes down its slope

    over = positive(table.at_edges - cut.ground.at_edges)
    flooded = _at_entry(cut) & (over > 0)  # a crack under the pond fills from it
    over = jnp.where(flooded, table.at_edges, over)
    thrust = over**2 / 2
    lever = table.at_edges - 2 * over / 3
    moment += thrust[1:] * (lever[1:] + rise / 2) - thrust[:-1] * (lever[:-1] - rise / 2)
    horizontal = jnp.diff(thrust, axis=0) - tilt * depth

    # Under water the forces between slices are taken as effective ones, so that a submerged slope
    # is its buoyant twin for every method. The water between slices is internal: no net moment.
    submerged = clip(5 * divide(table.at_edges[:1], _relief(cut)) - 4, 0.0, 1.0)
    inside = jnp.where(_at_entry(cut), 0.0, positive(table.at_edges) ** 2 / 2 - thrust)
    between = share * submerged * jnp.diff(inside, axis=0)
    return weight, horizontal + between, moment - (bases.y - cut.y[:1]) * between


def forces_on(cut: Cut, values: Values) -> Forces:
    """`values` is a model that holds numbers and realised fields."""
    bases, soils = bases_of(cut), soils_of(values)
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
        force, turn = _load(load, cut)
        vertical, moment = vertical + force, moment + turn

    water = None if values.water is None else values.water.unit_weight
    water = WATER_UNIT_WEIGHT[values.units] if water is None else water
    pressure = ambient = jnp.zeros_like(bases.width)
    table = _table(cut, values, bases)
    for soil, share in zip(soils, bases.shares, strict=True):
        if soil.ru is not None:
            pressure += share * read(soil.ru, bases.x, bases.y) * divide(weight, bases.width)
    if table is not None:
        follows = [k for soil, k in zip(soils, bases.shares, strict=True) if soil.ru is None]
        if len(follows) == len(soils):
            # A deep pond's uniform pressure changes nothing but would swamp the rest in rounding.
            cover = least(table.at_edges - cut.ground.at_edges)[None]
            excess = positive(cover - _relief(cut))
            table = Profile(table.mean - excess, table.rise, table.at_edges - excess)
            ambient += water * excess
        pond = _pond(cut, table, bases, float(len(follows) == len(soils)))
        vertical, horizontal = vertical + water * pond[0], horizontal + water * pond[1]
        first, last = table.ends
        couple = (positive(last) - positive(first)) * bases.length**2 / 12
        pressure += water * sum(follows) * positive_part(first, last)[0]
        moment += water * (pond[2] + sum(follows) * couple)
    if values.tension_crack is not None and values.tension_crack.water_depth is not None:
        depth = minimum(values.tension_crack.water_depth, cut.ground.at_edges[-1:])
        if table is not None:
            depth = jnp.where(table.at_edges[-1:] > cut.ground.at_edges[-1:], 0.0, depth)
        reaches = _at_entry(cut)
        thrust = jnp.where(reaches[1:] & ~reaches[:-1], water * depth**2 / 2, 0.0)
        horizontal += thrust
        moment += thrust * (cut.y[-1:] - bases.y + depth / 3)

    # Water cannot lift a slice by more than its load: friction would turn negative.
    pressure = minimum(pressure, positive(divide(vertical, bases.width)))
    shear = vertical * bases.sin + horizontal * bases.cos
    turning = shear * bases.arm - moment * cut.curvature[None]
    return Forces(bases, weight, vertical, horizontal, moment, pressure, ambient, turning)
