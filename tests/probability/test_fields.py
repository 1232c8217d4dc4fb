import jax
import numpy as np
import pytest
from conftest import approx

import slopejax as sj
from slopejax.model.uncertainty import draw, realise
from slopejax.probability import streams
from slopejax.probability.karhunen_loeve import KERNELS
from slopejax.study.problem import Slope, pose


@pytest.mark.parametrize(("kernel", "power"), [("squared_exponential", 2), ("exponential", 1)])
def test_fields_have_the_stated_moments_and_correlations(kernel, power):
    field = sj.Field(kernel, autocorrelation_distance=(20, 2))
    soil = sj.Soil(
        20, sj.Lognormal(10, cov=0.3, field=field), tan_phi=sj.Normal(0.6, std=0.1, field=field)
    )
    paths = ("soils.clay.cohesion", "soils.clay.tan_phi")
    geometry = sj.Geometry([[0, 0], [10, 0], [20, 5], [30, 5]], -5)
    model = sj.Model(geometry, {"clay": soil}, correlations=[sj.Correlation(paths, -0.5)])
    problem, _ = pose(model, sj.Analysis("monte_carlo"))
    x, y = np.array([[-7.3, 4.7, -7.3, 4.7], [-3.1, -3.1, -1.6, -1.6]], np.float32)

    @jax.jit
    def read(problem, u):
        joint = Slope(problem).joint
        batch = [
            field.at(x[:, None], y[:, None]) for field in draw(joint, u.T, clip=False).values()
        ]
        return *batch, realise(joint, u[0], clip=False).soils["clay"].cohesion.at(x, y)

    cohesion, tan_phi, first = map(
        np.asarray,
        read(problem, streams.sampler("random", 0, problem.space.labels)(np.arange(12_000))),
    )
    np.testing.assert_allclose(first, cohesion[:, 0], rtol=1e-4)
    np.testing.assert_allclose([cohesion.mean(), tan_phi.mean()], [10, 0.6], rtol=0.01)
    np.testing.assert_allclose([cohesion.std(), tan_phi.std()], [3, 0.1], rtol=0.03)
    expected = np.exp(-((abs(x - x[0]) / 20) ** power) - (abs(y - y[0]) / 2) ** power)
    np.testing.assert_allclose(np.corrcoef(np.log(cohesion))[0], expected, atol=0.03)
    assert np.corrcoef(np.log(cohesion[0]), tan_phi[0])[0, 1] == approx(-0.5, abs=0.03)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_keeps_both_conventions_of_length(name):
    correlation = KERNELS[name].correlation or (lambda xp, lag: xp.exp(-lag))
    lags = np.linspace(0, 40, 40_001)
    assert correlation(np, np.array([0.0, 1.0])) == approx([1, 1 / np.e], rel=1e-3)
    area = 2 * np.trapezoid(correlation(np, lags), lags)
    assert KERNELS[name].fluctuation_ratio == approx(area, rel=1e-3)
