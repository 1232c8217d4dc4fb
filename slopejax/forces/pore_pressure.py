"""Pore pressure on each base: from the table, heads at depth, a grid, a soil's own line, or ru."""

from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from slopejax.extrema import clip, maximum, minimum
from slopejax.forces.ponds import height_of
from slopejax.forces.slide import Slide
from slopejax.model.model import Values
from slopejax.model.outline import layer_numbers, layers_of, soils_in_use, water_weight
from slopejax.model.water import grid_in, water_key, water_lines
from slopejax.numerics import divide, positive, select
from slopejax.probability.fields import mean_along
from slopejax.slices.profiles import Profile, positive_part
from slopejax.slices.slicer import Bases, Cut

_THINNEST = 1e-3  # of the span: the head changes over no less a depth than this


class PorePressure(NamedTuple):
    mean: Any  # never negative, but for any part that is ambient
    couple: Any  # its moment about the middle of the base
    suction: Any  # None if no soil has a use for it


class _Head(NamedTuple):
    """Above the bases."""

    height: Profile | None
    scale: Any = None  # what its pressure is multiplied by
    turning: Profile | None = None  # stands in for it in the couple


def _between_heads(cut: Cut, bases: Bases, slide: Slide, values: Values, table: Profile) -> Profile:
    """Read at the middle of each base, and hydrostatic along it."""

    def over_base(path: str) -> Array:
        return height_of(water_lines(values)[path], cut.lines.get(path), cut, bases).mean

    paths = [f"water.heads.{k}" for k in range(len(values.water.heads))]
    anchors = [(over_base(f"{path}.along"), over_base(f"{path}.head")) for path in paths]
    for upper, lower in combinations(range(len(anchors)), 2):  # sort them from the top down
        pair = anchors[upper], anchors[lower]
        anchors[upper], anchors[lower] = select(pair[0][0] < pair[1][0], pair[::-1], pair)
    height, last, found = minimum(table.mean, cut.ground.mean), table.mean, table.mean
    for below, head in anchors:
        depth = maximum(height - below, _THINNEST * slide.span)
        found += (head - last) * clip(height / depth, 0.0, 1.0)
        height, last = minimum(height, below), head
    return Profile(found, -jnp.diff(cut.y, axis=0))


def _from_a_grid(bases: Bases, values: Values, name: str) -> Profile:
    value = values.water._mesh.at(bases.x, bases.y)
    head = value - bases.y if name == "head_grid" else value / water_weight(values)
    return Profile(head, jnp.zeros_like(bases.y))


def pore_pressure_on(
    cut: Cut, bases: Bases, slide: Slide, values: Values, table: Any, excess: Any, weight: Array
) -> PorePressure | None:
    """`table` is less the depth `excess` of any deep pond, and so is the pressure."""
    shares: dict[str, list[Array]] = {}  # by the source of the pressure
    mean: Any = None
    for layer, share in zip(layers_of(values), bases.shares, strict=True):
        soil = values.soils[layer.soil]
        if soil.ru is not None:
            ru = mean_along(soil.ru, bases.x, bases.y, bases.run, bases.rise)
            own = share * ru * divide(weight, bases.width)
            mean = own if mean is None else mean + own
        else:
            has_line = soil.piezometric_line is not None
            source = f"soils.{layer.soil}.piezometric_line" if has_line else "water"
            shares.setdefault(source, []).append(share)

    def head_of(source: str) -> _Head:
        if source != "water":
            return _Head(height_of(water_lines(values)[source], cut.lines.get(source), cut, bases))
        if grid := grid_in(values):
            return _Head(_from_a_grid(bases, values, grid[0]))
        whole = table if excess is None else Profile(table.mean + excess, table.rise)
        if water_key(values, "heads"):  # the table turns it, so that driving needs no heads
            return _Head(_between_heads(cut, bases, slide, values, whole), turning=table)
        flatness = cut.table and cut.table.flatness
        return _Head(table) if flatness is None else _Head(whole, flatness)

    water, couple = water_weight(values), None
    is_sucked = any(soil.suction_angle is not None for soil in soils_in_use(values).values())
    suction: Any = jnp.zeros_like(bases.y) if is_sucked else None
    for source, parts in shares.items():
        head, scale, turning = head_of(source)
        if head is None:
            continue
        share, (first, last) = water * sum(parts), head.ends
        scaled = share if scale is None else share * scale
        own = scaled * positive_part(first, last)[0]
        suction = None if suction is None else suction + scaled * positive_part(-first, -last)[0]
        own = own if excess is None or head is table else own - share * excess
        first, last = (first, last) if turning is None else turning.ends
        turn = scaled * (positive(last) - positive(first)) * bases.length**2 / 12
        mean, couple = (
            (own if mean is None else mean + own),
            (turn if couple is None else couple + turn),
        )
    return None if mean is None else PorePressure(mean, couple, suction)


def share_below(table: Profile) -> Array:
    """Of each base, under the water table."""
    return clip(0.5 + table.mean / maximum(abs(table.rise), 1e-3), 0.0, 1.0)


def with_excess(
    pores: PorePressure | None, load: Values, force: Array, bases: Bases, values: Values, table: Any
) -> PorePressure:
    """With the part of a strip's `force` on each slice that the water has yet to give up."""
    carried = load.consolidation
    if isinstance(carried, tuple):
        each = zip(layer_numbers(values), bases.shares, strict=True)
        carried = sum(carried[number] * share for number, share in each)
    excess = divide(force, bases.width) * (1 - carried) * share_below(table)
    pores = pores or PorePressure(0.0, None, None)
    return pores._replace(mean=pores.mean + excess)
