"""The gradient of a least F over surfaces, from probes around the optimum: see `envelope`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.parts import Counts
from slopejax.numerics import matmul
from slopejax.physics.kernels import STANDS, axis_of
from slopejax.physics.physics import Physics
from slopejax.physics.placing import Laid, Placing, laid, on_given
from slopejax.physics.slides import Gradient, Slides
from slopejax.pytree import Static, take
from slopejax.runtime.compiling import light
from slopejax.runtime.programs import arrays, fetched, filled, last_of, repeated
from slopejax.search.envelope import Probe, moving_probe, probe_of, probe_offsets, probe_weights
from slopejax.search.grid import grid_of
from slopejax.search.shapes import SHAPES, stand_ins
from slopejax.search.site import Site


class Optimum(NamedTuple):
    trial: Array
    family: Array  # for a grid strategy, the trial's number


class ProbePoints(NamedTuple):
    """The u of each probe."""

    u: Array
    tangents: Array  # [probes, further coordinates, dimension]


class _Rows(NamedTuple):
    offsets: Array
    unheld: Array  # zero, and there to give the slope of F across what is held
    probes: Probe


@light
def _probes(
    shape: Static[str], site: Site, trial: Array, sites: Site | None, offsets: Array
) -> _Rows:
    def probe(moved: Site | None, offset: Array) -> Probe:
        return probe_of(SHAPES[shape.value], site, trial, moved or site, offset)

    probes = jax.vmap(probe)(sites, offsets)
    # The first is the optimum itself.
    return _Rows(offsets, 0 * offsets, probes._replace(trial=probes.trial.at[0].set(trial)))


@light
def _on_probes(sites: Site, shared: tuple[Static[str], Site, Array], rows: _Rows) -> Laid:
    name, (site, trial) = shared[0].value, jax.lax.stop_gradient(shared[1:])

    def lay(moved: Site, row: _Rows) -> Laid:
        at = moving_probe(SHAPES[name], site, trial, row.probes, moved, row.offsets)
        return laid(name, moved, at + SHAPES[name].units_of(trial) * row.unheld)

    return jax.vmap(lay, (axis_of(sites), 0))(sites, rows)


@light
def _on_the_grid(sites: Site, points: Static[Counts], numbers: Array) -> Laid:
    def lay(site: Site, number: Array) -> Laid:
        return laid("circle", site, grid_of(site, points.value).vectors[number])

    return jax.vmap(lay, (axis_of(sites), 0))(sites, numbers)


def _is_continuous(physics: Physics) -> bool:
    return physics.given is None and physics.strategy.name == "auto"


def _offsets(physics: Physics, further: int) -> list[np.ndarray]:
    """In the trial, and in the further coordinates."""
    own = SHAPES[physics.strategy.shape].DIMENSION if _is_continuous(physics) else 0
    return np.split(probe_offsets(own + further), [own], axis=1)


def further_offsets(physics: Physics, further: int) -> np.ndarray:
    """[probes, further]: for an F that is least in those coordinates too."""
    return _offsets(physics, further)[1]


def _placing(
    physics: Physics, optimum: Optimum | None, u: Array | None, offsets: np.ndarray
) -> Placing:
    if optimum is None:
        return on_given(physics, len(offsets))
    if not _is_continuous(physics):
        points = Static(physics.strategy.stages.points)
        return Placing(_on_the_grid, points, repeated(optimum.family, len(offsets)))
    sites = physics.at(u).sites if u is not None and physics.moves else None
    sites = sites and sites.outline
    site = physics.site.outline if sites is None else take(fetched(sites), 0)
    shared = Static(physics.strategy.shape), site, optimum.trial
    rows = _probes(*shared, sites, filled(offsets, physics.lanes))
    return Placing(_on_probes, shared, take(fetched(rows), slice(len(offsets))))


@light
def _weighed(
    factors: Array, slopes: tuple[Array, Array], of_u: Array | None, points: ProbePoints | None
) -> tuple[Array, Array, Array]:
    """The probes to solve again, all of which have a gradient; their weights; and 1 or NaN."""
    along, across = slopes
    if points is not None:
        along = jnp.hstack([along, jax.vmap(matmul)(points.tangents, of_u)])
    values = jnp.where(factors < STANDS, factors, jnp.inf)
    weights, is_trusted = probe_weights(values, along, across)
    return stand_ins(weights != 0), weights, jnp.where(is_trusted, 1.0, jnp.nan)


def optimum_gradient(
    physics: Physics, optimum: Optimum | None, points: ProbePoints | None = None
) -> tuple[Physics, Any, Array]:
    """The gradient in the physics and in u; and 1, or NaN if that cannot be trusted.

    With no `optimum` this is on the given surface, and with no `points` at mean values.
    """
    offsets = _offsets(physics, 0 if points is None else points.tangents.shape[1])[0]
    u = None if points is None else fetched(points.u)
    placing = _placing(physics, optimum, u, offsets)

    def solve(state: tuple) -> tuple[tuple, tuple[Gradient, Array]]:
        """First to weigh the probes, and then to mix their gradients."""
        numbers, weights, trust = fetched(state)
        rows, at = take(fetched((placing.rows, u)), numbers)
        gradient = Slides(physics, placing._replace(rows=rows)).gradient(at, weights)
        slopes = gradient.of_rows[:2] if _is_continuous(physics) else (offsets, offsets)
        return _weighed(gradient.factors, slopes, gradient.of_u, points), (gradient, trust)

    ones = arrays().ones(len(offsets), offsets.dtype)
    numbers = arrays().arange(len(offsets), dtype=jnp.result_type(int))
    gradient, trust = last_of(2, solve, (numbers, ones, ones[0]))
    return gradient.of_physics, jax.tree.map(partial(arrays().sum, axis=0), gradient.of_u), trust
