"""The type "monte_carlo"."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from slopejax.errors import refuse
from slopejax.model.paths import variables
from slopejax.probability import streams
from slopejax.reliability.estimates import Estimate, binomial, counted
from slopejax.runs.shared.job import Job, State, milestones
from slopejax.runs.shared.sampled import (
    NEVER_STOOD,
    Estimated,
    audited,
    estimated,
    interruption,
    sampled,
    updated,
)
from slopejax.runs.shared.slides import SHOWN, clip_warnings, failed_slides
from slopejax.runs.shared.tally import Tally, plain_normals
from slopejax.runtime.devices import split
from slopejax.sampling.evaluator import Evaluator
from slopejax.sampling.records import (
    precompile_records,
    records,
)
from slopejax.sampling.sizes import FEW
from slopejax.search.grid import two_stages
from slopejax.study.results import Finding, warned
from slopejax.study.study import sample_count

_FIRST_CHECK = 1024


@dataclass(frozen=True)
class Counted(Finding):
    failures: int | None
    unconverged: int | None
    fs_mean: float | None
    fs_std: float | None
    trial_surfaces: int | None
    expected_area: float | None
    clipped: dict[str, int] | None = None


def _estimate_of(job: Job, failed: np.ndarray, stood: np.ndarray | None = None) -> Estimate:
    """Among the samples that `stood`, or all."""
    designs = streams.replicates(job.study.analysis.sampling or "random", len(failed))
    if stood is None:
        return counted(failed, designs)
    estimate = counted(failed[stood], None if designs is None else designs[stood])
    return estimate._replace(evaluations=len(failed) * (1 + len(job.past)))


def _stood(past: list[Tally]) -> np.ndarray | None:
    """Which samples failed in none of the states that were survived, if there are any."""
    return ~np.any([own.failed for own in past], axis=0) if past else None


def take_samples(job: Job, tallies: list[Tally]) -> None:
    """Every sample's F and winning surface, in the present state and in each past one."""
    analysis, monitor, now = job.study.analysis, job.monitor, tallies[0]
    total, step = sample_count(analysis), now.evaluator.step

    def state() -> State:
        return {name: array for own in tallies for name, array in own.state().items()}

    def is_precise(count: int) -> bool:
        failed, stood = now.failed[:count], _stood(tallies[1:])
        if stood is not None:
            failed &= (stood := stood[:count])
        cov = _estimate_of(job, failed, stood).pf_cov if failed.sum() >= 10 else None
        return (cov or np.inf) <= (analysis.target_cov or 0)

    resumed = now.count
    for goal in milestones(_FIRST_CHECK, total) if analysis.target_cov else [total]:
        while now.count < goal and not monitor.interrupted:
            for tally in tallies:
                tally.add(
                    min(step, total - tally.count, max(goal - tally.count, now.evaluator.batch))
                )
            monitor.progress(now.count, total, state)
        if analysis.target_cov and resumed <= goal <= now.count and is_precise(goal):
            for tally in tallies:
                tally.count = goal
            break
    monitor.finished(state(), now.count)


def _trial_count(evaluator: Evaluator) -> int:
    search = evaluator.problem.model.search
    if not evaluator.problem.searches:
        return 1
    if search.shape == "polyline" and evaluator.audit:
        return evaluator.audit.grid_surfaces + evaluator.audit.wider_pool_surfaces
    stages = two_stages(search)
    return stages.nominal_size if search.strategy == "improved_entry_exit" else stages.circles // 2


def _fault_of(failed: np.ndarray, unsolved: int) -> str | None:
    if unsolved <= max(1e-3 * len(failed), 0.1 * failed.sum()):
        return None
    return (
        f"not converged: {unsolved:,} of {len(failed):,} samples have no solution; try another "
        "method"
    )


def _widened(estimate: Estimate, failed: np.ndarray, unsolved: int) -> Estimate:
    """Any sample with no solution may have failed. `failed` is of the samples that count."""
    if not unsolved:
        return estimate
    worst = binomial(min(failed.sum() + unsolved, len(failed)), len(failed))
    low, high = estimate.pf_interval
    return estimate._replace(pf_interval=(low, max(worst.pf_interval[1], high)))


