"""Pools on a random geometry, against closed forms and against full searches of each sample."""

import numpy as np
import pytest
from conftest import factors

import slopejax as sj
from slopejax.analysis.stability import solve_for_run
from slopejax.model.paths import variables
from slopejax.probability import streams
from slopejax.sampling.catalogue import catalogue_of
from slopejax.sampling.evaluator import Evaluator
from slopejax.study.problem import pose

SEARCH = sj.Search("circle", points=(11, 11, 7))


@pytest.mark.slow
def test_the_drift_of_a_clay_slope_is_that_of_its_closed_form():
    """The height alone sets every length, so F on a stretched circle is in proportion to 1 / H."""
    shape = sj.Geometry(height=sj.Uniform(9.9, 10.1), run=2, depth=1e-3, toe_width=1e-3)
    model = sj.Model(shape, {"clay": sj.Soil(20, 40)}, search=SEARCH)
    problem, _ = pose(model, sj.Analysis("monte_carlo", slices=12))
    catalogue = catalogue_of(problem, solve_for_run(problem)[1])
    on_the_face = np.asarray(catalogue.admissible & (catalogue.vectors[:, :2].max(axis=1) < 22))
    slopes = np.asarray(catalogue.drift)[on_the_face]
    assert len(slopes) > 50 and catalogue.scale is None
    np.testing.assert_allclose(np.median(slopes, axis=0), -1 / 10, rtol=0.02)


@pytest.mark.slow
def test_a_random_base_and_boundary_need_no_pool_that_is_solved_whole():
    ground = [[-17, 31], [40, 31], [58, 25], [114, 25], [132, 19], [168, 19]]
    soils = {
        "fill": sj.Soil(sj.Normal(20, std=1.1), 0, sj.Normal(30, std=1.8)),
        "crust": sj.Soil(20, 41),
        "clay": sj.Soil(19, sj.Lognormal(31, cov=0.15)),
    }
    layers = [sj.Layer("fill", 19), sj.Layer("crust", sj.Normal(15, std=0.5)), sj.Layer("clay")]
    model = sj.Model(sj.Geometry(ground, sj.Normal(0.5, std=1)), soils, layers, search=SEARCH)
    result = sj.monte_carlo(model, samples=640, slices=16)
    assert result.audit["screen_excess"] < 3e-4  # beyond that, the pool is solved whole

    problem, _ = pose(model, result.study.analysis)
    searcher = Evaluator(problem, solve_for_run(problem)[1], 1.0, 512)
    everything, unaudited = searcher.plan(searcher.admissible, thorough=True), np.arange(512, 640)
    normals = streams.sampler("random", 0, problem.space.labels)
    excess = factors(result)[512:] / searcher.search(everything, normals, unaudited).best.factor - 1
    assert excess.min() > -1e-5 and excess.mean() < 2e-4 and excess.max() < 1e-2


@pytest.mark.long
@pytest.mark.slow
def test_trials_keep_to_the_top_of_a_strong_layer_as_it_moves():
    """Held still, a circle that touches it at its mean cuts into it in half of the samples."""

    def section(soft, stiff, top):
        ground = sj.Geometry([[0, 0], [27, 0], [54, 9], [81, 9]], -13.5)
        soils = {"soft": sj.Soil(19, soft), "stiff": sj.Soil(20, stiff)}
        return sj.Model(ground, soils, [sj.Layer("soft", top), sj.Layer("stiff")])

    model = section(sj.Lognormal(30, cov=0.2), sj.Lognormal(160, cov=0.2), sj.Normal(-2.7, std=0.8))
    result = sj.monte_carlo(model, samples=576)

    problem, _ = pose(model, result.study.analysis)
    normals = np.asarray(streams.sampler("random", 0, problem.space.labels)(np.arange(512, 576)))
    u, spread = dict(zip(variables(model), normals.T, strict=True)), np.sqrt(np.log(1.04))
    soft, stiff = (
        mean * np.exp(spread * u[f"soils.{name}.cohesion"] - spread**2 / 2)
        for name, mean in (("soft", 30), ("stiff", 160))
    )
    top = -2.7 + 0.8 * u["layers.0.bottom"]
    samples = np.stack([soft, stiff, top], axis=1).tolist()
    searched = np.array([sj.stability(section(*sample)).factor_of_safety for sample in samples])
    excess = factors(result)[512:] / searched - 1
    assert excess.min() > -1e-3 and excess.mean() < 1e-3 and excess.max() < 2e-2
