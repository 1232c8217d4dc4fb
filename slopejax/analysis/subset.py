"""Subset simulation over the whole slope."""

from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from slopejax.analysis.direct import direct_search
from slopejax.analysis.evaluator import Evaluator, Normals
from slopejax.analysis.monitor import Monitor, State
from slopejax.analysis.pool import (
    PILOT_SAMPLES,
    Pool,
    Tolerance,
    audited_pool,
    pilot_normals,
    pools,
    rank,
    uses_pool,
)
from slopejax.analysis.study import Analysis, sample_count
from slopejax.reliability.subset import Run, descend, pooled, run_sizes

# In the tail 0.1% of F is about 5% of Pf.
_TOLERANCE = Tolerance(mean=2e-4, percentile=4e-3)
_PILOT_RUN = 1000
_UNSOLVED = -2.0  # below any real g


def _rows(points: np.ndarray) -> Normals:
    return lambda numbers: points[numbers]


def _limit_state(search: Any, searches: bool = True) -> Any:
    """A batched g. A sample with no solution counts as failed, and is known by its value."""

    def g(points: np.ndarray) -> np.ndarray:
        factors = search(_rows(points), np.arange(len(points))).best.factor
        return np.where(
            np.isnan(factors) | (searches & np.isinf(factors)),
            _UNSOLVED,
            np.minimum(factors, 100.0) - 1,
        )

    return g


def _tail_pool(evaluator: Evaluator, seed: int, labels: np.ndarray) -> Pool:
    """A pool that holds the surfaces of the tail, and its audit there.

    Widened pilots bring out every mode of failure, a short run shows which surfaces govern at
    F = 1, and a second short run supplies the audit.
    """
    ranking = rank(evaluator, pilot_normals(seed, labels, widened=1.0))

    def tail(number: int) -> Normals:
        *_, (_, plan) = islice(pools(evaluator, ranking.order(evaluator.admissible)), 3)
        g = _limit_state(lambda *samples: evaluator.sweep(plan, *samples))
        _, points, values = descend(g, labels, _PILOT_RUN, seed, number)
        return _rows(
            points[
                np.random.default_rng(0).permutation(
                    np.argsort(values, kind="stable")[:PILOT_SAMPLES]
                )
            ]
        )

    pilots = tail(2**20)
    ranking = ranking.merged(rank(evaluator, pilots))
    return audited_pool(evaluator, ranking, pilots, tail(2**20 + 1), _TOLERANCE)


def simulate(
    evaluator: Evaluator, analysis: Analysis, monitor: Monitor
) -> tuple[list[Run], State, dict[str, Any] | None]:
    """The independent runs, the last level of the last one, and the audit of the search."""
    assert evaluator.problem.space is not None
    labels, seed, audit = evaluator.problem.space.labels, analysis.seed or 0, None
    search: Any
    if uses_pool(evaluator.problem):
        monitor.stage("Choosing and auditing trial surfaces")
        pool = _tail_pool(evaluator.for_pools(), seed, labels)
        search, audit = partial(evaluator.sweep, pool.plan), pool.audit
    else:
        search = direct_search(evaluator)
    g, sizes = _limit_state(search, evaluator.problem.searches), run_sizes(sample_count(analysis))
    saved = [] if monitor.saved is None else monitor.saved["runs"].tolist()
    # A last run that took a remainder is done again when the study grows.
    rows = [row for row, size in zip(saved, sizes, strict=False) if row[0] == size]
    state = (monitor.saved or {}) | {"runs": np.array(rows)}

    def runs() -> list[Run]:
        return [Run(int(row[0]), row[1], row[2], row[3], int(row[4])) for row in rows]

    for number in range(len(rows), len(sizes)):
        cov = pooled(runs()).pf_cov if rows else None
        if rows and (
            monitor.interrupted or (cov is not None and cov <= (analysis.target_cov or 0))
        ):
            break
        run, points, values = descend(g, labels, sizes[number], seed, number)
        rows.append([*run, np.sum(values == _UNSOLVED) / max(np.sum(values < 0), 1)])
        failed = np.flatnonzero(values < 0)
        shown = failed[:: max(len(failed) // 128, 1)][:128]
        state = {
            "runs": np.array(rows),
            "factor_of_safety": np.where(values == _UNSOLVED, np.nan, values + 1),
            "failed_points": points[shown],
        }
        monitor.progress(sum(sizes[: number + 1]), sum(sizes), state.copy)
    monitor.finished(state, sum(sizes[: len(rows)]))
    points = state["failed_points"]
    winners = (
        search(_rows(points), np.arange(len(points))).best.winner
        if len(points)
        else np.zeros(0, int)
    )
    return runs(), state | {"failed_winners": winners}, audit
