"""The surface with the least value of an objective, by each strategy."""

import math
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.model.parts import Search
from slopejax.numerics import norm, select
from slopejax.pytree import take
from slopejax.search import circles, polylines
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.refine import (
    Objective,
    Population,
    advanced,
    fixed_noise,
    founded,
    offspring,
    polish,
    scored,
)
from slopejax.search.site import Site

_CHUNK = 256
_SEEDING, _EVOLVING, _CLOSING = range(3)


class Found(NamedTuple):
    """The best trial of each start."""

    trials: Array
    values: Array
    families: Array  # for a grid strategy, the trial's number instead
    unsolved: Array  # the least rough value of the surfaces that had no solution
    details: Any

    @property
    def best(self) -> Array:
        return self.values.argmin()


def shape_of(search: Search) -> ModuleType:
    return polylines if search.shape == "polyline" else circles


def packed(chosen: Array, padding: int = 0) -> Array:
    """The numbers of the chosen entries, then an out-of-range number in all the places left."""
    size = len(chosen)
    places = jnp.where(chosen, jnp.cumsum(chosen) - 1, size + padding)
    return jnp.full(size + padding, size).at[places].set(jnp.arange(size), mode="drop")


def _on_grid(objective: Objective, site: Site, search: Search, detailed: bool) -> Found:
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
    trials = grid.vectors[number[None]]
    details = scored(objective, trials, jnp.ones(1, bool), True).detail if detailed else None
    return Found(trials, value[None], number[None], unsolved, details)


def _starts(ends: Array, values: Array, families: Array, count: int) -> Array:
    """Good trials that differ: in turn the best that is far from the others, and a new family's."""

    def pick(state: tuple, by_family: Array) -> tuple[tuple, Array]:
        apart, unseen = state
        pool = jnp.where(by_family & jnp.isfinite(unseen.min()), unseen, apart)
        best = jnp.argmin(jnp.where(jnp.isfinite(pool.min()), pool, values))
        near = norm(ends - ends[best][None]) < 0.3 * abs(ends[best, 1] - ends[best, 0])
        apart = jnp.where(near, jnp.inf, apart)
        return (apart, jnp.where(families == families[best], jnp.inf, unseen)), best

    return jax.lax.scan(pick, (values, values), jnp.arange(count) % 2 == 1)[1]


def _refined(objective: Objective, site: Site, search: Search, blank_detail: Any) -> Found:
    """Score the seeds, evolve the best few, and take a last look at each winner.

    All three phases pass through one loop body, so that the objective is compiled once.
    """
    shape, section = shape_of(search), site.section
    seeds, families = shape.seeds(site, search.points or two_stages(search).coarse_points)
    is_plain = section.boundaries is None and len(section.ground) <= 4 and not len(site.load_edges)
    starts, (size, dimension) = 4 if is_plain else 10, seeds.vectors.shape
    lanes, noise = starts * shape.POPULATION, jnp.asarray(fixed_noise(shape, dimension))
    order = packed(seeds.admissible, lanes)

    def step(phase: Array, number: Array, state: tuple) -> tuple:
        vectors, values, populations, unsolved, _ = state
        numbers = jax.lax.dynamic_slice(order, (number * lanes,), (lanes,))
        numbers = jnp.where(phase == _SEEDING, numbers, size)
        bred = jax.vmap(offspring, (0, None))(populations, noise[number]).reshape(lanes, -1)
        own = jax.tree.map(lambda part: jnp.repeat(part, shape.POPULATION, axis=0), populations)
        trials, usable, marks = jax.vmap(shape.project, (None, 0, 0, 0))(
            site,
            jnp.where(
                phase == _SEEDING, vectors[numbers], jnp.where(phase == _EVOLVING, bred, own.best)
            ),
            jnp.where(phase == _SEEDING, families[numbers], own.family),
            (own.centre, jnp.where(phase == _EVOLVING, own.marks, jnp.inf)),
        )
        score = scored(objective, trials, usable, phase == _CLOSING)
        by_start = (
            part.reshape(starts, shape.POPULATION, *part.shape[1:])
            for part in (trials, marks, score.value)
        )
        return (
            vectors.at[numbers].set(trials, mode="drop"),
            values.at[numbers].set(score.value, mode="drop"),
            jax.vmap(partial(advanced, shape))(populations, *by_start),
            jnp.minimum(unsolved, score.unsolved.min()),
            jax.tree.map(lambda part: part[:: shape.POPULATION], score.detail),
        )

    def founders(vectors: Array, values: Array, chosen: Array) -> Population:
        return jax.vmap(partial(founded, shape))(
            vectors[chosen], values[chosen], families[chosen], no_marks
        )

    def polished(populations: Population) -> Population:
        k = populations.value.argmin()
        lead = take(populations, k)
        trial, value = polish(objective, shape, site, lead.best, lead.value, lead.family)
        return populations._replace(
            best=populations.best.at[k].set(trial), value=populations.value.at[k].set(value)
        )

    def run_phase(phase: Array, state: tuple) -> tuple:
        steps = jnp.array([-(-seeds.admissible.sum() // lanes), shape.GENERATIONS, 1])[phase]
        vectors, values, populations, *rest = jax.lax.fori_loop(
            0, steps, partial(step, phase), state
        )
        first = founders(vectors, values, _starts(vectors[:, :2], values, families, starts))
        populations = select(phase == _SEEDING, first, populations)
        if shape is polylines:
            populations = jax.lax.cond(phase == _EVOLVING, polished, lambda same: same, populations)
        return vectors, values, populations, *rest

    (mark_count,) = jax.eval_shape(shape.marks_of, site, seeds.vectors[0]).shape
    no_marks = jnp.full((starts, mark_count), jnp.inf, float)
    unscored, zero = jnp.full(size, jnp.inf, float), jnp.zeros((starts, dimension))
    nobody = Population(
        zero, no_marks, zero, zero[..., None] * zero[:, None], zero, zero[:, 0], families[:starts]
    )
    details = jax.tree.map(lambda leaf: jnp.stack([leaf] * starts), blank_detail)
    state = seeds.vectors, unscored, nobody, unscored[0], details
    _, _, populations, unsolved, details = jax.lax.fori_loop(0, 3, run_phase, state)
    return Found(populations.best, populations.value, populations.family, unsolved, details)


def find(objective: Objective, site: Site, search: Search, blank_detail: Any = None) -> Found:
    """Not differentiable: see `envelope`. `blank_detail` is shaped like a score's detail."""
    if search.strategy == "auto":
        return _refined(objective, site, search, blank_detail)
    return _on_grid(objective, site, search, blank_detail is not None)