def _estimated(
    job: Job, estimate: Estimate, failed: np.ndarray, unsolved: int, samples: int
) -> Iterator[Finding]:
    if unsolved:
        yield warned(
            f"{unsolved:,} samples have no solution; the top of pf_interval counts them as failed"
        )
    estimate = _widened(estimate, failed, unsolved)
    yield from estimated(job, estimate, samples, _fault_of(failed, unsolved))


def _prior(job: Job, now: Tally, chance: float) -> Finding:
    unsolved = int(np.isnan(now.factors).sum())
    estimate = _widened(_estimate_of(job, now.failed), now.failed, unsolved)
    return updated(estimate, chance, _fault_of(now.failed, unsolved))


def recorded_in(job: Job, evaluator: Evaluator, trials: np.ndarray, factors: np.ndarray) -> State:
    """Worked out afresh from the samples' slides, so that a checkpoint need not hold them."""
    found = records(evaluator.problem, trials, plain_normals(job)(np.arange(len(factors))))
    return found | {"slide_area": np.where(np.isnan(factors), np.nan, found["slide_area"])}


def _simulate(job: Job, evaluators: list[Evaluator]) -> Iterator[Finding]:
    analysis, paths, evaluator = job.study.analysis, variables(job.study.model), evaluators[0]
    labels = job.problem.random_space.labels
    normals = streams.sampler(analysis.sampling or "random", analysis.seed or 0, labels)
    now, *past = tallies = [Tally(job, own, partial(normals, place=split)) for own in evaluators]
    take_samples(job, tallies)
    factors, state, audit, stood = now.factors, now.state(), now.audit(), _stood(past)
    yield Finding(arrays={"factor_of_safety": factors} | ({"survived": stood} if past else {}))
    if not len(factors):
        yield from (Estimated.blank(interruption(job, 0)), Counted.blank())
        return
    counts = np.ones(len(factors), bool) if stood is None else stood
    if past:
        yield _prior(job, now, counts.mean())
    if not counts.any():
        yield from (Estimated.blank(NEVER_STOOD), Counted.blank())
        return
    has_failed = now.failed & counts
    unsolved = int(np.sum(np.isnan([own.factors for own in tallies]).any(axis=0) & counts))
    estimate = _estimate_of(job, has_failed, stood)
    yield from _estimated(job, estimate, has_failed[counts], unsolved, len(factors))
    recorded = recorded_in(job, evaluator, state["trial"], factors)
    risk = recorded["slide_area"][has_failed].sum(dtype=float) / counts.sum()
    risk = None if _fault_of(has_failed[counts], unsolved) else risk
    failed, finite = (
        np.flatnonzero(has_failed),
        factors[np.isfinite(factors) & counts].astype(float),
    )
    in_any_state = np.bitwise_or.reduce([own.arrays["clipped"][: now.count] for own in tallies])
    clipped = np.unpackbits(in_any_state, axis=1, count=len(paths)).sum(axis=0)
    mean = finite.mean() if len(finite) else None
    std = finite.std(ddof=1) if len(finite) > 1 else None
    by_path = {path: times for path, times in zip(paths, clipped, strict=True) if times}
    trials = _trial_count(evaluator)
    yield Counted(len(failed), unsolved, mean, std, trials, risk, by_path, arrays=recorded)
    yield audited([audit, *(own.audit() for own in past)])
    yield clip_warnings(job, clipped, f"{len(factors):,} samples")
    if len(shown := failed[:SHOWN]):
        u = normals(np.resize(shown, max(SHOWN, FEW)))  # a shape already compiled
        yield from failed_slides(job, evaluator, state["trial"][shown], u)


def _precompile(evaluator: Evaluator) -> None:
    evaluator.precompile()
    precompile_records(evaluator.problem)


def findings(job: Job) -> Iterator[Finding]:
    sampling, needed = job.study.analysis.sampling, job.problem.random_space.dimension
    refuse(streams.dimension_faults("analysis.sampling", sampling, needed))
    return sampled(job, _simulate, _precompile, blanks=(Estimated, Counted))
