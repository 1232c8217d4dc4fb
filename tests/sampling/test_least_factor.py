import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from conftest import approx, factors, study
from scipy import stats

import slopejax as sj
from slopejax.probability import streams
from slopejax.sampling import batch_search
from slopejax.sampling.plans import grid_for, plan_for
from slopejax.sampling.shortlist import Shortlist
from slopejax.study.problem import pose
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import draw

GROUND = np.array([[0, 0], [10, 0], [20, 10], [30, 10.0]])
UNDRAINED_GRID = {"search.strategy": "entry_exit", "search.points": [31, 31, 25]}


def brute_force(cohesion, friction, level):
    """The least F over a 4 x 4 x 5 grid, with both circles through each point."""
    least = np.inf
    for x0, x1, tangent in (
        np.stack(
            np.meshgrid(np.linspace(6, 12, 4), np.linspace(21, 27, 4), np.linspace(-4, -0.2, 5))
        )
        .reshape(3, -1)
        .T
    ):
        a, b = np.interp([x0, x1], *GROUND.T) - tangent
        for xc in np.roots([b - a, 2 * (a * x1 - b * x0), b * x0**2 - a * x1**2 + a * b * (a - b)]):
            r = ((x0 - xc) ** 2 + a**2) / (2 * a)
            s = reference.circle_slices(GROUND, (xc, tangent + r, r), (x0, x1), 600)
            if s.height.min() > 0 and r >= b:
                u = 9.81 * np.maximum(level - s.y, 0)
                least = min(
                    least,
                    reference.bishop(
                        s, 20 * s.width * s.height, cohesion, np.tan(np.radians(friction)), u
                    ),
                )
    return least


@pytest.mark.slow
def test_entry_exit_is_the_exact_least_with_plain_variables_and_water():
    search = sj.Search(
        strategy="entry_exit", exit=(6, 12), entry=(21, 27), tangent=(-4, -0.2), points=(4, 4, 5)
    )
    soil = sj.Soil(20, sj.Normal(10, std=6), sj.Uniform(10, 35))
    model = sj.Model(
        sj.Geometry(GROUND, -5), {"clay": soil}, water=sj.Water(sj.Uniform(-3, 0)), search=search
    )
    result = sj.monte_carlo(model, samples=400, seed=3)
    u = np.asarray(
        streams.sampler("random", 3, pose(model, result.study.analysis)[0].space.labels)(
            np.arange(400)
        )
    )
    cohesion, shares = 10 + 6 * u[:, 0], stats.norm.cdf(u[:, 1:])
    for k in (0, 1, 2, cohesion.argmin()):
        expected = brute_force(max(cohesion[k], 0), 10 + 25 * shares[k, 0], 3 * shares[k, 1] - 3)
        assert factors(result)[k] == approx(expected, rel=1.5e-3)
    assert result.clipped == {"soils.clay.cohesion": (cohesion < 0).sum()}
    for run in (result, sj.subset_simulation(model, samples=1000)):
        assert any("cohesion was outside its physical range" in w for w in run.warnings)


@pytest.mark.slow
def test_auto_matches_the_grid_on_a_layered_wet_section():
    changes = {"search.shape": "circle", "search.points": [21, 21, 11], "analysis.samples": 1536}
    auto = factors(sj.run(study("layered", changes)))
    grid = factors(sj.run(study("layered", changes | {"search.strategy": "entry_exit"})))
    excess = auto / grid - 1
    assert np.maximum(excess, 0).mean() < 1e-3 and np.percentile(excess, 99) < 1e-2
    assert np.sum((grid < 1) & (auto >= 1)) <= 0.005 * np.sum(grid < 1)


@pytest.mark.long
@pytest.mark.slow
def test_shortcuts_without_friction_keep_the_exact_least(monkeypatch):
    undrained, sizes = study("undrained", UNDRAINED_GRID | {"analysis.samples": 2048}), []
    rivals = Shortlist.rivals

    def counted(*arguments):
        sizes.append((found := rivals(*arguments)).sum())
        return found

    monkeypatch.setattr(Shortlist, "rivals", counted)
    quick = factors(sj.run(undrained))
    general = factors(sj.run(sj.replace(undrained, {"soils.clay.friction_angle": 1e-7})))
    np.testing.assert_allclose(quick, general, rtol=1e-5)
    assert len(sizes) == 2 and max(sizes) < 5000


@pytest.mark.slow
def test_improved_search_mostly_finds_the_grids_least():
    changes = {
        "search.strategy": "improved_entry_exit",
        "search.coarse_points": [7, 7, 5],
        "search.window": 1,
    }
    improved = sj.run(study("undrained", UNDRAINED_GRID | changes))
    excess = factors(improved) - factors(sj.run(study("undrained", UNDRAINED_GRID)))
    assert improved.trial_surfaces == 7 * 7 * 5 + 11 * 11 * 13
    assert excess.min() > -1e-5 and 0 < np.mean(excess > 1e-4) < 0.3


@pytest.mark.long
@pytest.mark.slow
def test_spencer_with_fields_is_near_bishop():
    spencer = sj.run(study(changes={"analysis.method": "spencer"}))
    # Where friction varies along a surface the methods differ by a few percent, either way.
    ratios = factors(spencer) / factors(sj.run(study()))
    assert ratios.mean() == approx(1, abs=0.01) and ratios.std() < 0.02
    assert spencer.audit["mean_excess"] < 1e-3


@pytest.mark.slow
def test_a_search_cut_short_gives_no_number(monkeypatch):
    whole = study(changes={"search.strategy": "entry_exit"})
    problem, _ = pose(whole.model, whole.analysis)
    grid = jax.device_get(grid_for(problem.at_means))
    cold = plan_for(problem, grid.admissible, np.zeros_like(grid.admissible))
    u = streams.sampler("random", 0, problem.space.labels)(np.arange(128))

    def with_rounds(most):
        def search(problem, u):
            slope, start = Slope(problem), batch_search.start_from(jnp.float32(5), len(u))
            drawn = draw(slope.joint, u.T, clip=True)
            return batch_search.search_batch(slope, jnp.asarray(grid.vectors), cold, drawn, start)

        monkeypatch.setattr(batch_search, "MOST_ROUNDS", most)
        return np.asarray(jax.jit(search)(problem, u).factor)

    exact, capped = with_rounds(30), with_rounds(2)
    assert np.isfinite(exact).all() and np.isnan(capped).any()
    np.testing.assert_allclose(capped[~np.isnan(capped)], exact[~np.isnan(capped)], rtol=1e-5)


@pytest.mark.slow
def test_monte_carlo_on_polylines_scales_with_the_cohesion():
    """Without friction F is in proportion to cohesion, on the one surface that is critical."""
    soil = sj.Soil(20, sj.Lognormal(40, cov=0.3))
    search = sj.Search("polyline", points=(9, 9, 5))
    model = sj.Model(sj.Geometry(GROUND, -3), {"clay": soil}, search=search)
    result = sj.monte_carlo(model, samples=500, method="janbu", slices=20)
    u = np.asarray(streams.sampler("random", 0, np.zeros(1, np.uint32))(np.arange(500)))[:, 0]
    sigma = np.sqrt(np.log1p(0.09))
    expected = result.factor_of_safety * np.exp(sigma * u - sigma**2 / 2)
    np.testing.assert_allclose(factors(result), expected, rtol=2e-3)
