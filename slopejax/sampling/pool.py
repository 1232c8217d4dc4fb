"""The `auto` search for sampling: a pool of the surfaces that win or nearly win, audited.

Pilot samples rank every trial by how near it came to winning. The pool is the top of that ranking,
doubled until its F on other samples matches the whole grid's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slopejax.probability.streams import PILOT, seeded_normals
from slopejax.sampling.batch_search import Best, Plan
from slopejax.sampling.catalogue import grid_size
from slopejax.sampling.evaluator import Evaluator, Normals, Searched
from slopejax.sampling.screening import screen_is_exact
from slopejax.sampling.sizes import FEW, FEW_THOROUGH, narrow_tile

PILOT_SAMPLES, THOROUGH_SAMPLES = FEW, FEW_THOROUGH
_WIDEST = 3.0
_DOUBTFUL = 1.15  # an inexact screen is trusted to rule out only what it puts this far behind
_CLOSE = 2e-5  # mean excess of the wider pool: it loses under 0.1% of the failures
_THINNING = 3
_PLAUSIBLE = 20_000  # trials that a rough ranking passes on to a fine one


class Tolerance(NamedTuple):
    """How far above the whole grid's F a pool may be."""

    mean: float
    percentile: float  # the 99th

    def met_by(self, excess: np.ndarray) -> bool:
        return excess.mean() <= self.mean and np.percentile(excess, 99) <= self.percentile


@dataclass(frozen=True)
class Audit:
    """How a search for samples compared with the whole grid. Excesses are shares of F."""

    screen_excess: float | None = None  # left by an inexact screen
    samples: int | None = None
    grid_surfaces: int | None = None
    pool_surfaces: int | None = None
    wider_pool_surfaces: int | None = None
    mean_excess: float | None = None
    p99_excess: float | None = None
    max_excess: float | None = None
    margin: float | None = None  # Monte Carlo's samples this near to failure search the wider pool
    searched_again: int | None = None
    failures_missed: float | None = None


class Pool(NamedTuple):
    plan: Plan
    wider: Plan  # for the samples that deserve more
    audit: Audit


class Ranking(NamedTuple):
    scores: np.ndarray
    winners: np.ndarray

    def merged(self, other: "Ranking") -> "Ranking":
        scores = np.minimum(self.scores, other.scores)
        return Ranking(scores, np.append(self.winners, other.winners))

    def order(self, admissible: np.ndarray) -> np.ndarray:
        """Trial numbers: winners by how often they won, then the rest by how near they came.

        Chance has a part in that, or the winners' near copies would fill the pool.
        """
        numbers = np.flatnonzero(admissible)
        wins = np.bincount(self.winners, minlength=len(self.scores))[numbers]
        behind = np.maximum(self.scores[numbers] - 1, 0) + 0.01
        chance = 1 - np.random.default_rng(0).random(len(numbers))
        return numbers[np.argsort(np.where(wins > 0, -wins, behind * chance**0.25), kind="stable")]


def pilot_normals(seed: int, labels: np.ndarray, *, widened: float) -> Normals:
    """Pilot samples. A share of them are spread wider, to bring out modes that seldom govern."""
    spreads = np.interp(np.arange(PILOT_SAMPLES) / PILOT_SAMPLES, [1 - widened, 1], [1, _WIDEST])
    numbers = np.arange(PILOT_SAMPLES, dtype=np.uint32)
    normals = seeded_normals(np.uint32(seed), PILOT, numbers, labels)
    return (np.asarray(normals) * spreads[:, None].astype(normals.dtype)).__getitem__


def _rough_search(
    evaluator: Evaluator, normals: Normals, numbers: np.ndarray, thin: bool
) -> Searched:
    """With `thin`, only some of the grid's circles are screened; the rest score as a neighbour."""
    tried = evaluator.admissible.copy()
    grid = np.flatnonzero(tried[: grid_size(evaluator.problem.model.search)])
    skipped = np.flatnonzero(np.arange(len(grid)) % _THINNING) if thin else np.zeros(0, int)
    tried[grid[skipped]] = False
    # Scores are ratios to a first best. Where that is poor, one sample's trials crowd out the rest.
    sparse = evaluator.plan(tried & (np.cumsum(tried) % 5 == 1), rounds=1)
    first = evaluator.search(sparse, normals, numbers).best
    plan = evaluator.plan(tried, np.zeros_like(tried), rounds=1)
    rough = evaluator.search(plan, normals, numbers, first, scored=True)
    before = skipped - skipped % _THINNING
    neighbours = grid[before], grid[np.minimum(before + _THINNING, len(grid) - 1)]
    rough.scores[grid[skipped]] = np.minimum(*(rough.scores[side] for side in neighbours))
    return rough


