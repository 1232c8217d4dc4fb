"""The kernels of line sampling, where each line searches the trial surfaces of a slope."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.limit_states import limit_state
from slopejax.analysis.lines.screened_pool import screens_lines
from slopejax.numerics import Number
from slopejax.probability.joint import Space
from slopejax.probability.streams import MAIN, PILOT, normals, stream_key
from slopejax.pytree import evolve
from slopejax.reliability.directions import STARTS, Branched, Directions, find_directions
from slopejax.reliability.lines import Line, LineEstimate, follow_lines, line_mass, summarise
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.runtime.devices import ShardedKernel
from slopejax.sampling.batch_search import (
    Catalogue,
    Plan,
    must_be_thorough,
    search_batch,
    start_from,
)
from slopejax.sampling.catalogue import grid_size, plan_for
from slopejax.search.grid import grid_of, two_stages
from slopejax.study.problem import Problem
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import draw

BATCH = 512
_DIRECTION_TRIALS = 30_000


def _plans(problem: Problem, catalogue: Catalogue) -> list[Plan]:
    everything, search, pool = catalogue.admissible, problem.model.search, catalogue.pool
    masks = [everything] * catalogue.is_screened
    if masks and search.strategy == "improved_entry_exit":
        masks.insert(0, everything & two_stages(search).is_coarse)
    thorough = pool is None and (must_be_thorough(problem) or not screens_lines(problem))
    plans = [plan_for(problem, mask, thorough=thorough) for mask in masks]
    return plans if pool is None else [plan_for(problem, pool, thorough=True), *plans]


def branches_of(slope: Slope, catalogue: Catalogue | None) -> Branched:
    """Each branch is a trial surface, and `choose` searches the whole catalogue."""
    if catalogue is None:
        return Branched(lambda u, _: limit_state(slope, None)(u))
    plans = _plans(slope.problem, catalogue)

    def choose(points: Array) -> Array:
        drawn, best = draw(slope.joint, points.T, clip=True), start_from(jnp.ones(()), len(points))
        for plan in plans:
            best, _ = search_batch(slope, catalogue, plan, drawn, best)
            if plan is not plans[0] or catalogue.pool is None:
                best = best._replace(centre=best.winner)
        return jnp.where(jnp.isfinite(best.factor), best.winner, -1)

    def value(u: Array, k: Array) -> Array:
        return jnp.where(k < 0, jnp.nan, limit_state(slope, catalogue.vectors[k])(u))

    return Branched(value, choose)


def points_of(space: Space, seed: Number, stream: Number, numbers: Array) -> Array:
    return normals(stream_key(seed, stream), numbers, space.labels)


def _directions(problem: Problem, catalogue: Catalogue | None, seed: Array) -> Directions:
    slope = Slope(problem)
    starts = points_of(slope.joint.space, seed, PILOT, jnp.arange(STARTS))
    if catalogue is not None:  # a direction need only be near, so a large grid is thinned
        usable = catalogue.admissible
        kept = jnp.cumsum(usable) % (usable.sum() // _DIRECTION_TRIALS * 2 + 1) == 0
        kept |= np.arange(len(usable)) >= grid_size(slope.search)
        catalogue = evolve(catalogue, admissible=usable & kept)
    return find_directions(branches_of(slope, catalogue), starts)


def follow(shared: tuple, numbers: Array) -> tuple[Line, Array]:
    problem, catalogue, seed, directions = shared
    slope = Slope(problem)
    branches, u = branches_of(slope, catalogue), points_of(slope.joint.space, seed, MAIN, numbers)
    lines = follow_lines(branches, directions, u, numbers)
    return lines, jax.vmap(lambda *line: line_mass(None, directions, *line))(u, lines)


def summary_of(directions: Directions, lines: Line, masses: Array) -> LineEstimate:
    return summarised(directions, lines.mode, masses, lines.resolved, lines.evaluations.sum())


summarised = Kernel(summarise, UNOPTIMISED)
directions_of = Kernel(_directions)
follow_batch = ShardedKernel(follow)


def _live_trials(slope: Slope, catalogue: Catalogue, numbers: Array) -> Array:
    """The winners, moving with the section: grid circles as their grid does."""
    still = jax.lax.stop_gradient(slope.site)
    follow = jax.vmap(slope.shape.follow, (None, None, 0))
    trials = follow(still, slope.site, catalogue.vectors[numbers])[0]
    if slope.search.shape == "polyline":
        return trials
    grid = grid_of(slope.site, two_stages(slope.search).points).vectors
    on_grid = grid[jnp.minimum(numbers, len(grid) - 1)]
    return jnp.where(numbers[:, None] < len(grid), on_grid, trials)


def live_state(problem: Problem, catalogue: Catalogue | None, lines: Line) -> tuple[Branched, Line]:
    """A limit state, and lines whose branches are trials, that move with the problem."""
    slope = Slope(problem)
    trials = None if catalogue is None else _live_trials(slope, catalogue, lines.branch)
    return Branched(lambda u, trial: limit_state(slope, trial)(u)), lines._replace(branch=trials)


@partial(Kernel, options=UNOPTIMISED)
@jax.grad
def index_gradient(problem: Problem, rest: tuple, lines: Line) -> Array:
    catalogue, seed, directions = rest
    live, lines = live_state(problem, catalogue, lines)
    u = points_of(problem.random_space, seed, MAIN, jnp.arange(len(lines.mode)))
    masses_of = jax.vmap(partial(line_mass, live, directions))
    if len(u) % BATCH:
        return summary_of(directions, lines, masses_of(u, lines)).beta
    # Each line holds three realisations of every field, so many lines go a batch at a time.
    batches = jax.tree.map(lambda part: part.reshape(-1, BATCH, *part.shape[1:]), (u, lines))
    masses = jax.lax.map(jax.checkpoint(lambda batch: masses_of(*batch)), batches)
    return summary_of(directions, lines, masses.ravel()).beta
