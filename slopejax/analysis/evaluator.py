"""F of each sample of a sampling run, by whichever search the model asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.catalogue import catalogue_of, plan_for
from slopejax.analysis.devices import Spread, batches, everywhere, mesh
from slopejax.analysis.problem import Problem, Slope
from slopejax.analysis.sweeping import (
    Best,
    Plan,
    must_be_thorough,
    single_surface,
    start_from,
    sweep,
)
from slopejax.model.uncertainty import draw, outside_range
from slopejax.numerics import Number, float_type
from slopejax.search.critical import Found
from slopejax.search.grid import two_stages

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


class Evaluator:
    """Holds a problem and its trial surfaces on the devices."""

    def __init__(self, problem: Problem, found: Found | None, guess: Number, batch: int) -> None:
        self.problem, self.batch = problem, batch
        self._guess = np.asarray(np.clip(guess, 0.5, 5.0), float_type())
        catalogue = catalogue_of(problem, found) if problem.searches else None
        self.catalogue = jax.device_get(catalogue)
        self._shared = everywhere((problem, catalogue))

    @property
    def admissible(self) -> np.ndarray:
        return self.catalogue.admissible

    def plan(self, main: np.ndarray, warm: np.ndarray | None = None, **options: Any) -> Plan:
        options["thorough"] = options.get("thorough") or must_be_thorough(self.problem)
        return everywhere(plan_for(self.problem, main, warm, **options))

    def batch_for(self, thorough: bool) -> int:
        return min(self.batch, mesh().size * 32) if thorough else self.batch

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
        parts, least = [], np.inf
        for rows, real in batches(
            np.arange(len(numbers)), self.batch_for(plan is not None and plan.thorough)
        ):
            own = Best(*(part[rows] for part in start))
            swept = _sweep_batch((*self._shared, plan), (normals(numbers[rows]), own))
            parts.append([part[:real] for part in (*swept.best, swept.clipped)])
            if scored:
                least = np.minimum(least, swept.scores.min(axis=0))
        *best, clipped = (np.concatenate(column) for column in zip(*parts, strict=True))
        scores = None
        if scored and plan is not None:
            scores = np.full(len(self.admissible), np.inf)
            np.minimum.at(scores, np.asarray(plan.order).ravel(), np.ravel(least))
        return Swept(Best(*best), clipped, scores)

    def direct(self) -> Callable[[Normals, np.ndarray], Swept]:
        """The search that needs no pool: a given surface, the whole grid, or its two stages."""
        if not self.problem.searches:
            return lambda *samples: self.sweep(None, *samples)
        whole = self.plan(self.admissible)
        if self.problem.model.search.strategy != "improved_entry_exit":
            return lambda *samples: self.sweep(whole, *samples)
        coarse = self.plan(self.admissible & two_stages(self.problem.model.search).is_coarse)

        def in_two_stages(normals: Normals, numbers: np.ndarray) -> Swept:
            best = self.sweep(coarse, normals, numbers).best
            centre = np.where(np.isfinite(best.factor), best.winner, -1).astype(np.int32)
            return self.sweep(whole, normals, numbers, best._replace(centre=centre))

        return in_two_stages
