"""Kernels that lay each lane's slide on its site. All take (site, what is shared, rows)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.numerics import select
from slopejax.physics.kernels import axis_of
from slopejax.physics.physics import Given, Physics
from slopejax.pytree import Static
from slopejax.runtime.compiling import Kernel, light
from slopejax.runtime.programs import arrays, fetched, from_lanes, in_lanes, repeated
from slopejax.search.shapes import SHAPES
from slopejax.search.site import Site
from slopejax.surfaces import given
from slopejax.surfaces.slips import SlipShape


class Laid(NamedTuple):
    slip: SlipShape
    code: Array
    trial: Array  # empty for a surface that the user gave


class Placing(NamedTuple):
    kernel: Kernel
    shared: Any
    rows: Any


def laid(shape: str, site: Site, trial: Array, usable: Any = True) -> Laid:
    code = jnp.where(usable, status.OK, status.MISSES_GROUND)
    return Laid(SHAPES[shape].slip(site.section, trial), code, trial)


@light
def as_they_are(site: Site, shape: Static[str], trials: Array) -> Laid:
    return jax.vmap(lambda *lane: laid(shape.value, *lane), (axis_of(site), 0))(site, trials)


@Kernel
def followed(site: Site, shape: Static[str], rows: tuple[Array, Site]) -> Laid:
    """Each trial is a critical one of its own site, and keeps to what it touches there.

    Held still, a circle that touches a strong layer would gain nothing as that layer sinks.
    """

    def lay(site: Site, trial: Array, home: Site) -> Laid:
        return laid(shape.value, site, *SHAPES[shape.value].follow(home, site, trial))

    return jax.vmap(lay, (axis_of(site), 0, 0))(site, *jax.lax.stop_gradient(rows))


@Kernel
def as_given(site: Site, one: Given, rows: Array) -> Laid:
    def lay(site: Site, nothing: Array) -> Laid:
        if one.surface is not None:
            slip, code = given.place(one.surface, site.section)
            return Laid(select(one.is_reversed, slip.reversed(), slip), code, nothing)
        assert one.trial is not None
        if one.carried_from is None:
            return laid(one.shape, site, one.trial)
        return laid(one.shape, site, *SHAPES[one.shape].carry(one.carried_from, site, one.trial))

    return jax.vmap(lay, (axis_of(site), 0))(site, rows)


def on_given(physics: Physics, count: int) -> Placing:
    return Placing(
        as_given, physics.given, arrays().zeros((count, 0), physics.site.min_depth.dtype)
    )


def sites_at(physics: Physics, u: Array | None, count: int) -> Site:
    """An outline for each row of u, or the mean one for all."""
    if u is None or not physics.moves:
        return repeated(physics.site.outline, count)
    sites: list[Any] = [physics.at(rows).sites for rows in in_lanes(u, physics.lanes)]
    return from_lanes([own.outline for own in sites], count)


def following(physics: Physics, trials: Array, anchors: Array | None = None) -> Placing:
    """Trials of the slope as it is at each anchor, or else at mean values."""
    homes = sites_at(physics, anchors, len(trials))
    return Placing(followed, Static(physics.strategy.shape), (fetched(trials), homes))


def on_trials(physics: Physics, trials: Array, anchors: Array | None = None) -> Placing:
    """As `following`, where no gradient in the geometry is wanted."""
    if physics.moves:
        return following(physics, trials, anchors)
    return Placing(as_they_are, Static(physics.strategy.shape), trials)


def laid_at(physics: Physics, placing: Placing, u: Array | None = None) -> Laid:
    """On the slope as it is at each u, or else at mean values."""
    count, (kernel, shared, rows) = len(jax.tree.leaves(placing.rows)[0]), placing
    if not physics.moves:
        site = physics.site.outline
        each = [kernel(site, shared, own) for own in in_lanes(rows, physics.lanes)]
    else:
        batches = in_lanes((sites_at(physics, u, count), rows), physics.lanes)
        each = [kernel(sites, shared, own) for sites, own in batches]
    return from_lanes(each, count)
