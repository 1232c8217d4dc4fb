"""The `auto` search for sampling: a pool of the surfaces that win or nearly win, audited.

The pool is the top of a ranking, doubled until its F on other samples matches the whole grid's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slopejax.sampling.batch_search import Best, Plan
from slopejax.sampling.evaluator import Evaluator, Normals, Searched
from slopejax.sampling.lattice import lattice_of
from slopejax.sampling.ranking import PILOT_SAMPLES, THOROUGH_SAMPLES, Ranking, rank, unscreened
from slopejax.sampling.screening import screen_is_exact
from slopejax.sampling.sizes import narrow_tile
from slopejax.study.problem import recuts

_CLOSE = 2e-5  # mean excess of the wider pool: it loses under 0.1% of the failures
# Floors above these rule a trial out. Next to a limit, F can fall faster than the corners show.
_OUT_OF_REACH, _OUT_OF_REACH_AT_A_LIMIT = 1.02, 1.15
_LEADERS = 512  # trials that are solved on every audited sample
_LEAST_MARGIN = 3e-3
_THOROUGH_MARGIN = 0.04  # that audit solves only the leading trials, and may miss the tail


class Tolerance(NamedTuple):
    """How far above the whole grid's F a pool may be."""

    mean: float
    percentile: float  # the 99th

    def met_by(self, excess: np.ndarray) -> bool:
        return excess.mean() <= self.mean and np.percentile(excess, 99) <= self.percentile


# Half of what is promised, since the audit is itself a sample.
FOR_SAMPLES = Tolerance(mean=5e-4, percentile=6e-3)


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


def margin_of(pool: Pool) -> float:
    """Samples that are safe by less than this share of F deserve the wider pool."""
    narrowest = _THOROUGH_MARGIN if pool.plan.thorough else _LEAST_MARGIN
    return float(np.clip(1.25 * (pool.audit.max_excess or 0.0), narrowest, 0.05))


def is_near_failure(relative: np.ndarray, margin: float) -> np.ndarray:
    """Of F over the model factor."""
    return (relative >= 1) & ((relative < 1 + margin) | np.isinf(relative)) & (margin > 0)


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
    doubtful = evaluator.plan(unscreened(evaluator, screened.scores), thorough=True)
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


class _Standard(NamedTuple):
    """What pools are built from and compared with."""

    order: np.ndarray
    reference: Best  # the best known, for each audited sample
    screen_excess: float | None = None
    thorough: bool = False  # the screen failed its audit


def _leaders_solved(evaluator: Evaluator, order: np.ndarray, normals: Normals, best: Best) -> Best:
    """Improve on `best` by solving the top of a ranking, and whatever won any of these samples."""
    chosen = _mask(order, _LEADERS, len(evaluator.admissible))
    chosen[best.winner[np.isfinite(best.factor)]] = True
    plan = evaluator.plan(chosen, thorough=True)
    return evaluator.search(plan, normals, np.arange(len(best.factor)), best).best


def least_of_all(evaluator: Evaluator, warm: np.ndarray, normals: Normals) -> Searched:
    """The best of all trials for the audited samples, without screening those that are far behind.

    What is left out is judged by the lattice on these same samples, and owes nothing to the pilots.
    """
    numbers, lattice = np.arange(PILOT_SAMPLES), lattice_of(evaluator)
    tried = evaluator.admissible if lattice is None else lattice.trials
    found = evaluator.search(evaluator.plan(tried, warm), normals, numbers, scored=True)
    if lattice is None:
        return found
    best, (_, scores, is_enclosed) = found.best, lattice.estimates(found.scores)
    wanted = scores < np.where(is_enclosed, _OUT_OF_REACH, _OUT_OF_REACH_AT_A_LIMIT)
    # It ends only when every winner has had to beat its neighbours.
    while (wanted := (wanted | lattice.around(best.winner)) & ~tried).any():
        plan = evaluator.plan(wanted, np.zeros_like(wanted))
        best, _, own = evaluator.search(plan, normals, numbers, best, scored=True)
        scores, tried = np.where(wanted, own, scores), tried | wanted
    return found._replace(best=best, scores=scores)


def _standard(
    evaluator: Evaluator, ranking: Ranking, pilots: Normals, audited: Normals, tolerance: Tolerance
) -> _Standard:
    everything = evaluator.admissible
    order = ranking.order(everything)
    core = _mask(order, narrow_tile(evaluator.problem, False), len(everything))
    screened, _, scores = least_of_all(evaluator, core, audited)
    if screen_is_exact(evaluator.problem):
        return _Standard(order, screened)
    contenders = evaluator.plan(unscreened(evaluator, scores) | core, core)
    by_screen, solved = screen_excess(evaluator, contenders, audited)
    known = Best(
        *(np.append(few, rest[len(few) :]) for few, rest in zip(solved, screened, strict=True))
    )
    if recuts(evaluator.problem.model):  # the screen may then fail badly on a rare geometry
        known = _leaders_solved(evaluator, order, audited, known)
        by_screen = max(by_screen, float(_excess(screened, known).mean()))
    if by_screen <= 0.6 * tolerance.mean:
        return _Standard(order, screened, by_screen)
    # The screen's many pilots know of modes that the few thorough ones never meet.
    order = rank(evaluator, pilots, thorough=True).merged(ranking).order(everything)
    return _Standard(order, _leaders_solved(evaluator, order, audited, known), by_screen, True)


def audited_pool(
    evaluator: Evaluator, ranking: Ranking, pilots: Normals, audited: Normals, tolerance: Tolerance
) -> Pool:
    """The smallest pool that passes on the first samples of `audited`."""
    numbers, everything = np.arange(PILOT_SAMPLES), evaluator.admissible
    order, reference, by_screen, thorough = _standard(
        evaluator, ranking, pilots, audited, tolerance
    )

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
