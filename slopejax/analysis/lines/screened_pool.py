"""The trials that lines solve in full, wherever the screen that ranks surfaces is inexact.

They are those with the least F on pilot lines, where these pass their design points.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.numerics import Number
from slopejax.probability.streams import PILOT, normals, stream_key
from slopejax.pytree import evolve
from slopejax.reliability.directions import Directions
from slopejax.reliability.lines import dealt
from slopejax.runtime.compiling import Kernel
from slopejax.sampling.batch_search import (
    Catalogue,
    must_be_thorough,
    search_batch,
    solve_all,
    start_from,
)
from slopejax.sampling.catalogue import plan_for
from slopejax.sampling.screening import screen_is_exact
from slopejax.sampling.sizes import tile_size
from slopejax.study.problem import Problem
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import draw

_CANDIDATES = 4096  # the screen's leaders
_PILOTS, _PILOTS_IN_FIELDS = 32, 128  # the second, where no screen stands behind the pool
_FOR_EACH_PILOT = 4


def screens_lines(problem: Problem) -> bool:
    """An inexact screen ranks polylines too poorly to be of use in the tail."""
    return screen_is_exact(problem) or problem.model.search.shape == "circle"


def _needs_pool(problem: Problem) -> bool:
    return problem.searches and not (screen_is_exact(problem) or must_be_thorough(problem))


def _candidates(slope: Slope, catalogue: Catalogue, drawn: dict, pilots: int) -> Array:
    usable = catalogue.admissible
    if not catalogue.is_screened or len(usable) <= _CANDIDATES:
        return usable
    plan = plan_for(slope.problem, usable)
    scores = search_batch(slope, catalogue, plan, drawn, start_from(jnp.ones(()), pilots))[1]
    leaders = plan.main[jax.lax.top_k(-scores, _CANDIDATES)[1]]
    return usable & jnp.zeros_like(usable).at[leaders].set(True)


def _pooled(problem: Problem, catalogue: Catalogue, seed: Array, directions: Directions) -> Array:
    slope = Slope(problem)
    is_alone = problem.random_space.fields and not catalogue.is_screened
    numbers = jnp.arange(pilots := _PILOTS_IN_FIELDS if is_alone else _PILOTS)
    u = normals(stream_key(seed, PILOT), numbers, slope.joint.space.labels)
    modes, tracks = dealt(directions, u, numbers)
    points = tracks.foot + directions.betas[modes][:, None] * tracks.alpha
    drawn = draw(slope.joint, points.T, clip=True)
    plan = plan_for(problem, _candidates(slope, catalogue, drawn, pilots), thorough=True)
    tile = tile_size(problem, True, pilots)

    def with_tile(step: Array, leaders: tuple[Array, Array]) -> tuple[Array, Array]:
        trials = jax.lax.dynamic_slice(plan.main, (step * tile,), (tile,))
        factors = solve_all(slope, catalogue.vectors[trials], drawn, pilots).T
        factors = jnp.where(
            (step * tile + jnp.arange(tile) < plan.counts[1])[None], factors, jnp.inf
        )
        new = -factors, jnp.broadcast_to(trials, factors.shape)
        negated, trials = (jnp.hstack(both) for both in zip(leaders, new, strict=True))
        negated, places = jax.lax.top_k(negated, _FOR_EACH_PILOT)
        return negated, jnp.take_along_axis(trials, places, axis=1)

    shape = pilots, _FOR_EACH_PILOT
    nobody = jnp.full(shape, -jnp.inf, float), jnp.full(shape, plan.main[0])
    trials = jax.lax.fori_loop(0, -(-plan.counts[1] // tile), with_tile, nobody)[1]
    return catalogue.admissible & jnp.zeros_like(catalogue.admissible).at[trials.ravel()].set(True)


pool_of = Kernel(_pooled)


def for_lines(
    problem: Problem,
    catalogue: Catalogue | None,
    seed: Number,
    directions: Directions,
    find: Callable[..., Array] = pool_of,
) -> Catalogue | None:
    """The catalogue that line sampling searches."""
    if catalogue is None or not _needs_pool(problem):
        return catalogue
    catalogue = evolve(catalogue, is_screened=screens_lines(problem))
    return evolve(catalogue, pool=find(problem, catalogue, seed, directions))
