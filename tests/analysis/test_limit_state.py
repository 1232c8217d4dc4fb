import jax
import numpy as np
import pytest
from conftest import approx, factors, least, study

import slopejax as sj
from slopejax import reliability

CLAY = sj.Soil(19, sj.Lognormal(12, cov=0.3), sj.Lognormal(28, cov=0.1))
MODEL = sj.Model(sj.Geometry(height=10, angle=36), {"clay": CLAY})
CIRCLE = sj.Surface(circle=(2, 18, 18.2))


def fixed_at(g, u, model=MODEL):
    return sj.replace(model, {path: float(value) for path, value in g.values(u).items()})


@pytest.mark.slow
def test_g_is_the_least_factor_of_the_slope_with_those_values():
    g = sj.limit_state(MODEL)
    for u in ([0.0, 0.0], [-2.0, 1.0], [1.5, -2.5]):
        assert 1 + g(u) == approx(least(fixed_at(g, u)), rel=1e-4)


@pytest.mark.slow
def test_g_has_the_gradients_of_its_differences():
    def g(u, angle):
        return sj.limit_state(sj.replace(MODEL, {"geometry.angle": angle}))(u)

    u, steps = np.array([-1.0, 0.5]), np.eye(3) * [0.05, 0.05, 0.5]
    slopes = np.append(*jax.grad(g, (0, 1))(u, 36.0))
    differences = [g(u + h[:2], 36 + h[2]) - g(u - h[:2], 36 - h[2]) for h in steps]
    assert slopes == approx(np.array(differences) / (2 * steps.diagonal()), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["random", "latin_hypercube", "sobol"])
def test_a_batch_gives_the_factors_of_monte_carlo(sampling):
    asked = study("c_phi", {"analysis.seed": 3, "analysis.sampling": sampling})
    g = sj.limit_state(asked.model, slices=asked.analysis.slices)
    numbers = np.arange(600)[::-1]
    ratios = (1 + g(g.normals(numbers, 3, sampling))) / factors(sj.run(asked))[numbers]
    assert abs(ratios.mean() - 1) < 1e-3 and np.percentile(abs(ratios - 1), 99) < 0.012


@pytest.mark.slow
def test_single_searches_give_the_factors_of_monte_carlo():
    asked = study("c_phi", {"search.points": [81, 81, 41]})
    g = sj.limit_state(study("c_phi").model, slices=asked.analysis.slices)
    searched = [1 + g(g.normals(i, asked.analysis.seed)) for i in range(20)]
    ratios = np.array(searched) / factors(sj.run(asked))[:20]
    assert abs(ratios.mean() - 1) < 2e-3 and abs(ratios - 1).max() < 0.012


@pytest.mark.long
@pytest.mark.slow
def test_form_on_g_is_form_on_the_slope():
    g = sj.limit_state(MODEL)
    assert reliability.form(g, g.dimension).beta == approx(sj.form(MODEL).beta, abs=5e-3)


@pytest.mark.slow
def test_on_a_given_surface_every_way_of_calling_agrees():
    g = sj.limit_state(MODEL, "bishop", CIRCLE)
    u = g.normals(range(5))
    expected = [least(fixed_at(g, row), surface=CIRCLE) - 1 for row in u]
    traced = jax.jit(lambda g, k: (g(g.normals(k)), jax.vmap(g)(g.normals(k))))(g, np.arange(5))
    constant = jax.jit(lambda one: one * g(u))(1.0)
    for found in ([g(row) for row in u], g(u), *traced, constant):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_normals_of_fields_can_be_made_inside_a_transform():
    g = sj.limit_state(study("c_phi").model)
    np.testing.assert_array_equal(jax.jit(lambda: g.normals([3, 9]))(), g.normals(range(10))[3::6])


@pytest.mark.slow
def test_a_traced_value_out_of_range_gives_nan():
    def g(weight):
        model = sj.replace(MODEL, {"soils.clay.unit_weight": weight})
        return sj.limit_state(model, surface=CIRCLE)(np.zeros(2))

    assert np.isnan(jax.vmap(g)(np.array([19.0, -1.0]))).tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g: g(np.zeros(3)), r"u has the shape \(3,\).*\(2,\) or \(samples, 2\)"),
        (lambda g: g(np.zeros((2, 5))), r"shape \(2, 5\)"),
        (lambda g: g(0.5), "u = 0.5"),
        (lambda g: g([0, np.nan]), "u holds nan"),
        (lambda g: g.values([[0, 0], [1]]), "give standard normals"),
        (lambda g: g.field("soils.clay.cohesin", [0, 0], [[0, 0]]), "soils.clay.cohesion'"),
        (lambda g: g.field("soils.clay.cohesion", [0, 0], [0, 0]), "points has the shape"),
        (lambda g: g.normals([0.5]), "give whole numbers"),
        (lambda g: g.normals(-1), "numbers = -1"),
        (lambda g: g.normals(0, seed=-1), "seed = -1"),
        (lambda g: g.normals(0, sampling="sobel"), "did you mean 'sobol'"),
        (lambda g: sj.limit_state(fixed_at(g, [0, 0])), "needs a random input"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(sj.InputError, match=words):
        call(sj.limit_state(MODEL))
