"""Searching trial surfaces for any number of samples, a batch at a time on every device."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.outline import is_frictionless
from slopejax.numerics import Number, expect_shape, float_type
from slopejax.pytree import evolve, take
from slopejax.runtime.devices import (
    ShardedKernel,
    as_first_found,
    batches,
    concurrent_batches,
    everywhere,
    mesh,
)
from slopejax.sampling import batch_search
from slopejax.sampling.batch_search import Best, Catalogue, Plan
from slopejax.sampling.catalogue import catalogue_of, listed, plan_for
from slopejax.sampling.meshes import meshed
from slopejax.sampling.sizes import batch_size, batch_sizes, tile_size
from slopejax.search.critical import Found
from slopejax.study.problem import Problem
from slopejax.study.slope import Slope
from slopejax.uncertainty.clipping import outside_range
from slopejax.uncertainty.values import draw

Normals = Callable[[np.ndarray], Number]  # sample numbers to their u [samples, dimension]


class Searched(NamedTuple):
    best: Best
    clipped: Any  # [samples, variables]
    scores: Any  # for each trial, its least ratio to any sample's reference


@ShardedKernel
def _on_devices(shared: tuple, batch: tuple[Array, Best]) -> Searched:
    (problem, catalogue, plan), (u, best) = shared, batch
    expect_shape(u, len(best.factor), problem.random_space.dimension)
    slope = Slope(problem)
    drawn, scores = draw(slope.joint, u.T, clip=True), jnp.zeros(0)
    if problem.searches:
        best, scores = batch_search.search_batch(slope, catalogue, plan, drawn, best)
    else:
        best = best._replace(factor=batch_search.single_surface(slope, drawn, len(u)))
    return Searched(best, outside_range(slope.joint, u.T), scores[None])


def for_sampling(problem: Problem) -> Problem:
    return evolve(problem, frictionless=is_frictionless(problem.model))


def uses_pool(problem: Problem) -> bool:
    return problem.searches and problem.model.search.strategy == "auto"


def precompile_search(problem: Problem, catalogue: Catalogue, batch: int) -> None:
    """Start compiling the first search that a run will make, which is a pool's if it has one."""
    batch = batch_size(problem, None) if uses_pool(problem) else batch
    thorough = batch_search.must_be_thorough(problem)
    plan = plan_for(problem, catalogue.admissible, thorough=thorough)
    size = batch_sizes(batch, thorough)[-1 if uses_pool(problem) else 0]
    problem = meshed(problem).problem
    u = np.zeros((size, problem.random_space.dimension), float_type())
    start = batch_search.start_from(u[0, 0], size, np)
    _on_devices.precompile((problem, catalogue, plan), (u, start))


class Evaluator:
    """Holds a problem and its trial surfaces on the devices."""

    def __init__(self, problem: Problem, found: Found | None, guess: Number, batch: int) -> None:
        self.problem, self.batch = for_sampling(problem), batch
        self._guess = np.asarray(np.clip(guess, 0.5, 5.0), float_type())
        catalogue = catalogue_of(problem, found) if problem.searches and found is not None else None
        self.catalogue: Any = as_first_found(catalogue)
        self.meshed = meshed(self.problem)
        self._shared = everywhere((self.meshed.problem, self.catalogue))

    @property
    def admissible(self) -> np.ndarray:
        return self.catalogue.admissible

    def plan(self, main: np.ndarray, warm: np.ndarray | None = None, **options: Any) -> Plan:
        options["thorough"] = options.get("thorough") or batch_search.must_be_thorough(self.problem)
        return everywhere(plan_for(self.problem, main, warm, **options))

    def warmed(self, plan: Plan, warm: np.ndarray) -> Plan:
        """The same main trials, after other warm ones."""
        first, count = listed(warm & (not plan.thorough), len(plan.warm), np)
        counts = np.array([count, np.asarray(plan.counts)[1]], np.int32)
        return everywhere(evolve(plan, warm=first, counts=counts))

    def for_pools(self) -> "Evaluator":
        """With batches of the default size, since rounding varies with the size and breaks ties."""
        other = copy.copy(self)
        other.batch = batch_size(self.problem, None)
        return other

    @property
    def samples_at_once(self) -> int:
        return concurrent_batches() * self.batch_for(batch_search.must_be_thorough(self.problem))

    def batch_for(self, thorough: bool) -> int:
        return batch_sizes(self.batch, thorough)[0]

    def _fitting_batch(self, plan: Plan | None, samples: int) -> int:
        """The largest size, unless a smaller one would leave much less padding."""
        thorough = plan is not None and plan.thorough
        counts = np.ones(1, int) if plan is None else np.asarray(plan.counts)

        def pairs(size: int) -> int:
            tile = 1 if plan is None else tile_size(self.problem, thorough, size // mesh().size)
            return -(-samples // size) * size * int((-(-counts // tile)).sum()) * tile

        most, *fewer = batch_sizes(self.batch, thorough)
        return next((size for size in fewer if pairs(size) < 0.8 * pairs(most)), most)

    def search(
        self,
        plan: Plan | None,
        normals: Normals,
        numbers: np.ndarray,
        start: Best | None = None,
        *,
        scored: bool = False,
    ) -> Searched:
        """Search for any number of samples, carrying on from `start` if there is one."""
        start = batch_search.start_from(self._guess, len(numbers), np) if start is None else start
        size = self._fitting_batch(plan, len(numbers))
        rows, real = zip(*batches(np.arange(len(numbers)), size), strict=True)
        several = [(self.meshed.laid_out(normals(numbers[own])), take(start, own)) for own in rows]
        searched = _on_devices.each((*self._shared, plan), several)
        parts = [
            take((*one.best, one.clipped), slice(n)) for one, n in zip(searched, real, strict=True)
        ]
        *best, clipped = (np.concatenate(column) for column in zip(*parts, strict=True))
        scores = None
        if scored and plan is not None:
            scores = np.full(len(self.admissible), np.inf)
            count = np.asarray(plan.counts)[1]
            each = np.concatenate([one.scores[:, :count] for one in searched])
            scores[np.asarray(plan.main)[:count]] = each.min(axis=0)
        return Searched(Best(*best), clipped, scores)
