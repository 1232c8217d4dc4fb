"""The type "subset_simulation"."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from slopejax.reliability.estimates import Estimate
from slopejax.reliability.subset import Run, descend, pooled, run_sizes
from slopejax.runs.job import Job, State
from slopejax.runs.sampled import Audited, estimated, sampled
from slopejax.runs.slides import SHOWN, failed_slides
from slopejax.sampling.direct import SampleSearch, direct_search
from slopejax.sampling.evaluator import Evaluator, Normals, uses_pool
from slopejax.sampling.pool import Pool, Tolerance, audited_pool, pools
from slopejax.sampling.ranking import PILOT_SAMPLES, Ranking, pilot_normals, rank
from slopejax.sampling.records import required_factors
from slopejax.study.problem import Problem
from slopejax.study.results import Finding, warned
from slopejax.study.study import sample_count

# In the tail 0.1% of F is about 5% of Pf.
_TOLERANCE = Tolerance(mean=2e-4, percentile=4e-3)
_PILOT_RUN = 1000
_UNSOLVED = -2.0  # below any real g


def _limit_state(search: SampleSearch, problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """A batched g. A sample with no solution counts as failed, and is known by its value."""

    def g(points: np.ndarray) -> np.ndarray:
        factors = search(points.__getitem__, np.arange(len(points))).best.factor
        is_unsolved = np.isnan(factors) | (problem.searches & np.isinf(factors))
        relative = factors / required_factors(problem, points)
        return np.where(is_unsolved, _UNSOLVED, np.minimum(relative, 100.0) - 1)

    return g


def _tail_pool(evaluator: Evaluator, seed: int, labels: np.ndarray) -> Pool:
    """A pool that holds the surfaces of the tail, and its audit there.

    Widened pilots bring out every mode of failure, a short run shows which surfaces govern at
    F = 1, and a second short run supplies the audit.
    """

    def tail(ranking: Ranking, number: int) -> Normals:
        *_, (_, plan) = islice(pools(evaluator, ranking.order(evaluator.admissible)), 3)
        g = _limit_state(partial(evaluator.search, plan), evaluator.problem)
        _, points, values = descend(g, labels, _PILOT_RUN, seed, number)
        lowest = np.argsort(values, kind="stable")[:PILOT_SAMPLES]
        return points[np.random.default_rng(0).permutation(lowest)].__getitem__

    first = rank(evaluator, pilot_normals(seed, labels, widened=1.0))
    pilots = tail(first, 2**20)
    second = first.merged(rank(evaluator, pilots))
    return audited_pool(evaluator, second, pilots, tail(second, 2**20 + 1), _TOLERANCE)


def _pooled(rows: list[list[float]]) -> Estimate:
    """From the checkpoint's rows: each is a `Run`, then the share of its failures unsolved."""
    return pooled([Run(int(row[0]), row[1], row[2], row[3], int(row[4])) for row in rows])


def _sample(job: Job, search: SampleSearch) -> State:
    """The independent runs, and the last level of the last one."""
    analysis, monitor, labels = job.study.analysis, job.monitor, job.problem.random_space.labels
    g, sizes = _limit_state(search, job.problem), run_sizes(sample_count(analysis))
    saved = [] if monitor.saved is None else monitor.saved["runs"].tolist()
    # A last run that took a remainder is done again when the study grows.
    rows = [row for row, size in zip(saved, sizes, strict=False) if row[0] == size]
    state = (monitor.saved or {}) | {"runs": np.array(rows)}
    for number in range(len(rows), len(sizes)):
        cov = (_pooled(rows).pf_cov if rows else None) or np.inf
        if (rows and monitor.interrupted) or cov <= (analysis.target_cov or 0):
            break
        run, points, values = descend(g, labels, sizes[number], analysis.seed or 0, number)
        rows.append([*run, np.sum(values == _UNSOLVED) / max(np.sum(values < 0), 1)])
        failed = np.flatnonzero(values < 0)
        factors = (values + 1) * required_factors(job.problem, points)
        state = {
            "runs": np.array(rows),
            "factor_of_safety": np.where(values == _UNSOLVED, np.nan, factors),
            "failed_points": points[failed[:: max(len(failed) // SHOWN, 1)][:SHOWN]],
        }
        monitor.progress(sum(sizes[: number + 1]), sum(sizes), state.copy)
    monitor.finished(state, sum(sizes[: len(rows)]))
    return state


def _simulate(job: Job, evaluator: Evaluator) -> Iterator[Finding]:
    pool, labels = None, job.problem.random_space.labels
    if uses_pool(job.problem):
        job.monitor.stage("Choosing and auditing trial surfaces")
        pool = _tail_pool(evaluator.for_pools(), job.study.analysis.seed or 0, labels)
    search = direct_search(evaluator) if pool is None else partial(evaluator.search, pool.plan)
    state = _sample(job, search)
    estimate, unsolved = _pooled(state["runs"].tolist()), state["runs"][:, -1].max()
    fault = (
        f"not converged: {unsolved:.0%} of the failed samples have no solution; try another method"
    )
    yield from estimated(job, estimate, estimate.samples, fault if unsolved > 0.05 else None)
    if 0 < unsolved <= 0.05:
        yield warned(f"Up to {unsolved:.1%} of the samples counted as failed have no solution")
    arrays = {"factor_of_safety": state["factor_of_safety"], "run_pf": state["runs"][:, 1]}
    yield Audited(None if pool is None else pool.audit, arrays=arrays)
    if len(points := state["failed_points"]):
        winners = search(points.__getitem__, np.arange(len(points))).best.winner
        yield from failed_slides(job, evaluator, winners, points)


def findings(job: Job) -> Iterator[Finding]:
    return sampled(job, _simulate)