def rank(evaluator: Evaluator, normals: Normals, *, thorough: bool = False) -> Ranking:
    numbers = np.arange(THOROUGH_SAMPLES if thorough else PILOT_SAMPLES)
    thin = not thorough and evaluator.admissible.sum() > 2 * _PLAUSIBLE
    rough = _rough_search(evaluator, normals, numbers, thin)
    if thorough:
        near = _unscreened(evaluator, rough.scores)
    else:
        last = min(_PLAUSIBLE, len(rough.scores) - 1)
        near = evaluator.admissible & (rough.scores <= np.partition(rough.scores, last)[last])
    plan = evaluator.plan(near, np.zeros_like(near), thorough=thorough, rounds=1)
    start = rough.best._replace(reference=rough.best.factor) if thorough else rough.best
    fine = evaluator.search(plan, normals, numbers, start, scored=True)
    return Ranking(np.where(near, fine.scores, rough.scores + thorough), fine.best.winner)


def _unscreened(evaluator: Evaluator, scores: np.ndarray) -> np.ndarray:
    """Trials that an inexact screen cannot be trusted to rule out."""
    scale = evaluator.catalogue.scale
    return evaluator.admissible & ((scores < _DOUBTFUL) | (scale is not None and scale == 0))


def _excess(found: Best, reference: Best) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        excess = (found.factor - reference.factor) / np.maximum(reference.factor, 0.1)
    return np.clip(np.nan_to_num(excess, nan=0.0), 0.0, 1.0)


def screen_excess(evaluator: Evaluator, plan: Plan, normals: Normals) -> tuple[float, Best]:
    """How high an inexact screen leaves F on a few samples, and their true best.

    Every trial that the screen cannot rule out is solved.
    """
    few = np.arange(THOROUGH_SAMPLES)
    screened = evaluator.search(plan, normals, few, scored=True)
    doubtful = evaluator.plan(_unscreened(evaluator, screened.scores), thorough=True)
    solved = evaluator.search(doubtful, normals, few, screened.best).best
    return float(_excess(screened.best, solved).mean()), solved


def _mask(order: np.ndarray, count: int, size: int) -> np.ndarray:
    return np.bincount(order[:count], minlength=size) > 0


def pools(
    evaluator: Evaluator, order: np.ndarray, thorough: bool = False
) -> Iterator[tuple[int, Plan]]:
    """Ever larger pools with their sizes, ending with the whole grid."""
    size = len(evaluator.admissible)
    count = narrow_tile(evaluator.problem, thorough) * (4 if thorough else 1)
    core = _mask(order, count, size)
    while count < len(order):
        yield count, evaluator.plan(_mask(order, count, size), core, thorough=thorough, rounds=1)
        count *= 2
    yield len(order), evaluator.plan(evaluator.admissible, core, thorough=thorough)


def audited_pool(
    evaluator: Evaluator, ranking: Ranking, pilots: Normals, audited: Normals, tolerance: Tolerance
) -> Pool:
    """The smallest pool that passes on the first samples of `audited`."""
    numbers, everything, thorough = np.arange(PILOT_SAMPLES), evaluator.admissible, False
    order = ranking.order(everything)
    core = _mask(order, narrow_tile(evaluator.problem, False), len(everything))
    whole = evaluator.plan(everything, core)
    reference, _, scores = evaluator.search(whole, audited, numbers, scored=True)
    by_screen = None
    if not screen_is_exact(evaluator.problem):
        contenders = evaluator.plan(_unscreened(evaluator, scores) | core, core)
        by_screen, solved = screen_excess(evaluator, contenders, audited)
        if thorough := by_screen > 0.6 * tolerance.mean:
            numbers, reference = numbers[:THOROUGH_SAMPLES], solved
            order = rank(evaluator, pilots, thorough=True).order(everything)

    def excesses() -> Iterator[tuple[int, Plan, np.ndarray]]:
        for size, plan in pools(evaluator, order, thorough):
            is_whole = size == everything.sum()
            found = reference if is_whole else evaluator.search(plan, audited, numbers).best
            yield size, plan, _excess(found, reference)

    larger = excesses()  # the last, the whole grid, always passes
    size, plan, excess = next(pool for pool in larger if tolerance.met_by(pool[2]))
    wider_size, wider = size, plan
    for wider_size, wider, left in larger:  # noqa: B007
        if wider_size >= 8 * size and left.mean() <= _CLOSE:
            break
    sizes = len(numbers), int(everything.sum()), size, wider_size
    spread = excess.mean(), float(np.percentile(excess, 99)), excess.max()
    return Pool(plan, wider, Audit(by_screen, *sizes, *spread))
