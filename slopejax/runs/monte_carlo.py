"""The type "monte_carlo"."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slopejax.errors import InputError
from slopejax.model.paths import variables
from slopejax.numerics import float_type
from slopejax.probability import streams
from slopejax.reliability.estimates import Estimate, binomial, counted
from slopejax.runs.job import Job, State, milestones
from slopejax.runs.sampled import Audited, Estimated, estimated, interruption, sampled
from slopejax.runs.slides import SHOWN, clip_warnings, failed_slides
from slopejax.runtime.devices import split
from slopejax.sampling.direct import direct_search, samples_in_a_step
from slopejax.sampling.evaluator import Evaluator, Normals, Searched, uses_pool
from slopejax.sampling.pool import Audit, Pool, Tolerance, audited_pool
from slopejax.sampling.ranking import pilot_normals, rank
from slopejax.sampling.sizes import FEW
from slopejax.search.grid import two_stages
from slopejax.study.results import Finding, warned
from slopejax.study.study import sample_count

# Half of what is promised, since the audit is itself a sample.
_TOLERANCE = Tolerance(mean=5e-4, percentile=6e-3)
_LEAST_MARGIN = 3e-3
_THOROUGH_MARGIN = 0.04  # that audit solves only the leading trials, and may miss the tail
_FIRST_CHECK = 1024


@dataclass(frozen=True)
class Counted(Finding):
    failures: int | None
    unconverged: int | None
    fs_mean: float | None
    fs_std: float | None
    trial_surfaces: int | None
    clipped: dict[str, int] | None = None


class Tally:
    """The samples so far. Those just above F = 1 are `pending` a search of the wider pool."""

    def __init__(self, capacity: int, variables: int, saved: State | None) -> None:
        self.arrays = {
            "factor_of_safety": np.zeros(capacity, float_type()),
            "winner": np.zeros(capacity, np.int32),
            "pending": np.zeros(capacity, bool),
            "gain": np.full(capacity, -1.0, np.float32),  # of the second search; -1 without one
            "clipped": np.zeros((capacity, -(-variables // 8)), np.uint8),
        }
        self.count = 0 if saved is None else len(saved["factor_of_safety"])
        for name, array in (saved or {}).items():
            self.arrays[name][: self.count] = array
        self.waiting = list(np.flatnonzero(self.arrays["pending"]))

    def state(self) -> State:
        return {name: array[: self.count] for name, array in self.arrays.items()}

    def add(self, searched: Searched, margin: float) -> None:
        factor = searched.best.factor
        span = slice(self.count, self.count + len(factor))
        pending = (factor >= 1) & ((factor < 1 + margin) | np.isinf(factor)) & (margin > 0)
        self.arrays["factor_of_safety"][span] = factor
        self.arrays["winner"][span] = searched.best.winner
        self.arrays["pending"][span] = pending
        self.arrays["clipped"][span] = np.packbits(searched.clipped, axis=1)
        self.waiting += list(self.count + np.flatnonzero(pending))
        self.count = span.stop

    def settle(
        self, evaluator: Evaluator, pool: Pool | None, normals: Normals, most: int | None = None
    ) -> None:
        if pool is None or not self.waiting:
            return
        numbers = np.array(self.waiting[:most])
        best = evaluator.search(pool.wider, normals, numbers).best
        before = self.arrays["factor_of_safety"][numbers]
        lower = best.factor < before
        gain = np.minimum(before, 2) - np.minimum(best.factor, 2)
        self.arrays["gain"][numbers] = np.where(lower, gain, 0.0)
        self.arrays["factor_of_safety"][numbers[lower]] = best.factor[lower]
        self.arrays["winner"][numbers[lower]] = best.winner[lower]
        self.arrays["pending"][numbers] = False
        del self.waiting[: len(numbers)]


def _estimate_of(factors: np.ndarray, sampling: str) -> Estimate:
    return counted(factors < 1, streams.replicates(sampling, len(factors)))


def _pool_and_margin(job: Job, evaluator: Evaluator, normals: Normals) -> tuple[Pool | None, float]:
    if not uses_pool(job.problem):
        return None, 0.0
    job.monitor.stage("Choosing and auditing trial surfaces")
    labels, builder = job.problem.random_space.labels, evaluator.for_pools()
    pilots = pilot_normals(job.study.analysis.seed or 0, labels, widened=0.25)
    pool = audited_pool(builder, rank(builder, pilots), pilots, normals, _TOLERANCE)
    narrowest = _THOROUGH_MARGIN if pool.plan.thorough else _LEAST_MARGIN
    return pool, float(np.clip(1.25 * (pool.audit.max_excess or 0.0), narrowest, 0.05))


def _sample(job: Job, evaluator: Evaluator, normals: Normals) -> tuple[State, Audit | None]:
    """Every sample's F and winning surface, and the audit of the search if it used a pool."""
    analysis, monitor = job.study.analysis, job.monitor
    pool, margin = _pool_and_margin(job, evaluator, normals)
    search = direct_search(evaluator) if pool is None else partial(evaluator.search, pool.plan)
    total = sample_count(analysis)
    tally = Tally(total, len(job.problem.random_space.expansions), monitor.saved)
    step = samples_in_a_step(evaluator)

    def is_precise(count: int, slack: float) -> bool:
        factors = tally.arrays["factor_of_safety"][:count] - tally.arrays["pending"][:count]
        cov = _estimate_of(factors, analysis.sampling or "random").pf_cov or np.inf
        return cov <= slack * (analysis.target_cov or 0) and (factors < 1).sum() >= 10

    resumed = tally.count
    for goal in milestones(_FIRST_CHECK, total) if analysis.target_cov else [total]:
        while tally.count < goal and not monitor.interrupted:
            numbers = np.arange(tally.count, min(tally.count + step, total))
            tally.add(search(normals, numbers), margin)
            if len(tally.waiting) >= evaluator.batch:
                tally.settle(evaluator, pool, normals, evaluator.batch)
            monitor.progress(tally.count, total, tally.state)
        # The second search is costly, so it is brought forward only when it could end the run.
        if analysis.target_cov and resumed <= goal <= tally.count and is_precise(goal, 1.2):
            tally.settle(evaluator, pool, normals)
            if is_precise(goal, 1.0):
                tally.count = goal
                break
    tally.settle(evaluator, pool, normals)
    monitor.finished(state := tally.state(), tally.count)
    if pool is None:
        return state, None
    gains = state["gain"][state["gain"] >= 0]
    # As many samples lie in the next margin as in this one; these of them would have crossed 1.
    missed = float(np.sum(np.clip(gains / margin - 1, 0, 3)))
    return state, replace(
        pool.audit, margin=margin, searched_again=len(gains), failures_missed=missed
    )


