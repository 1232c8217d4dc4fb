"""The least F at normals that a caller supplies, by the searches that Monte Carlo uses."""

import numpy as np

from slopejax.sampling.direct import direct_search, samples_in_a_step
from slopejax.sampling.evaluator import Evaluator, uses_pool
from slopejax.sampling.pool import FOR_SAMPLES, audited_pool, is_near_failure, margin_of
from slopejax.sampling.ranking import PILOT_SAMPLES, pilot_normals, rank


def least_factors(evaluator: Evaluator, u: np.ndarray, required: np.ndarray) -> np.ndarray:
    """For u [samples, dimension], each of which fails where its F is below `required`."""
    numbers, step = np.arange(len(u)), samples_in_a_step(evaluator)
    steps = np.split(numbers, range(step, len(u), step))
    if not uses_pool(evaluator.problem):
        search = direct_search(evaluator)
        return np.concatenate([search(u.__getitem__, own).best.factor for own in steps])
    # They may lie anywhere, and in any order, so pilots and the audit are drawn from among them.
    drawn = np.resize(np.random.default_rng(0).permutation(len(u)), (2, PILOT_SAMPLES))
    pilots, audited = (u[rows].__getitem__ for rows in drawn)
    usual = pilot_normals(0, evaluator.problem.random_space.labels, widened=0.25)
    ranking = rank(evaluator, pilots).merged(rank(evaluator, usual))
    pool = audited_pool(evaluator, ranking, pilots, audited, FOR_SAMPLES)
    found = [evaluator.search(pool.plan, u.__getitem__, own).best.factor for own in steps]
    factors = np.concatenate(found)
    near = np.flatnonzero(is_near_failure(factors / required, margin_of(pool)))
    for own in np.split(near, range(step, len(near), step)) if len(near) else ():
        again = evaluator.search(pool.wider, u.__getitem__, own).best.factor
        factors[own] = np.where(again < factors[own], again, factors[own])
    return factors
