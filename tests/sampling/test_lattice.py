import families
import numpy as np
import pytest

import slopejax as sj
from slopejax.analysis.stability import solve_for_run
from slopejax.probability import streams
from slopejax.sampling.evaluator import Evaluator
from slopejax.sampling.lattice import Lattice
from slopejax.sampling.pool import least_of_all
from slopejax.study.problem import pose


def test_floors_lie_under_a_smooth_score_and_a_lone_trial_is_searched():
    points, extra = (42, 45, 3), 5
    i, j, k = np.indices((42, 45, 6))
    smooth = 1 + ((i - 20.4) / 40) ** 2 + ((j - 31.6) / 60) ** 2 + 0.3 * (k % 3)
    inside = i + j > 30
    inside[1, 1, 2] = True
    scores, admissible = np.append(smooth, [7.0] * extra), np.append(inside, [True] * extra)
    lattice = Lattice(points, admissible)
    tried = lattice.trials[:-extra].reshape(i.shape)
    assert tried[1, 1, 2] and tried[41, 44].all() and not tried[22, 30].any()
    assert lattice.trials[-extra:].all() and not (lattice.trials & ~admissible).any()
    assert lattice.trials.sum() < 0.15 * admissible.sum()

    least, floor, is_enclosed = lattice.estimates(np.where(lattice.trials, scores, np.inf))
    assert (floor[lattice.trials] == scores[lattice.trials]).all()
    assert (floor < scores + 2e-3)[admissible & is_enclosed].all()
    assert abs(least / scores - 1)[admissible].max() < 0.1
    assert not is_enclosed[np.ravel_multi_index((16, 16, 0), i.shape)]
    assert lattice.around(np.array([np.ravel_multi_index((41, 30, 0), i.shape)])).sum() == 3 * 5 * 3


@pytest.mark.slow
@pytest.mark.parametrize("number", range(100, 104))
def test_the_audit_finds_what_screening_every_trial_does(number):
    _, model = families.slope("plain", number)
    height, soil = model.geometry.ground[:, 1].max(), model.soils["top"]
    field = sj.Field("squared_exponential", autocorrelation_distance=(5 * height, 0.25 * height))
    changes = {"soils.top.cohesion": sj.Lognormal(soil.cohesion, cov=0.4, field=field)}
    problem, _ = pose(sj.replace(model, changes), sj.Analysis("monte_carlo", slices=20))
    solved, found = solve_for_run(problem)
    searcher = Evaluator(problem, found, solved.factor, 512)
    everything, normals = searcher.admissible, streams.sampler("random", 0, problem.space.labels)
    whole = searcher.search(searcher.plan(everything), normals, np.arange(512)).best
    pruned = least_of_all(searcher, everything & (np.cumsum(everything) % 500 == 0), normals).best
    excess = pruned.factor / whole.factor - 1
    assert abs(excess).mean() < 5e-6 and abs(excess).max() < 1e-3
