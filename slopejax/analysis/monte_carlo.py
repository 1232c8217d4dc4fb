"""Monte Carlo over the whole slope."""

from typing import Any

import numpy as np

from slopejax.analysis.devices import abreast
from slopejax.analysis.direct import direct_search
from slopejax.analysis.evaluator import Evaluator, Normals, Swept
from slopejax.analysis.monitor import Monitor, State, checkpoints
from slopejax.analysis.pool import Pool, Tolerance, audited_pool, pilot_normals, rank, uses_pool
from slopejax.analysis.study import Analysis, sample_count
from slopejax.analysis.sweeping import must_be_thorough
from slopejax.numerics import float_type
from slopejax.probability import streams
from slopejax.reliability.estimates import Estimate, counted

# Half of what is promised, since the audit is itself a sample.
_TOLERANCE = Tolerance(mean=5e-4, percentile=6e-3)
_LEAST_MARGIN = 3e-3
_THOROUGH_MARGIN = 0.04  # the few samples of that audit say little of the tail
_FIRST_CHECK = 1024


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

    def add(self, swept: Swept, margin: float) -> None:
        factor = swept.best.factor
        span = slice(self.count, self.count + len(factor))
        pending = (factor >= 1) & ((factor < 1 + margin) | np.isinf(factor)) & (margin > 0)
        self.arrays["factor_of_safety"][span], self.arrays["winner"][span] = (
            factor,
            swept.best.winner,
        )
        self.arrays["pending"][span] = pending
        self.arrays["clipped"][span] = np.packbits(swept.clipped, axis=1)
        self.waiting += list(self.count + np.flatnonzero(pending))
        self.count = span.stop

    def settle(
        self, evaluator: Evaluator, pool: Pool | None, normals: Normals, most: int | None = None
    ) -> None:
        if pool is None or not self.waiting:
            return
        numbers = np.array(self.waiting[:most])
        best = evaluator.sweep(pool.wider, normals, numbers).best
        before = self.arrays["factor_of_safety"][numbers]
        lower = best.factor < before
        self.arrays["gain"][numbers] = np.where(
            lower, np.minimum(before, 2) - np.minimum(best.factor, 2), 0.0
        )
        self.arrays["factor_of_safety"][numbers[lower]] = best.factor[lower]
        self.arrays["winner"][numbers[lower]] = best.winner[lower]
        self.arrays["pending"][numbers] = False
        del self.waiting[: len(numbers)]


def estimate_of(factors: np.ndarray, sampling: str) -> Estimate:
    return counted(factors < 1, streams.replicates(sampling, len(factors)))


def simulate(
    evaluator: Evaluator, analysis: Analysis, normals: Normals, monitor: Monitor
) -> tuple[State, dict[str, Any] | None]:
    """Every sample's F and winning surface, and the audit of the search if it used a pool."""
    space, total = evaluator.problem.space, sample_count(analysis)
    assert space is not None
    pool, margin, sampling = None, 0.0, analysis.sampling or "random"
    if uses_pool(evaluator.problem):
        monitor.stage("Choosing and auditing trial surfaces")
        pilots = pilot_normals(analysis.seed or 0, space.labels, widened=0.25)
        builder = evaluator.for_pools()
        pool = audited_pool(builder, rank(builder, pilots), pilots, normals, _TOLERANCE)
        narrowest = _THOROUGH_MARGIN if pool.plan.thorough else _LEAST_MARGIN
        margin = float(np.clip(1.25 * pool.audit["max_excess"], narrowest, 0.05))
    search = (
        direct_search(evaluator)
        if pool is None
        else lambda *samples: evaluator.sweep(pool.plan, *samples)
    )

    tally = Tally(total, len(space.expansions), monitor.saved)
    step = abreast() * evaluator.batch_for(must_be_thorough(evaluator.problem))

    def is_precise(count: int, slack: float) -> bool:
        factors = tally.arrays["factor_of_safety"][:count] - tally.arrays["pending"][:count]
        cov = estimate_of(factors, sampling).pf_cov
        return (
            cov is not None
            and cov <= slack * (analysis.target_cov or 0)
            and (factors < 1).sum() >= 10
        )

    resumed = tally.count
    for goal in checkpoints(_FIRST_CHECK, total) if analysis.target_cov else [total]:
        while tally.count < goal and not monitor.interrupted:
            tally.add(
                search(normals, np.arange(tally.count, min(tally.count + step, total))), margin
            )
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
    if evaluator.problem.searches:  # a search that ends with no surface has no answer
        factors = state["factor_of_safety"]
        state = state | {"factor_of_safety": np.where(np.isinf(factors), np.nan, factors)}
    if pool is None:
        return state, None
    gains = state["gain"][state["gain"] >= 0]
    # As many samples lie in the next margin as in this one; these of them would have crossed 1.
    missed = float(np.sum(np.clip(gains / margin - 1, 0, 3)))
    return state, pool.audit | {
        "margin": margin,
        "searched_again": len(gains),
        "failures_missed": missed,
    }
