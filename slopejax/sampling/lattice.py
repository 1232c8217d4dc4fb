"""Judging a large grid of circles from a lattice: every third exit and entry, at every level.

F changes slowly as the ends move, but can have a cusp at one level, as in a thin seam.
"""

from typing import NamedTuple

import numpy as np

from slopejax.model.parts import Counts
from slopejax.sampling.catalogue import grid_size
from slopejax.sampling.evaluator import Evaluator
from slopejax.search.grid import two_stages

_STRIDE = 3
_LEAST_POINTS = 41  # along an axis; a coarser one is searched whole
_LEAST_TRIALS = 40_000


class Estimates(NamedTuple):
    """Of each trial's score, from the corners of its cell. A trial of the lattice has its own."""

    least: np.ndarray
    floor: np.ndarray  # lower again, by half of the corners' spread
    is_enclosed: np.ndarray  # every corner has a score


def _corners(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places on the lattice either side of each place along an axis."""
    places, stride = np.arange(count), _STRIDE if count >= _LEAST_POINTS else 1
    below = np.where(places == count - 1, places, places // stride * stride)
    return below, np.minimum(-(-places // stride) * stride, count - 1)


class Lattice:
    def __init__(self, points: Counts, admissible: np.ndarray) -> None:
        self._shape, self._admissible = (*points[:2], 2 * points[2]), admissible
        self._exits, self._entries = map(_corners, points[:2])
        on_lattice = np.outer(np.equal(*self._exits), np.equal(*self._entries))
        self.trials = admissible.copy()  # those that are not the grid's are all searched
        self._grid(self.trials)[~on_lattice] = False
        # So is one that has no admissible corner to be judged by.
        self._grid(self.trials)[...] |= self._grid(admissible) & ~np.logical_or.reduce(
            self._at_corners(admissible)
        )

    def _grid(self, of_trials: np.ndarray) -> np.ndarray:
        """A view, as [exits, entries, levels]."""
        return of_trials[: np.prod(self._shape)].reshape(self._shape)

    def _at_corners(self, of_trials: np.ndarray) -> list[np.ndarray]:
        grid = self._grid(of_trials)
        return [grid[exits][:, entries] for exits in self._exits for entries in self._entries]

    def estimates(self, scores: np.ndarray) -> Estimates:
        """From the scores of the lattice's trials. With no scored corner, an estimate is 0."""
        known = np.where(np.isfinite(scores), np.maximum(scores, 1e-3), np.nan).astype(np.float32)
        corners = self._at_corners(known)
        low, high = np.fmin.reduce(corners), np.fmax.reduce(corners)
        found = Estimates(scores.copy(), scores.copy(), np.ones(len(scores), bool))
        between = self._grid(self._admissible & ~self.trials)
        parts = low, low * np.sqrt(low / high), ~np.isnan(sum(corners))
        for whole, part in zip(found, parts, strict=True):
            self._grid(whole)[between] = np.nan_to_num(part[between])
        return found

    def around(self, trials: np.ndarray) -> np.ndarray:
        """The admissible trials within a cell's width, and a level, of any of these."""
        near, reach = np.zeros_like(self._admissible), (_STRIDE - 1, _STRIDE - 1, 2)
        of_grid = np.unique(trials[trials < np.prod(self._shape)])
        for place in np.transpose(np.unravel_index(of_grid, self._shape)):
            sides = (slice(max(at - k, 0), at + k + 1) for at, k in zip(place, reach, strict=True))
            self._grid(near)[tuple(sides)] = True
        return near & self._admissible


def lattice_of(evaluator: Evaluator) -> Lattice | None:
    """None for polylines, and for a grid that is quick to search whole."""
    search, admissible = evaluator.problem.model.search, evaluator.admissible
    if admissible[: grid_size(search)].sum() < _LEAST_TRIALS:
        return None
    return Lattice(two_stages(search).points, admissible)
