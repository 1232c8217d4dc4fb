"""Monte Carlo's samples of one state of the slope, as they come in."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from slopejax.numerics import float_type
from slopejax.probability import streams
from slopejax.runs.shared.job import Job, State
from slopejax.runtime.devices import batches
from slopejax.sampling.direct import direct_search
from slopejax.sampling.evaluator import Evaluator, Normals, uses_pool
from slopejax.sampling.pool import (
    FOR_SAMPLES,
    Audit,
    Pool,
    audited_pool,
    is_near_failure,
    margin_of,
)
from slopejax.sampling.ranking import pilot_normals, rank
from slopejax.sampling.records import fixed_requirement, required_factors
from slopejax.study.problem import Problem
from slopejax.study.study import sample_count

_NORMALS_AT_ONCE = 2**22


def plain_normals(job: Job) -> Normals:
    """The plain variables' columns of the samples' u."""
    analysis, space = job.study.analysis, job.problem.random_space
    sampling, count = analysis.sampling or "random", len(space.plain)
    # Only random points have components that owe nothing to the others.
    labels = space.labels[:count] if sampling == "random" else space.labels
    sampler = cache(lambda: streams.sampler(sampling, analysis.seed or 0, labels))

    def of(numbers: np.ndarray) -> np.ndarray:
        if not (count and len(numbers)):
            return np.zeros((len(numbers), count), float_type())
        chunks = batches(numbers, min(_NORMALS_AT_ONCE // len(labels), 4096))
        return np.concatenate([np.asarray(sampler()(own))[:real, :count] for own, real in chunks])

    return of


def _requirement(job: Job, problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """From sample numbers to their model factors."""
    if (fixed := fixed_requirement(problem)) is not None:
        return lambda numbers: np.full(len(numbers), fixed, float_type())
    normals = plain_normals(job)
    return lambda numbers: required_factors(problem, normals(numbers))


def _pool_for(job: Job, evaluator: Evaluator, normals: Normals) -> Pool | None:
    if not uses_pool(evaluator.problem):
        return None
    job.monitor.stage("Choosing and auditing trial surfaces")
    labels, builder = job.problem.random_space.labels, evaluator.for_pools()
    pilots = pilot_normals(job.study.analysis.seed or 0, labels, widened=0.25)
    return audited_pool(builder, rank(builder, pilots), pilots, normals, FOR_SAMPLES)


class Tally:
    """The samples so far. Those just short of failure are `pending` a search of the wider pool."""

    def __init__(self, job: Job, evaluator: Evaluator, normals: Normals) -> None:
        self.evaluator, self.normals, problem = evaluator, normals, evaluator.problem
        self.pool = pool = _pool_for(job, evaluator, normals)
        self.margin = 0.0 if pool is None else margin_of(pool)
        self._search = (
            direct_search(evaluator) if pool is None else partial(evaluator.search, pool.plan)
        )
        capacity, flags = sample_count(job.study.analysis), len(problem.random_space.expansions)
        self.required = np.zeros(capacity, float_type())  # the F below which each fails
        self._required_of = _requirement(job, problem)
        self.arrays = {
            "factor_of_safety": np.zeros(capacity, float_type()),
            "winner": np.zeros(capacity, np.int32),
            "pending": np.zeros(capacity, bool),
            "gain": np.full(capacity, -1.0, np.float32),  # of the second search; -1 without one
            "clipped": np.zeros((capacity, -(-flags // 8)), np.uint8),
        }
        self._prefix, self.count = "" if problem.state is None else f"survived_{problem.state}_", 0
        for name, array in self.arrays.items() if (saved := job.monitor.saved) else ():
            self.count = len(own := saved[self._prefix + name])  # type: ignore[index]
            array[: self.count] = own
        self.required[: self.count] = self._required_of(np.arange(self.count))
        self.waiting = list(np.flatnonzero(self.arrays["pending"]))

    def state(self) -> State:
        return {self._prefix + name: array[: self.count] for name, array in self.arrays.items()}

    @property
    def factors(self) -> np.ndarray:
        """NaN where there is no answer, as when a search ends with no surface."""
        factors = self.arrays["factor_of_safety"][: self.count]
        return np.where(np.isinf(factors) & self.evaluator.problem.searches, np.nan, factors)

    @property
    def failed(self) -> np.ndarray:
        return self.factors / self.required[: self.count] < 1

    def add(self, count: int) -> None:
        """Search for this many more."""
        span = slice(self.count, self.count + count)
        best, clipped, _ = self._search(self.normals, numbers := np.arange(span.start, span.stop))
        self.required[span] = self._required_of(numbers)
        pending = is_near_failure(best.factor / self.required[span], self.margin)
        self.arrays["factor_of_safety"][span] = best.factor
        self.arrays["winner"][span] = best.winner
        self.arrays["pending"][span] = pending
        self.arrays["clipped"][span] = np.packbits(clipped, axis=1)
        self.waiting += list(numbers[pending])
        self.count = span.stop
        if len(self.waiting) >= self.evaluator.batch:
            self.settle(self.evaluator.batch)

    def settle(self, most: int | None = None) -> None:
        if self.pool is None or not self.waiting:
            return
        numbers = np.array(self.waiting[:most])
        best = self.evaluator.search(self.pool.wider, self.normals, numbers).best
        before = self.arrays["factor_of_safety"][numbers]
        lower = best.factor < before
        required = self.required[numbers]
        gain = np.minimum(before / required, 2) - np.minimum(best.factor / required, 2)
        self.arrays["gain"][numbers] = np.where(lower, gain, 0.0)
        self.arrays["factor_of_safety"][numbers[lower]] = best.factor[lower]
        self.arrays["winner"][numbers[lower]] = best.winner[lower]
        self.arrays["pending"][numbers] = False
        del self.waiting[: len(numbers)]

    def audit(self) -> Audit | None:
        """Of the search, if it used a pool."""
        if self.pool is None:
            return None
        gains = (gains := self.arrays["gain"][: self.count])[gains >= 0]
        # As many samples lie in the next margin as in this one; these of them would have crossed 1.
        missed = float(np.sum(np.clip(gains / self.margin - 1, 0, 3)))
        return replace(
            self.pool.audit, margin=self.margin, searched_again=len(gains), failures_missed=missed
        )
