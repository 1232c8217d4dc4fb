"""The `auto` search: score many seeds, then evolve several that differ."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.parts import Counts
from slopejax.numerics import norm, packed, select
from slopejax.pytree import take
from slopejax.search import refine
from slopejax.search.grid import Trials
from slopejax.search.refine import Objective, Population
from slopejax.search.site import Site
from slopejax.search.tried import Tried

_AT_ONCE = 4  # populations that take a step together
_THINNING = 4
_LONG_STEPS = 8  # generations
FEWEST_POINTS = 6  # that a run pads its ground to


class Start(NamedTuple):
    """A trial to evolve whatever the seeds show, if it is `usable`."""

    trial: Array
    family: Array
    usable: Array


class _Progress(NamedTuple):
    seeds: Array  # projected, once scored
    values: Array
    populations: Population
    unsolved: Array
    steps: Array


def is_plain(site: Site) -> bool | Array:
    """One soil under one face, which has few ways to fail. Padding does not count as points."""
    section = site.section
    if (
        section.boundaries is not None
        or section.elements is not None
        or len(site.load_edges)
        or len(section.ground) > FEWEST_POINTS
    ):
        return False
    return len(section.ground) <= 4 or (section.ground[3:-1] == section.ground[-1:]).all()


def _distinct_seeds(ends: Array, values: Array, families: Array, count: int) -> Array:
    """Good seeds that differ: in turn the best that is far from the others, and a new family's."""

    def pick(state: tuple, by_family: Array) -> tuple[tuple, Array]:
        apart, unseen = state
        pool = jnp.where(by_family & jnp.isfinite(unseen.min()), unseen, apart)
        best = jnp.argmin(jnp.where(jnp.isfinite(pool.min()), pool, values))
        near = norm(ends - ends[best][None]) < 0.3 * abs(ends[best, 1] - ends[best, 0])
        apart = jnp.where(near, jnp.inf, apart)
        return (apart, jnp.where(families == families[best], jnp.inf, unseen)), best

    return jax.lax.scan(pick, (values, values), jnp.arange(count) % 2 == 1)[1]


def _still_evolving(populations: Population, generations: Array) -> Array:
    """Starts drop out once settled, or far behind, or where a better one already is."""
    value, ends = populations.value, populations.best[:, :2]
    progress = populations.age / jnp.maximum(generations, 1).astype(value.dtype)
    order = jnp.arange(len(value))
    is_earlier_tie = (value[None] == value[:, None]) & (order[None] < order[:, None])
    ahead = (value[None] < value[:, None]) | is_earlier_tie
    behind = (value - value.min()) / jnp.maximum(abs(value.min()), 0.5)
    near = norm(ends[None] - ends[:, None]) < 0.05 * abs(ends[:, 1:] - ends[:, :1])
    is_copy = (ahead & near & (value[:, None] < 1.01 * value[None])).any(axis=1)
    has_hope = (ahead.sum(axis=1, dtype=float) < _AT_ONCE) | (
        ~is_copy & (behind < 0.4 * (1 - progress) ** 3)
    )
    has_hope |= order == len(value) - 1  # the place of a kept start
    goes_on = (progress < 0.25) | (has_hope & ~populations.settled)
    return goes_on & (populations.age < generations) & jnp.isfinite(value)


def _retired(populations: Population, which: Array) -> Population:
    """These find nothing, and are too old ever to get a turn."""
    value, age = jnp.where(which, jnp.inf, populations.value), jnp.where(which, 10**6, 0)
    return populations._replace(value=value, age=age)


