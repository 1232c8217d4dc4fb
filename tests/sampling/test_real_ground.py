"""Sampling's shared trial surfaces against solving every one of them, on each kind of ground."""

import families
import numpy as np
import pytest
from conftest import approx

import slopejax as sj
from slopejax.analysis.stability import solve_for_run
from slopejax.sampling.evaluator import Evaluator
from slopejax.study.problem import pose

pytestmark = pytest.mark.slow


@pytest.mark.long
@pytest.mark.parametrize(
    ("group", "kind", "worst"),
    [
        ("random rock", "monte_carlo", 2e-3),
        ("random drawdown", "monte_carlo", 5e-3),
        ("random floored", "monte_carlo", 1e-4),
        ("random soft", "yield_acceleration", 1e-4),
    ],
)
def test_the_screen_finds_the_least_of_the_trial_surfaces(group, kind, worst):
    model = sj.replace(families.slope(group, 0)[1], {"search.points": (9, 9, 7)})
    problem = pose(model, sj.Analysis(kind, slices=20))[0]
    solved, found = solve_for_run(problem)
    evaluator = Evaluator(problem, found, solved.factor, 32)
    u = np.random.default_rng(0).normal(size=(32, problem.space.dimension)).astype("f4")
    screened, every = (
        evaluator.search(
            evaluator.plan(evaluator.admissible, thorough=own), u.__getitem__, np.arange(32)
        )
        for own in (False, True)
    )
    assert screened.best.factor == approx(every.best.factor, rel=worst)
