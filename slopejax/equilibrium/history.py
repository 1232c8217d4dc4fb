"""What slices need of a stress history: each stage's ground, and their place among lines of pop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.profiles import Level, Profile, level_of, profile_of
from slopejax.equilibrium.strata import Layers, Stratum, shares_under
from slopejax.extrema import clip, greatest, least, maximum
from slopejax.model.section import Earlier, Section, edges_of, elevation, stacked
from slopejax.numerics import positive

Middles = tuple[Array, Array] | None


class Overlay(NamedTuple):
    """What lay over the bases in one stage, in place of those parts of a `Cut`."""

    ground: Profile
    table: Level | None
    lines: dict[str, Level]
    strata: tuple[Stratum, ...]


class History(NamedTuple):
    stages: tuple[Overlay, ...]
    pop_weights: tuple[tuple[Array, Array], ...]  # of the values above and below each line


def _overlay(earlier: Earlier, now: Layers, shares: list[Array], middles: Middles) -> Overlay:
    section, layers, (x, y, direction) = earlier.section, now, now.slices
    ground = now.ground
    if earlier.is_reshaped:
        line = profile_of(section.ground, x, y, direction)
        layers, (first, last) = Layers(section, x, y, direction, line), map(positive, line.ends)
        shares = layers.shares(middles) if earlier.has_own_layers else shares
        # A base that was in the air, or in open water, bore nothing.
        depths = positive(elevation(section.ground, direction * x) - y)
        ground = Profile((first + last) / 2, last - first, depths)
    table = wet = None
    if section.table is not None:
        table = level_of(section.table, x, y, direction, section.inclined)
        wet = table.raised(section.table.shift) if section.saturates else None
    lines = {path: level_of(own, x, y, direction, False) for path, own in section.lines.items()}
    return Overlay(ground, table, lines, layers.strata(wet, shares))


def _pop_weights(section: Section, now: Layers, middles: Middles) -> tuple:
    """A base passes a line just as it does a layer's boundary, along which most lines run."""
    heights = jnp.stack([profile_of(line, *now.slices).mean for line in section.pop_lines])
    edges = edges_of(stacked(list(section.pop_lines)))
    under = shares_under(section, edges, now.slices, middles)
    comes_later = np.triu(np.ones((len(heights),) * 2, bool), 1)[..., None]
    own, other, far = heights[:, None], heights[None], 1e3 * section.size
    is_lower = (other < own) | ((other == own) & comes_later)
    is_higher = is_lower.swapaxes(0, 1)

    def way_down(upper: Array, lower: Array) -> Array:
        return clip(upper / maximum(upper - lower, 1e-6 * section.size), 0.0, 1.0)

    over = positive(least(jnp.where(is_higher, under[None], 1.0), axis=1) - under)
    beneath = positive(under - greatest(jnp.where(is_lower, under[None], 0.0), axis=1))
    upper = least(jnp.where(is_higher, other, far), axis=1)
    lower = greatest(jnp.where(is_lower, other, -far), axis=1)
    over *= jnp.where(is_higher.any(axis=1), way_down(upper, heights), 1.0)
    beneath *= jnp.where(is_lower.any(axis=1), 1 - way_down(heights, lower), 1.0)
    return tuple(zip(over, beneath, strict=True))


def history_of(now: Layers, shares: list[Array], middles: Middles) -> History | None:
    section = now.section
    if not section.stages and not section.pop_lines:
        return None
    return History(
        tuple(_overlay(earlier, now, shares, middles) for earlier in section.stages),
        _pop_weights(section, now, middles) if section.pop_lines else (),
    )