def _trial_count(evaluator: Evaluator) -> int:
    search = evaluator.problem.model.search
    if not evaluator.problem.searches:
        return 1
    if search.shape == "polyline":
        return int(evaluator.admissible.sum())
    stages = two_stages(search)
    return stages.nominal_size if search.strategy == "improved_entry_exit" else stages.circles // 2


def _estimated(job: Job, factors: np.ndarray) -> Iterator[Finding]:
    count, failures, unsolved = len(factors), int(np.sum(factors < 1)), int(np.isnan(factors).sum())
    estimate, fault = _estimate_of(factors, job.study.analysis.sampling or "random"), None
    if unsolved:  # any of them may have failed
        low, high = estimate.pf_interval
        high = max(binomial(failures + unsolved, count).pf_interval[1], high)
        estimate = estimate._replace(pf_interval=(low, high))
        yield warned(
            f"{unsolved:,} samples have no solution; the top of pf_interval counts them as failed"
        )
    if unsolved > max(1e-3 * count, 0.1 * failures):
        fault = (
            f"not converged: {unsolved:,} of {count:,} samples have no solution; try another method"
        )
    yield from estimated(job, estimate, count, fault)


def _simulate(job: Job, evaluator: Evaluator) -> Iterator[Finding]:
    analysis, paths = job.study.analysis, variables(job.study.model)
    labels = job.problem.random_space.labels
    normals = streams.sampler(analysis.sampling or "random", analysis.seed or 0, labels)
    state, audit = _sample(job, evaluator, partial(normals, place=split))
    factors = state["factor_of_safety"]
    if job.problem.searches:  # a search that ends with no surface has no answer
        factors = np.where(np.isinf(factors), np.nan, factors)
    yield Finding(arrays={"factor_of_safety": factors})
    if not len(factors):
        yield from (Estimated.blank(interruption(job, 0)), Counted.blank())
        return
    yield from _estimated(job, factors)
    failed, finite = np.flatnonzero(factors < 1), factors[np.isfinite(factors)].astype(float)
    clipped = np.unpackbits(state["clipped"], axis=1, count=len(paths)).sum(axis=0)
    mean = finite.mean() if len(finite) else None
    std = finite.std(ddof=1) if len(finite) > 1 else None
    by_path = {path: times for path, times in zip(paths, clipped, strict=True) if times}
    yield Counted(len(failed), np.isnan(factors).sum(), mean, std, _trial_count(evaluator), by_path)
    yield Audited(audit)
    if audit and (missed := audit.failures_missed or 0) > max(0.005 * len(failed), 1):
        yield warned(
            f'The pool may have missed about {missed:.0f} failures; strategy = "entry_exit" misses '
            "none"
        )
    yield clip_warnings(job, clipped, f"{len(factors):,} samples")
    if len(shown := failed[:SHOWN]):
        u = normals(np.resize(shown, max(SHOWN, FEW)))  # a shape already compiled
        yield from failed_slides(job, evaluator, state["winner"][shown], u, with_clipping=False)


def findings(job: Job) -> Iterator[Finding]:
    needed = job.problem.random_space.dimension
    if job.study.analysis.sampling == "sobol" and needed > streams.SOBOL_DIMENSIONS:
        raise InputError(
            f'analysis.sampling = "sobol" has {streams.SOBOL_DIMENSIONS:,} dimensions and the '
            f'fields need {needed:,}; lower their energy, or use "latin_hypercube"'
        )
    return sampled(job, _simulate, blanks=(Estimated, Counted))
