"""The surface with the least value of an objective, by each strategy."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.model.parts import Search
from slopejax.numerics import packed, select
from slopejax.search import circles, polylines
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.multistart import Start, evolved
from slopejax.search.refine import Objective, polish, scored
from slopejax.search.site import Site

_CHUNK = 256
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


def _on_grid(objective: Objective, site: Site, search: Search) -> Found:
    stages = two_stages(search)
    grid, size = grid_of(site, stages.points), 2 * math.prod(stages.points)

    def least(best: tuple, is_coarse: Array) -> tuple[tuple, None]:
        chosen = grid.admissible
        if search.strategy == "improved_entry_exit":
            chosen &= jnp.where(
                is_coarse, stages.is_coarse, stages.within(jnp.arange(size), best[0])
            )
        order = packed(chosen, _CHUNK)

        def chunk(number: Array, best: tuple) -> tuple:
            numbers = jax.lax.dynamic_slice(order, (number * _CHUNK,), (_CHUNK,))
            score = scored(objective, grid.vectors[numbers], numbers < size)
            winner = numbers[score.value.argmin()], score.value.min()
            winner = select(winner[1] < best[1], winner, best[:2])
            return *winner, jnp.minimum(best[2], score.unsolved.min())

        return jax.lax.fori_loop(0, -(-chosen.sum() // _CHUNK), chunk, best), None

    rounds = [True, False] if search.strategy == "improved_entry_exit" else [False]
    none = jnp.zeros((), int), jnp.array(jnp.inf, float), jnp.array(jnp.inf, float)
    (number, value, unsolved), _ = jax.lax.scan(least, none, jnp.array(rounds))
    return Found(grid.vectors[number[None]], value[None], number[None], unsolved)


def seed_points(search: Search) -> tuple[int, int, int]:
    return search.points or two_stages(search).coarse_points


def find(
    objective: Objective,
    site: Site,
    search: Search,
    *,
    smooth: Objective | None = None,
    effort: Any = 1.0,
    kept: Start | None = None,
) -> Found:
    """Not differentiable: see `envelope`.

    `smooth` is the objective where it has a gradient, to polish the best polyline at full `effort`.
    """
    if search.strategy != "auto":
        return _on_grid(objective, site, search)
    shape = shape_of(search)
    starts, unsolved = evolved(objective, site, shape, seed_points(search), effort, kept)
    found = Found(starts.best, starts.value, starts.family, unsolved)
    if shape is circles or smooth is None:
        return found
    k = found.best
    lead = found.trials[k], found.values[k], found.families[k]
    trial, value = polish(smooth, shape, site, *lead, jnp.where(effort < 1, 0, _POLISHING_STEPS))
    return found._replace(
        trials=found.trials.at[k].set(trial), values=found.values.at[k].set(value)
    )
