"""The surface with the least value of an objective, by each strategy."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.model.parts import Counts, Search
from slopejax.numerics import packed, select
from slopejax.search import circles, polylines
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.multistart import Start, evolved
from slopejax.search.refine import Objective, polish, scored
from slopejax.search.site import Site
from slopejax.search.tried import Tried

_CHUNK = 256
_KEPT = 1024  # of a grid's trials, for a picture
_POLISHING_STEPS = 40


class Found(NamedTuple):
    """The best trial of each start."""

    trials: Array
    values: Array
    families: Array  # for a grid strategy, the trial's number instead
    unsolved: Array  # the least rough value of the surfaces that had no solution

    @property
    def best(self) -> Array:
        return self.values.argmin()


def shape_of(search: Search) -> ModuleType:
    return polylines if search.shape == "polyline" else circles


class _Winner(NamedTuple):
    number: Array
    value: Array
    unsolved: Array
    of_chunks: tuple[Array, Array]  # the numbers and the values of the best few of each


def _least_among(objective: Objective, trials: Array, chosen: Array, best: _Winner) -> _Winner:
    order = packed(chosen, _CHUNK)

    def chunk(step: Array, best: _Winner) -> _Winner:
        numbers = jax.lax.dynamic_slice(order, (step * _CHUNK,), (_CHUNK,))
        score = scored(objective, trials[numbers], numbers < len(trials))
        own = numbers[score.value.argmin()], score.value.min()
        negated, rows = jax.lax.top_k(-score.value, best.of_chunks[0].shape[1])
        few = numbers[rows], -negated
        of_chunks = jax.tree.map(lambda each, new: each.at[step].set(new), best.of_chunks, few)
        leader = select(own[1] < best.value, own, (best.number, best.value))
        return _Winner(*leader, jnp.minimum(best.unsolved, score.unsolved.min()), of_chunks)

    return jax.lax.fori_loop(0, -(-chosen.sum() // _CHUNK), chunk, best)


def _on_grid(objective: Objective, site: Site, search: Search) -> tuple[Found, Tried]:
    stages, is_improved = two_stages(search), search.strategy == "improved_entry_exit"
    grid = grid_of(site, stages.points)

    def stage(best: _Winner, is_coarse: Array) -> tuple[_Winner, None]:
        chosen = grid.admissible
        if is_improved:
            window = stages.within(jnp.arange(stages.circles), best.number)
            chosen &= jnp.where(is_coarse, stages.is_coarse, window)
        return _least_among(objective, grid.vectors, chosen, best), None

    chunks = stages.circles // _CHUNK + 1
    shape = chunks, min(_KEPT // chunks + 1, _CHUNK)
    numbers, values = jnp.zeros(shape, int), jnp.full(shape, jnp.inf, float)
    none = _Winner(numbers[0, 0], values[0, 0], values[0, 0], (numbers, values))
    best, _ = jax.lax.scan(stage, none, jnp.array([True, False] if is_improved else [False]))
    number, (numbers, values) = best.number[None], best.of_chunks
    found = Found(grid.vectors[number], best.value[None], number, best.unsolved)
    return found, Tried(grid.vectors[numbers.ravel()], values.ravel())


def seed_points(search: Search) -> Counts:
    return search.points or two_stages(search).coarse_points


def searched(
    objective: Objective, site: Site, search: Search, effort: Any = 1.0, kept: Start | None = None
) -> tuple[Found, Tried]:
    """What `find` gives; with the seeds, or the best of each part of a grid."""
    if search.strategy != "auto":
        return _on_grid(objective, site, search)
    shape, points = shape_of(search), seed_points(search)
    starts, unsolved, seeds = evolved(objective, site, shape, points, effort, kept)
    return Found(starts.best, starts.value, starts.family, unsolved), seeds


def find(
    objective: Objective, site: Site, search: Search, effort: Any = 1.0, kept: Start | None = None
) -> Found:
    """Not differentiable: see `envelope`."""
    return searched(objective, site, search, effort, kept)[0]


def takes_polish(search: Search) -> bool:
    return search.strategy == "auto" and search.shape == "polyline"


def polished(objective: Objective, site: Site, found: Found) -> Found:
    k = found.best
    lead = found.trials[k], found.values[k], found.families[k]
    trial, value = polish(objective, polylines, site, *lead, _POLISHING_STEPS)
    return found._replace(
        trials=found.trials.at[k].set(trial), values=found.values.at[k].set(value)
    )
