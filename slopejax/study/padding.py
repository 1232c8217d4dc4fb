"""Rounding the ground up to a few sizes, so that an edited section finds its kernels ready."""

import numpy as np

from slopejax.model.outline import rightward
from slopejax.pytree import evolve
from slopejax.search.multistart import FEWEST_POINTS
from slopejax.study.problem import Problem

_GROUND_POINTS = (FEWEST_POINTS, 9, 13, 18, 25, 32)
_GROUND_STEP = 16  # beyond those


def with_padded_ground(problem: Problem) -> Problem:
    """The same section, whose last point is repeated. It is not for taking gradients."""
    geometry = problem.model.geometry
    if geometry.ground is None or not problem.method.has_slices:
        return problem
    ground = rightward(geometry.ground)
    if ground[-1, 0] - ground[-2, 0] <= 1e-5 * (ground[-1, 0] - ground[0, 0]):
        return problem  # the ground's height there would become that of the step's outer end
    count = len(ground)
    room = next((size for size in _GROUND_POINTS if size >= count), count + -count % _GROUND_STEP)
    ground = np.pad(ground, ((0, room - count), (0, 0)), "edge")
    return evolve(problem, model=evolve(problem.model, geometry=evolve(geometry, ground=ground)))
