"""Between and beyond the points of a grid of water."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import approx
from real_ground import SURFACE, slope
from scipy.interpolate import LinearNDInterpolator

import slopejax as sj
from slopejax.model.water_grid import mesh_of


def nodes(kind, random):
    across, up = np.meshgrid(np.linspace(-100, 100, 5), np.linspace(-10, 8, 37))
    return {
        "scattered": random.uniform([-100, -10], [100, 8], (300, 2)),
        "flat": np.c_[across.ravel(), up.ravel()],
        "tall": np.c_[up.ravel(), across.ravel()],
        "sheared": np.c_[across.ravel() + up.ravel() / 3, (up + across / 20).ravel()].round(3),
        "graded": random.normal(size=(3000, 2)) ** 3,
    }[kind]


KINDS = "scattered", "flat", "tall", "sheared", "graded"


def between(places, random):
    return np.einsum(
        "nk,nkd->nd", random.dirichlet([1] * 3, 500), random.choice(places, (500, 3))
    ).T


def read(rows, x, y):
    return mesh_of(rows, np.zeros(2), False).at(jnp.asarray(x), jnp.asarray(y))


@pytest.mark.parametrize("kind", KINDS)
def test_a_plane_comes_back_inside_and_outside(kind):
    places = nodes(kind, random := np.random.default_rng(0))
    x, y = 2 * between(places, random)
    found = read(np.c_[places, 3 + places @ [0.2, -9.81]], x, y)
    assert found == approx(3 + 0.2 * x - 9.81 * y, abs=1e-5 * np.ptp(places @ [0.2, -9.81]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_is_never_overshot(kind):
    places = nodes(kind, random := np.random.default_rng(1))
    found = read(np.c_[places, 100.0 * (places[:, 1] < 0)], *between(places, random))
    assert found.min() > -0.01 and found.max() < 100.01 and np.ptp(found) > 99


@pytest.mark.parametrize("spacing", [50, 200])
def test_columns_far_apart_give_their_own_profile_between_them(spacing):
    x, y = (
        part.ravel() for part in np.meshgrid(spacing * np.arange(-2, 3), np.arange(-40, 33) / 4)
    )
    at = np.random.default_rng(2).uniform([-spacing, -9], [spacing, 7], (500, 2)).T

    def profile(y):
        return np.interp(y, [-10, -3, -0.5, 8], [117.7, 49, 0, 0])

    assert read(np.c_[x, y, profile(y)], *at) == approx(profile(at[1]), abs=0.4)


def test_a_fine_mesh_keeps_detail_that_is_small_beside_it():
    places = np.random.default_rng(3).normal(size=(20_000, 2)) ** 3 * [50, 5]
    at = np.random.default_rng(4).uniform(-2, 2, (2, 500))
    values, exact = np.sin(places).sum(axis=1), np.sin(at).sum(axis=0)
    straight = LinearNDInterpolator(places, values)(at.T)
    assert np.std(read(np.c_[places, values], *at) - exact) < np.std(straight - exact) < 0.01


@pytest.mark.parametrize("count", [3, 4])
def test_the_fewest_points_give_their_plane(count):
    places = np.array([[0.0, 0], [10, 0], [0, 5], [10, 5]])[:count]
    assert read(np.c_[places, places @ [1, -2]], [3.0, 40], [1.0, 9]) == approx([1, 22], abs=1e-4)


def test_traced_rows_give_the_same_values_and_their_gradient():
    places = nodes("scattered", random := np.random.default_rng(5))
    rows = np.c_[places, np.sin(places[:, 0] / 40) * 20 - 9 * places[:, 1]]
    x, y = between(places, random)
    value, gradient = jax.jit(jax.value_and_grad(lambda given: read(given, x, y).mean()))(rows)
    assert value == approx(read(rows, x, y).mean(), abs=1e-3)
    for step in (np.c_[0 * places, 0.1 * np.cos(places[:, 0] / 30)], np.array([[0, 0.1, 0]])):
        change = (read(rows + step, x, y) - read(rows - step, x, y)).mean() / 2
        assert np.sum(np.asarray(gradient) * step) == approx(change, rel=0.02)


@pytest.mark.slow
def test_a_large_grid_has_one_array_of_sensitivities_and_a_stage_its_own():
    x, y = (
        part.ravel() for part in np.meshgrid(np.linspace(-20, 50, 80), np.linspace(-12, 10, 70))
    )
    clay = sj.Soil(19, strength="undrained_ratio", strength_ratio=sj.Lognormal(0.6, cov=0.2))

    def form(rise, earlier):
        def water(level):
            return sj.Water(head_grid=np.c_[x, y, 0 * x + level])

        model = slope(clay, water=water(rise - 1), stages=[sj.Stage(water=water(earlier - 4))])
        return sj.form(sj.replace(model, {"soils.soil.strength_exponent": 0.8}), surface=SURFACE)

    slopes = form(0, 0).sensitivities
    for path, step in (("water.head_grid", (0.2, 0)), ("stages.0.water.head_grid", (0, 0.2))):
        change = (form(*step).beta - form(*-np.array(step)).beta) / 0.4
        assert slopes[path][:, 2].sum() == approx(change, rel=0.03)
