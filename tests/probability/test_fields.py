import jax
import numpy as np
import pytest
from conftest import approx

import slopejax as sj
from slopejax.probability import streams
from slopejax.probability.kernels import KERNELS
from slopejax.study.problem import pose
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import draw, realise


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


# Of the distance apart over the scale of fluctuation.
CORRELATIONS = {
    "matern32": lambda d: (1 + 4 * d) * np.exp(-4 * d),
    "matern52": lambda d: (1 + 16 * d / 3 + (16 * d / 3) ** 2 / 3) * np.exp(-16 * d / 3),
    "squared_exponential": lambda d: np.exp(-np.pi * d**2),
    "exponential": lambda d: np.exp(-2 * d),
}
SURVEYED = np.array([5000.0, 300.0])
GEOMETRY = sj.Geometry(np.add(SURVEYED, [[0, 0], [10, 0], [20, 5], [30, 5]]), SURVEYED[1] - 5)
POINTS = np.random.default_rng(0).uniform([0, -5], [30, 5], (40, 2))


@pytest.mark.parametrize(
    ("kernel", "rotation"),
    [("matern32", None), ("matern52", 25), ("squared_exponential", -110), ("exponential", 10)],
)
def test_a_kernel_and_its_rotation_give_the_stated_covariance(kernel, rotation):
    """A normal field is linear in u, so unit vectors give its covariance with no sampling."""
    field = sj.Field(kernel, scale_of_fluctuation=(40, 8), rotation=rotation)
    g = sj.limit_state(sj.Model(GEOMETRY, {"a": sj.Soil(20, sj.Normal(50, std=2, field=field))}))
    modes = np.asarray(g.field("soils.a.cohesion", np.eye(g.dimension), SURVEYED + POINTS)) - 50
    apart = (POINTS[:, None] - POINTS[None]) @ [1, 1j] * np.exp(-1j * np.radians(rotation or 0))
    expected = CORRELATIONS[kernel](abs(apart.real) / 40) * CORRELATIONS[kernel](
        abs(apart.imag) / 8
    )
    tolerance = 0.06 if kernel == "exponential" else 0.015
    np.testing.assert_allclose(modes.T @ modes / 4, expected, atol=tolerance)


@pytest.mark.parametrize("field", [None, sj.Field("matern52", scale_of_fluctuation=20)])
def test_a_trend_adds_to_the_mean_and_keeps_the_cov(field):
    angle = sj.Weibull(20, cov=0.15, field=field, trend=sj.Trend(1.5, SURVEYED[1] + 2))
    g = sj.limit_state(sj.Model(GEOMETRY, {"a": sj.Soil(20, friction_angle=angle)}))
    u = g.normals(np.arange(4096), sampling="sobol")
    values = np.asarray(g.field("soils.a.friction_angle", u, SURVEYED + POINTS))
    mean = 20 + 1.5 * np.maximum(2 - POINTS[:, 1], 0)
    np.testing.assert_allclose(values.mean(axis=0), mean, rtol=3e-3)
    np.testing.assert_allclose(values.std(axis=0), 0.15 * mean, rtol=0.02)
