"""Pilot samples, and the ranking of every trial by how near it came to winning one."""

from typing import NamedTuple

import numpy as np

from slopejax.probability.streams import PILOT, normals_for
from slopejax.sampling.evaluator import Evaluator, Normals, Searched
from slopejax.sampling.lattice import lattice_of
from slopejax.sampling.sizes import FEW, FEW_THOROUGH

PILOT_SAMPLES, THOROUGH_SAMPLES = FEW, FEW_THOROUGH
_WIDEST = 3.0
_DOUBTFUL = 1.15  # an inexact screen is trusted to rule out only what it puts this far behind
_PLAUSIBLE = 20_000  # trials that a rough ranking passes on to a fine one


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
    normals = normals_for(seed, PILOT, numbers, labels)
    return (np.asarray(normals) * spreads[:, None].astype(normals.dtype)).__getitem__


def _rough_search(evaluator: Evaluator, normals: Normals, numbers: np.ndarray) -> Searched:
    """Of a large grid only the lattice is screened; the rest score as their best neighbour."""
    lattice = lattice_of(evaluator)
    tried = evaluator.admissible if lattice is None else lattice.trials
    # Scores are ratios to a first best. Where that is poor, one sample's trials crowd out the rest.
    sparse = evaluator.plan(tried & (np.cumsum(tried) % 5 == 1), rounds=1)
    first = evaluator.search(sparse, normals, numbers).best
    plan = evaluator.plan(tried, np.zeros_like(tried), rounds=1)
    rough = evaluator.search(plan, normals, numbers, first, scored=True)
    if lattice is None:
        return rough
    return rough._replace(scores=lattice.estimates(rough.scores).least)


def rank(evaluator: Evaluator, normals: Normals, *, thorough: bool = False) -> Ranking:
    numbers = np.arange(THOROUGH_SAMPLES if thorough else PILOT_SAMPLES)
    rough = _rough_search(evaluator, normals, numbers)
    if thorough:
        near = unscreened(evaluator, rough.scores)
    else:
        last = min(_PLAUSIBLE, len(rough.scores) - 1)
        near = evaluator.admissible & (rough.scores <= np.partition(rough.scores, last)[last])
    plan = evaluator.plan(near, np.zeros_like(near), thorough=thorough, rounds=1)
    start = rough.best._replace(reference=rough.best.factor) if thorough else rough.best
    fine = evaluator.search(plan, normals, numbers, start, scored=True)
    return Ranking(np.where(near, fine.scores, rough.scores + thorough), fine.best.winner)


def unscreened(evaluator: Evaluator, scores: np.ndarray) -> np.ndarray:
    """Trials that an inexact screen cannot be trusted to rule out."""
    scale = evaluator.catalogue.scale
    return evaluator.admissible & ((scores < _DOUBTFUL) | (scale is not None and scale == 0))
