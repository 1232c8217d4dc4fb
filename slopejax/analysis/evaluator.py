"""Sweeping trial surfaces for any number of samples, a batch at a time on every device."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.catalogue import catalogue_of, plan_for
from slopejax.analysis.devices import Spread, batch_size, batches, everywhere, mesh
from slopejax.analysis.problem import Problem, Slope
from slopejax.analysis.stability import found_ahead
from slopejax.analysis.sweeping import (
    Best,
    Catalogue,
    Plan,
    must_be_thorough,
    single_surface,
    start_from,
    sweep,
)
from slopejax.model.outline import is_frictionless
from slopejax.model.uncertainty import draw, outside_range
from slopejax.numerics import Number, float_type
from slopejax.pytree import evolve, take
from slopejax.search.critical import Found

Normals = Callable[[np.ndarray], Number]  # sample numbers to their u [samples, dimension]


class Swept(NamedTuple):
    best: Best
    clipped: Any  # [samples, variables]
    scores: Any  # for each trial, its least ratio to any sample's reference


@Spread
def _sweep_batch(shared: tuple, batch: tuple[Array, Best]) -> Swept:
    (problem, catalogue, plan), (u, best) = shared, batch
    slope = Slope(problem)
    drawn, scores = draw(slope.joint, u.T, clip=True), jnp.zeros(0)
    if problem.searches:
        best, scores = sweep(slope, catalogue, plan, drawn, best)
    else:
        best = best._replace(factor=single_surface(slope, drawn, len(u)))
    return Swept(best, outside_range(slope.joint, u.T), scores[None])


def _for_sweeps(problem: Problem) -> Problem:
    return evolve(problem, frictionless=is_frictionless(problem.model))


def _batch_for(batch: int, thorough: bool) -> int:
    return min(batch, mesh().size * 32) if thorough else batch


def shapes_ahead(problem: Problem) -> tuple[Problem, Catalogue]:
    """An evaluator's problem, and zeros shaped like its catalogue, which starts compiling.

    Later kernels can be traced with these in the meantime.
    """
    return _for_sweeps(problem), catalogue_of(problem, found_ahead(problem), ahead=True)


def sweeps_ahead(problem: Problem, catalogue: Catalogue, batch: int) -> None:
    assert problem.space is not None
    thorough = must_be_thorough(problem)
    plan = plan_for(problem, catalogue.admissible, thorough=thorough)
    u = np.zeros((_batch_for(batch, thorough), problem.space.dimension), float_type())
    _sweep_batch.ahead((problem, catalogue, plan), (u, start_from(u[0, 0], len(u), np)))


class Evaluator:
    """Holds a problem and its trial surfaces on the devices."""

    def __init__(self, problem: Problem, found: Found | None, guess: Number, batch: int) -> None:
        self.problem, self.batch = _for_sweeps(problem), batch
        self._guess = np.asarray(np.clip(guess, 0.5, 5.0), float_type())
        catalogue = catalogue_of(problem, found) if problem.searches and found is not None else None
        self.catalogue: Any = jax.device_get(catalogue)
        self._shared = everywhere((self.problem, catalogue))

    @property
    def admissible(self) -> np.ndarray:
        return self.catalogue.admissible

    def plan(self, main: np.ndarray, warm: np.ndarray | None = None, **options: Any) -> Plan:
        options["thorough"] = options.get("thorough") or must_be_thorough(self.problem)
        return everywhere(plan_for(self.problem, main, warm, **options))

    def for_pools(self) -> "Evaluator":
        """With batches of the default size, since rounding varies with the size and breaks ties."""
        assert self.problem.space is not None
        other = copy.copy(self)
        other.batch = batch_size(self.problem.space, None)
        return other

    def batch_for(self, thorough: bool) -> int:
        return _batch_for(self.batch, thorough)

    def sweep(
        self,
        plan: Plan | None,
        normals: Normals,
        numbers: np.ndarray,
        start: Best | None = None,
        *,
        scored: bool = False,
    ) -> Swept:
        """Sweep any number of samples, carrying on from `start` if there is one."""
        start = start_from(self._guess, len(numbers), np) if start is None else start
        size = self.batch_for(plan is not None and plan.thorough)
        rows, real = zip(*batches(np.arange(len(numbers)), size), strict=True)
        swept = _sweep_batch.each(
            (*self._shared, plan), [(normals(numbers[own]), take(start, own)) for own in rows]
        )
        parts = [
            take((*one.best, one.clipped), slice(n)) for one, n in zip(swept, real, strict=True)
        ]
        *best, clipped = (np.concatenate(column) for column in zip(*parts, strict=True))
        scores = None
        if scored and plan is not None:
            scores = np.full(len(self.admissible), np.inf)
            count = np.asarray(plan.counts)[1]
            scores[np.asarray(plan.main)[:count]] = np.concatenate(
                [one.scores[:, :count] for one in swept]
            ).min(axis=0)
        return Swept(Best(*best), clipped, scores)
