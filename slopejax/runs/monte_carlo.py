"""The type "monte_carlo"."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from slopejax.errors import refuse
from slopejax.model.paths import variables
from slopejax.numerics import float_type
from slopejax.probability import streams
from slopejax.reliability.estimates import Estimate, binomial, counted
from slopejax.runs.job import Job, State, milestones
from slopejax.runs.sampled import Audited, Estimated, estimated, interruption, sampled
from slopejax.runs.slides import SHOWN, clip_warnings, failed_slides
from slopejax.runtime.devices import batches, split
from slopejax.sampling.batch_search import Catalogue
from slopejax.sampling.direct import direct_search, samples_in_a_step
from slopejax.sampling.evaluator import Evaluator, Normals, Searched, precompile_search, uses_pool
from slopejax.sampling.pool import (
    FOR_SAMPLES,
    Audit,
    Pool,
    audited_pool,
    is_near_failure,
    margin_of,
)
from slopejax.sampling.ranking import pilot_normals, rank
from slopejax.sampling.records import (
    fixed_requirement,
    precompile_records,
    records,
    required_factors,
)
from slopejax.sampling.sizes import FEW
from slopejax.search.grid import two_stages
from slopejax.study.problem import Problem
from slopejax.study.results import Finding, warned
from slopejax.study.study import sample_count

_FIRST_CHECK = 1024
_NORMALS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Counted(Finding):
    failures: int | None
    unconverged: int | None
    fs_mean: float | None
    fs_std: float | None
    trial_surfaces: int | None
    expected_area: float | None
    clipped: dict[str, int] | None = None


def _plain_normals(job: Job) -> Normals:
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


def _requirement(job: Job) -> Callable[[np.ndarray], np.ndarray]:
    """From sample numbers to their model factors."""
    if (fixed := fixed_requirement(job.problem)) is not None:
        return lambda numbers: np.full(len(numbers), fixed, float_type())
    normals = _plain_normals(job)
    return lambda numbers: required_factors(job.problem, normals(numbers))


class Tally:
    """The samples so far. Those just short of failure are `pending` a search of the wider pool."""

    def __init__(self, job: Job) -> None:
        capacity, saved = sample_count(job.study.analysis), job.monitor.saved
        flags = len(job.problem.random_space.expansions)
        self.required = np.zeros(capacity, float_type())  # the F below which each fails
        self._required_of = _requirement(job)
        self.arrays = {
            "factor_of_safety": np.zeros(capacity, float_type()),
            "winner": np.zeros(capacity, np.int32),
            "pending": np.zeros(capacity, bool),
            "gain": np.full(capacity, -1.0, np.float32),  # of the second search; -1 without one
            "clipped": np.zeros((capacity, -(-flags // 8)), np.uint8),
        }
        self.count = 0 if saved is None else len(saved["factor_of_safety"])
        for name, array in (saved or {}).items():
            self.arrays[name][: self.count] = array
        self.required[: self.count] = self._required_of(np.arange(self.count))
        self.waiting = list(np.flatnonzero(self.arrays["pending"]))

    def state(self) -> State:
        return {name: array[: self.count] for name, array in self.arrays.items()}

    def add(self, searched: Searched, margin: float) -> None:
        factor = searched.best.factor
        span = slice(self.count, self.count + len(factor))
        self.required[span] = self._required_of(np.arange(span.start, span.stop))
        pending = is_near_failure(factor / self.required[span], margin)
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
        required = self.required[numbers]
        gain = np.minimum(before / required, 2) - np.minimum(best.factor / required, 2)
        self.arrays["gain"][numbers] = np.where(lower, gain, 0.0)
        self.arrays["factor_of_safety"][numbers[lower]] = best.factor[lower]
        self.arrays["winner"][numbers[lower]] = best.winner[lower]
        self.arrays["pending"][numbers] = False
        del self.waiting[: len(numbers)]


def _estimate_of(job: Job, failed: np.ndarray) -> Estimate:
    sampling = job.study.analysis.sampling or "random"
    return counted(failed, streams.replicates(sampling, len(failed)))


def _pool_and_margin(job: Job, evaluator: Evaluator, normals: Normals) -> tuple[Pool | None, float]:
    if not uses_pool(job.problem):
        return None, 0.0
    job.monitor.stage("Choosing and auditing trial surfaces")
    labels, builder = job.problem.random_space.labels, evaluator.for_pools()
    pilots = pilot_normals(job.study.analysis.seed or 0, labels, widened=0.25)
    pool = audited_pool(builder, rank(builder, pilots), pilots, normals, FOR_SAMPLES)
    return pool, margin_of(pool)


def _sample(job: Job, evaluator: Evaluator, normals: Normals) -> tuple[Tally, Audit | None]:
    """Every sample's F and winning surface, and the audit of the search if it used a pool."""
    analysis, monitor = job.study.analysis, job.monitor
    pool, margin = _pool_and_margin(job, evaluator, normals)
    search = direct_search(evaluator) if pool is None else partial(evaluator.search, pool.plan)
    total, tally, step = sample_count(analysis), Tally(job), samples_in_a_step(evaluator)

    def is_precise(count: int, slack: float) -> bool:
        relative = tally.arrays["factor_of_safety"][:count] / tally.required[:count]
        failed = relative - tally.arrays["pending"][:count] < 1
        cov = _estimate_of(job, failed).pf_cov or np.inf
        return cov <= slack * (analysis.target_cov or 0) and failed.sum() >= 10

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
        return tally, None
    gains = state["gain"][state["gain"] >= 0]
    # As many samples lie in the next margin as in this one; these of them would have crossed 1.
    missed = float(np.sum(np.clip(gains / margin - 1, 0, 3)))
    return tally, replace(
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


def _fault_of(failed: np.ndarray, unsolved: int) -> str | None:
    if unsolved <= max(1e-3 * len(failed), 0.1 * failed.sum()):
        return None
    return (
        f"not converged: {unsolved:,} of {len(failed):,} samples have no solution; try another "
        "method"
    )


def _estimated(job: Job, failed: np.ndarray, unsolved: int) -> Iterator[Finding]:
    count, failures, estimate = len(failed), int(failed.sum()), _estimate_of(job, failed)
    if unsolved:  # any of them may have failed
        low, high = estimate.pf_interval
        high = max(binomial(failures + unsolved, count).pf_interval[1], high)
        estimate = estimate._replace(pf_interval=(low, high))
        yield warned(
            f"{unsolved:,} samples have no solution; the top of pf_interval counts them as failed"
        )
    yield from estimated(job, estimate, count, _fault_of(failed, unsolved))


def _recorded(job: Job, evaluator: Evaluator, winners: np.ndarray, factors: np.ndarray) -> State:
    """Worked out afresh from the winners, so that a checkpoint need not hold them."""
    vectors = evaluator.catalogue.vectors if job.problem.searches else None
    u = _plain_normals(job)(np.arange(len(factors)))
    found = records(evaluator.problem, vectors, winners, u)
    return found | {"slide_area": np.where(np.isnan(factors), np.nan, found["slide_area"])}


def _simulate(job: Job, evaluator: Evaluator) -> Iterator[Finding]:
    analysis, paths = job.study.analysis, variables(job.study.model)
    labels = job.problem.random_space.labels
    normals = streams.sampler(analysis.sampling or "random", analysis.seed or 0, labels)
    tally, audit = _sample(job, evaluator, partial(normals, place=split))
    factors = (state := tally.state())["factor_of_safety"]
    if job.problem.searches:  # a search that ends with no surface has no answer
        factors = np.where(np.isinf(factors), np.nan, factors)
    yield Finding(arrays={"factor_of_safety": factors})
    if not len(factors):
        yield from (Estimated.blank(interruption(job, 0)), Counted.blank())
        return
    has_failed, unsolved = factors / tally.required[: len(factors)] < 1, np.isnan(factors).sum()
    yield from _estimated(job, has_failed, int(unsolved))
    recorded = _recorded(job, evaluator, state["winner"], factors)
    risk = recorded["slide_area"][has_failed].sum(dtype=float) / len(factors)
    risk = None if _fault_of(has_failed, unsolved) else risk
    failed, finite = np.flatnonzero(has_failed), factors[np.isfinite(factors)].astype(float)
    clipped = np.unpackbits(state["clipped"], axis=1, count=len(paths)).sum(axis=0)
    mean = finite.mean() if len(finite) else None
    std = finite.std(ddof=1) if len(finite) > 1 else None
    by_path = {path: times for path, times in zip(paths, clipped, strict=True) if times}
    trials = _trial_count(evaluator)
    yield Counted(len(failed), unsolved, mean, std, trials, risk, by_path, arrays=recorded)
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


def _precompile(problem: Problem, catalogue: Catalogue, batch: int) -> None:
    precompile_search(problem, catalogue, batch)
    precompile_records(problem, np.asarray(catalogue.vectors))


def findings(job: Job) -> Iterator[Finding]:
    sampling, needed = job.study.analysis.sampling, job.problem.random_space.dimension
    refuse(streams.dimension_faults("analysis.sampling", sampling, needed))
    return sampled(job, _simulate, _precompile, blanks=(Estimated, Counted))
