"""The `auto` search for sampling: a pool of the surfaces that win or nearly win, audited.

Pilot samples rank every trial by how near it came to winning. The pool is the top of that ranking,
doubled until its F on other samples matches the whole grid's.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from slopejax.analysis.evaluator import Evaluator, Normals
from slopejax.analysis.problem import recuts
from slopejax.analysis.sweeping import Best, Plan, must_be_thorough, screen_is_exact, tile_size

PILOT_SAMPLES = 512
_PLAUSIBLE = 1.06  # trials that never came this near a rough best are not ranked more finely


class Tolerance(NamedTuple):
    """How far above the whole grid's F a pool may be."""

    mean: float
    percentile: float  # the 99th

    def met_by(self, excess: np.ndarray, share: float = 1.0) -> bool:
        return (
            excess.mean() <= share * self.mean
            and np.percentile(excess, 99) <= share * self.percentile
        )


class Pool(NamedTuple):
    plan: Plan
    wider: Plan  # for the samples that deserve more
    audit: dict[str, Any]


class Ranking(NamedTuple):
    scores: np.ndarray
    winners: np.ndarray

    def merged(self, other: "Ranking") -> "Ranking":
        return Ranking(
            np.minimum(self.scores, other.scores), np.append(self.winners, other.winners)
        )

    def order(self, admissible: np.ndarray) -> np.ndarray:
        """Trial numbers: winners by how often they won, then the rest by how near they came."""
        wins = np.bincount(self.winners, minlength=len(self.scores))
        order = np.lexsort((np.where(wins > 0, 0.0, self.scores), -wins))
        return order[admissible[order]]


def audit_size(evaluator: Evaluator) -> int:
    """Fewer samples where the reference has to solve, or even slice, every surface."""
    problem = evaluator.problem
    if screen_is_exact(problem) and not must_be_thorough(problem):
        return 512
    return 32 if recuts(problem.model) else 128


def rank(evaluator: Evaluator, normals: Normals, count: int, *, thorough: bool = False) -> Ranking:
    numbers, everything = np.arange(count), evaluator.admissible
    plan = evaluator.plan(everything, thorough=thorough, rounds=1)
    rough = evaluator.sweep(plan, normals, numbers, scored=True)
    # A thorough sweep has no warm-up, so its first scores are against the guess and mean little.
    near = everything if plan.thorough else rough.scores < _PLAUSIBLE
    plan = evaluator.plan(near, np.zeros_like(near), thorough=thorough, rounds=1)
    fine = evaluator.sweep(plan, normals, numbers, rough.best, scored=True)
    return Ranking(np.where(near, fine.scores, rough.scores), fine.best.winner)


def _excess(found: Best, reference: Best) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        excess = (found.factor - reference.factor) / np.maximum(reference.factor, 0.1)
    return np.clip(np.nan_to_num(excess, nan=0.0), 0.0, 1.0)


def _mask(order: np.ndarray, count: int, size: int) -> np.ndarray:
    return np.bincount(order[:count], minlength=size) > 0


def pools(
    evaluator: Evaluator, ranking: Ranking, thorough: bool
) -> Iterator[tuple[int, Plan, Plan]]:
    """Ever larger pools, ending with the whole grid: size, plan, and the plan for a closer look."""
    everything = evaluator.admissible
    order, size = ranking.order(everything), len(everything)
    count = tile_size(evaluator.problem, thorough)
    core = _mask(order, count, size)
    while True:
        members = _mask(order, count, size)
        wider = _mask(order, 8 * count, size) if thorough else everything
        yield (
            min(count, len(order)),
            evaluator.plan(
                members, core, thorough=thorough, rounds=None if count >= len(order) else 1
            ),
            evaluator.plan(wider, members, thorough=thorough),
        )
        if count >= len(order):
            return
        count *= 2


def audited_pool(
    evaluator: Evaluator, ranking: Ranking, pilots: Normals, audited: Normals, tolerance: Tolerance
) -> Pool:
    """The smallest pool that passes on the first samples of `audited`."""
    numbers, everything = np.arange(audit_size(evaluator)), evaluator.admissible
    thorough = must_be_thorough(evaluator.problem)
    _, _, whole = next(pools(evaluator, ranking, False))
    reference = evaluator.sweep(whole, audited, numbers).best
    if not screen_is_exact(evaluator.problem) and not thorough:
        screened = reference
        reference = evaluator.sweep(
            evaluator.plan(everything, thorough=True), audited, numbers
        ).best
        if thorough := not tolerance.met_by(_excess(screened, reference), share=0.7):
            ranking = rank(evaluator, pilots, len(numbers), thorough=True).merged(
                ranking._replace(scores=np.full_like(ranking.scores, np.inf))
            )
    for attempt, (size, plan, wider) in enumerate(pools(evaluator, ranking, thorough), 1):  # noqa: B007
        excess = _excess(evaluator.sweep(plan, audited, numbers).best, reference)
        if tolerance.met_by(excess):
            break
    audit = {
        "samples": len(numbers),
        "grid_surfaces": int(everything.sum()),
        "pool_surfaces": size,
        "attempts": attempt,
        "mean_excess": excess.mean(),
        "p99_excess": np.percentile(excess, 99),
        "max_excess": excess.max(),
        "passed": bool(tolerance.met_by(excess)),
    }
    return Pool(plan, wider, audit)
