import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import approx
from scipy import stats

import slopejax as sj
from slopejax.analysis.problem import Slope, pose
from slopejax.model.uncertainty import draw, realise
from slopejax.numerics import tan_degrees
from slopejax.probability import streams
from slopejax.probability.correlation import gaussian_rho
from slopejax.probability.distributions import from_normal, mean_of
from slopejax.reliability.estimates import counted

SIGMA = np.sqrt(np.log1p(0.09))
SCALE = 3 * 6**0.5 / np.pi
PAIRS = [
    (sj.Normal(10, std=3), stats.norm(10, 3)),
    (sj.Lognormal(10, cov=0.3), stats.lognorm(SIGMA, scale=10 * np.exp(-(SIGMA**2) / 2))),
    (sj.Gamma(10, cov=0.5), stats.gamma(4, scale=2.5)),
    (sj.Gamma(10, cov=2), stats.gamma(0.25, scale=40)),
    (sj.Gumbel(10, std=3), stats.gumbel_r(10 - np.euler_gamma * SCALE, SCALE)),
    (sj.Beta(0.4, std=0.2), stats.beta(2, 3)),
    (sj.Beta(0.25, std=0.125**0.5), stats.beta(0.125, 0.375)),
    (sj.Beta(4, std=1, low=2, high=7), stats.beta(2, 3, 2, 5)),
    (sj.Uniform(2, 7), stats.uniform(2, 5)),
    (sj.Triangular(2, 3, 7), stats.triang(0.2, 2, 5)),
    (sj.Normal(10, std=3, low=7, high=19), stats.truncnorm(-1, 3, 10, 3)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_quantiles_match_scipy(ours, theirs, double):
    u = np.linspace(-5, 5, 21)
    expected = np.where(u < 0, theirs.ppf(stats.norm.cdf(u)), theirs.isf(stats.norm.sf(u)))
    np.testing.assert_allclose(jax.jit(from_normal)(ours, u), expected, rtol=1e-4, atol=1e-9)
    assert float(mean_of(ours)) == approx(theirs.mean(), rel=1e-5)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_truncation_rescales_the_parent(k):
    ours, parent = PAIRS[k]
    u, (low, high) = np.linspace(-3, 3, 7), parent.cdf([8, 15])
    values = jax.jit(from_normal)(sj.replace(ours, {"low": 8, "high": 15}), u)
    np.testing.assert_allclose(
        values, parent.ppf(low + (high - low) * stats.norm.cdf(u)), rtol=1e-4
    )


def test_beta_quantile_has_derivatives_in_its_shape(double):
    def scipy_quantile(mean, std):
        size = mean * (1 - mean) / std**2 - 1
        return stats.beta.ppf(stats.norm.cdf(1.3), mean * size, (1 - mean) * size)

    gradient = jax.jit(jax.grad(from_normal))(sj.Beta(0.4, std=0.12), 1.3)
    h = 1e-6
    assert gradient.mean == approx(
        (scipy_quantile(0.4 + h, 0.12) - scipy_quantile(0.4 - h, 0.12)) / 2 / h, rel=1e-5
    )
    assert gradient.std == approx(
        (scipy_quantile(0.4, 0.12 + h) - scipy_quantile(0.4, 0.12 - h)) / 2 / h, rel=1e-5
    )


def test_pearson_correlation_of_lognormals_has_its_closed_form():
    rho = gaussian_rho(sj.Lognormal(1, cov=0.5), sj.Lognormal(3, cov=0.8), -0.4)
    assert rho == approx(np.log1p(-0.16) / np.sqrt(np.log1p(0.25) * np.log1p(0.64)), abs=1e-5)


def test_tangent(double):
    angles = np.linspace(-20, 89, 50)
    np.testing.assert_allclose(tan_degrees(angles), np.tan(np.radians(angles)), rtol=1e-13)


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


def test_normals_come_from_threefry():
    key = jax.random.key(7, impl="threefry2x32")
    for number in (streams.PILOT, 4_000_000_000, 12345):
        key = jax.random.fold_in(key, np.uint32(number))
    bits = int(jax.random.key_data(key)[0])
    expected = stats.norm.ppf((bits // 2 + 0.5) / 2**32) * (1 if bits % 2 else -1)
    drawn = streams.seeded_normals(7, streams.PILOT, np.uint32([4_000_000_000]), np.uint32([12345]))
    assert drawn[0, 0] == approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", streams.SAMPLINGS)
def test_a_sample_depends_on_its_seed_and_number_alone(sampling):
    labels, chosen = np.arange(5, dtype=np.uint32), np.array([2500, 3, 1100])
    whole = np.asarray(streams.sampler(sampling, 7, labels)(np.arange(3000)))
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            streams.sampler(sampling, 7, labels)(chosen), whole[chosen], atol=1e-5
        )
    assert abs(whole - streams.sampler(sampling, 8, labels)(np.arange(3000))).mean() > 0.5
    assert stats.kstest(whole.ravel(), "norm").pvalue > 0.01


@pytest.mark.parametrize("sampling", streams.SAMPLINGS)
def test_intervals_cover(sampling):
    labels, count, covered = np.arange(2, dtype=np.uint32), 8192, 0
    for seed in range(20):
        u = np.asarray(streams.sampler(sampling, seed, labels)(np.arange(count)))
        low, high = counted(u.sum(axis=1) > 2, streams.replicates(sampling, count)).pf_interval
        covered += low <= stats.norm.sf(2**0.5) <= high
    assert covered >= 17


def test_no_failures_give_a_bound_and_no_index():
    estimate = counted(np.asarray(jnp.zeros(1000, bool)), None)
    assert estimate.beta is None
    assert estimate.pf_interval == approx((0, 1 - 0.025**0.001))