class _Evolution:
    """Seeds and offspring pass through one step, so that the objective is compiled once."""

    def __init__(
        self, objective: Objective, site: Site, shape: ModuleType, seeds: Trials, families: Array
    ) -> None:
        self.objective, self.site, self.shape, self.families = objective, site, shape, families
        self.lanes = _AT_ONCE * shape.POPULATION
        self.queue = packed(seeds.admissible, self.lanes)
        self.seeding_steps = -(-seeds.admissible.sum() // self.lanes)
        self.noise = jnp.asarray(refine.fixed_noise(shape, seeds.vectors.shape[1]))
        (self.mark_count,) = jax.eval_shape(shape.marks_of, site, seeds.vectors[0]).shape

    def founders(self, state: _Progress, chosen: Array) -> Population:
        no_marks = jnp.full((len(chosen), self.mark_count), jnp.inf, float)
        return jax.vmap(partial(refine.founded, self.shape))(
            state.seeds[chosen], state.values[chosen], self.families[chosen], no_marks
        )

    def step(self, is_seeding: Array, generations: Array, state: _Progress) -> _Progress:
        """Score the next seeds, or a generation of the youngest populations still evolving."""
        shape, everyone = self.shape, state.populations
        numbers = jax.lax.dynamic_slice(self.queue, (state.steps * self.lanes,), (self.lanes,))
        numbers = jnp.where(is_seeding, numbers, len(state.seeds))
        turn, parents = None, everyone
        if len(everyone.age) > _AT_ONCE:
            idle = ~_still_evolving(everyone, generations)
            turn = jax.lax.top_k(-(everyone.age + idle * 1e4).astype(np.float32), _AT_ONCE)[1]
            parents = take(everyone, turn)
        noise = self.noise[parents.age % len(self.noise)]
        bred = jax.vmap(refine.offspring)(parents, noise).reshape(self.lanes, -1)
        own = jax.tree.map(lambda part: jnp.repeat(part, shape.POPULATION, axis=0), parents)
        family = jnp.where(np.arange(self.lanes) % shape.GUIDED_EVERY == 0, own.family, -1)
        trials, usable, marks = jax.vmap(shape.project, (None, 0, 0, 0))(
            self.site,
            jnp.where(is_seeding, state.seeds[numbers], bred),
            jnp.where(is_seeding, self.families[numbers], family),
            (own.centre, jnp.where(is_seeding, jnp.inf, own.marks)),
        )
        score = refine.scored(self.objective, trials, usable)
        values = score.value
        if self.site.section.elements is not None:  # early steps are too long to creep
            is_late = ~is_seeding & (parents.age.max() >= _LONG_STEPS)
            off_the_brinks = jax.vmap(partial(refine.off_the_brinks, shape, self.site))
            values = jax.lax.cond(is_late, off_the_brinks, lambda _, same: same, trials, values)
        broods = (
            part.reshape(_AT_ONCE, shape.POPULATION, *part.shape[1:])
            for part in (trials, marks, values)
        )
        advance = jax.vmap(partial(refine.advanced, shape))
        children = jax.lax.cond(is_seeding, lambda same, *_: same, advance, parents, *broods)
        if turn is not None:
            children = jax.tree.map(lambda old, new: old.at[turn].set(new), everyone, children)
        return _Progress(
            state.seeds.at[numbers].set(trials, mode="drop"),
            state.values.at[numbers].set(score.value, mode="drop"),
            children,
            jnp.minimum(state.unsolved, score.unsolved.min()),
            state.steps + 1,
        )


def evolved(
    objective: Objective,
    site: Site,
    shape: ModuleType,
    points: Counts,
    effort: Any = 1.0,
    kept: Start | None = None,
) -> tuple[Population, Array, Tried]:
    """The populations after `effort` of their generations; the least unsolved value; the seeds.

    Short of full effort, most of the seeds that only fill the grid are left out too.
    """
    seeds, families = shape.seeds(site, points)
    is_spared = (families > 0) | (jnp.cumsum(seeds.admissible) % _THINNING == 0)
    seeds = seeds._replace(admissible=seeds.admissible & (is_spared | (effort >= 1)))
    if kept is not None:
        vectors = jnp.vstack([seeds.vectors, kept.trial])
        seeds = Trials(vectors, jnp.append(seeds.admissible, kept.usable))
        families = jnp.append(families, kept.family)
    evolution = _Evolution(objective, site, shape, seeds, families)
    plain = is_plain(site)
    count = _AT_ONCE if plain is True else 3 * _AT_ONCE
    generations = jnp.asarray(effort * shape.GENERATIONS).astype(int)

    def phase(state: _Progress, is_seeding: Array) -> tuple[_Progress, None]:
        def unfinished(state: _Progress) -> Array:
            evolving = _still_evolving(state.populations, generations).any()
            return jnp.where(is_seeding, state.steps < evolution.seeding_steps, evolving)

        step = partial(evolution.step, is_seeding, generations)
        state = jax.lax.while_loop(unfinished, step, state)
        chosen = _distinct_seeds(state.seeds[:, :2], state.values, families, count)
        if kept is not None:
            is_sound = jnp.isfinite(state.values[-1])
            chosen = chosen.at[-1].set(jnp.where(is_sound, len(families) - 1, chosen[-1]))
        first = evolution.founders(state, chosen)
        if not isinstance(plain, bool):
            spare = np.arange(count) >= _AT_ONCE
            spare[-1] = kept is None
            first = _retired(first, plain & spare)
        return state._replace(populations=select(is_seeding, first, state.populations)), None

    unscored = jnp.full(len(families), jnp.inf, float)
    state = _Progress(seeds.vectors, unscored, None, unscored[0], jnp.zeros((), int))  # type: ignore[arg-type]
    shapes = jax.eval_shape(evolution.founders, state, np.arange(count))
    state = state._replace(populations=jax.tree.map(jnp.zeros_like, shapes))
    state, _ = jax.lax.scan(phase, state, jnp.array([True, False]))
    return state.populations, state.unsolved, Tried(state.seeds, state.values)
