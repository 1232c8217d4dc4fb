"""Searches and their gradients where the least F lies against a layer, a toe or a limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from conftest import approx, quick_jit

import slopejax as sj
from slopejax import extrema
from slopejax.analysis import findings
from slopejax.model.paths import numbers
from slopejax.search.envelope import optimum_gradient


def least(model, **options):
    return sj.stability(model, **options).factor_of_safety


def on_rock(crest, upper, lower, top, weak, rock):
    return sj.Model(
        sj.Geometry([[0, 0], [20, 0], [crest, 10], [70, 10]], -8),
        {"a": sj.Soil(19, *top), "b": sj.Soil(18, *weak), "c": sj.Soil(20, rock, 0)},
        [sj.Layer("a", upper), sj.Layer("b", np.c_[[0, 70], lower]), sj.Layer("c")],
        sj.Water([[0, -0.5], [20, -0.5], [38, 5], [70, 6]]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_gradient_where_a_circle_touches_rock(bits):
    models = [
        on_rock(39.378, 3.223, (-1.667, -1.041), (11.41, 27.57), (13.95, 8.147), 775),
        on_rock(38, 4, (-3, -1), (8, 30), (12, 12), 150),
        on_rock(38, 4, (-0.2, -0.2), (8, 30), (12, 22), 2000),
    ]
    with jax.enable_x64(bits == 64):
        for model in models:
            values, slopes = dict(numbers(model)), dict(numbers(jax.grad(least)(model)))
            for path in ("layers.1.bottom.0.1", "geometry.ground.1.1", "geometry.ground.2.0"):
                up, down = (least(sj.replace(model, {path: values[path] + h})) for h in (0.1, -0.1))
                assert slopes[path] == approx((up - down) / 0.2, rel=0.02, abs=6e-4), path


@pytest.mark.slow
def test_gradient_where_a_circle_leaves_the_face_along_a_strong_layer():
    def model(rise):
        return sj.Model(
            sj.Geometry([[-30, 0], [0, 0], [15.37, 10.79], [50, 10.79]], -6),
            {"a": sj.Soil(19, 15.4, 28), "b": sj.Soil(18, 200)},
            [sj.Layer("a", np.c_[[-30, 50], np.add([2.55, -0.3], rise)]), sj.Layer("b")],
        )

    for rise in np.linspace(-0.3, 0.3, 7):
        slope = jax.grad(least)(model(rise)).layers[0].bottom[:, 1].sum()
        up, down = (least(model(rise + step)) for step in (0.05, -0.05))
        assert slope == approx((up - down) / 0.1, rel=0.02)


def test_extrema_have_the_derivatives_of_jax():
    x = jnp.array([[1.0, 2.0, 2.0], [2.0, -1.0, 0.5], [0.0, 3.0, 0.5]])
    pairs = [
        (lambda a: extrema.clip(a, 0.5, a[:1]), lambda a: jnp.clip(a, 0.5, a[:1])),
        (lambda a: extrema.maximum(0.0, a) ** 2, lambda a: jnp.maximum(0.0, a) ** 2),
        (extrema.least, lambda a: a.min(axis=0)),
        (lambda a: extrema.greatest(a, axis=1), lambda a: a.max(axis=1)),
    ]
    for ours, theirs in pairs:
        for derive in (lambda f: f, jax.jacrev, jax.hessian):
            np.testing.assert_allclose(quick_jit(derive(ours))(x), quick_jit(derive(theirs))(x))


def test_probes_on_a_wall_do_not_swamp_the_gradient():
    def bind(edge, offset):
        past = jnp.maximum(offset[0] - 5e-4 - 3 * edge * (1 + 300 * offset[1]), 0)
        return None, lambda _: 1 + 0.1 * edge + jnp.sum(offset**2) + 30 * past

    assert optimum_gradient(bind, 0.0, None, further=2) == approx(0.1, abs=0.03)


def test_a_slope_that_no_probes_cancel_gives_nan():
    def bind(edge, offset):
        return None, lambda _: jnp.where(offset[0] > 0, 1 + edge + offset[0], np.inf)

    def kinked(edge, offset):
        return None, lambda _: 1 + jnp.maximum(3 * (offset[0] - edge), edge - offset[0])

    def curved(edge, offset):
        past = offset[0] - edge
        return None, lambda _: jnp.where(past >= 0, 1 + 4 * past + 200 * past**2, np.inf)

    assert np.isnan(optimum_gradient(bind, 0.0, None, further=1))
    assert np.isnan(optimum_gradient(curved, 0.0, None, further=1))
    assert optimum_gradient(kinked, 0.0, None, further=1) == approx(0, abs=1e-3)


def veneer():
    ground = np.array([[-50, 0], [0, 0], [300, 100], [380, 100.0]])
    soils = {
        "cover": sj.Soil(120, 50, 30),
        "liner": sj.Soil(120, 0, sj.Normal(20, std=2)),
        "waste": sj.Soil(70, 500, 33),
    }
    bottoms = (ground - [0, 2], ground - [0, 2.05], None)
    layers = list(map(sj.Layer, soils, bottoms))
    return sj.Model(sj.Geometry(ground, -30), soils, layers, units="imperial")


def test_a_thin_cover_has_its_least_circle_and_a_warning_of_the_block():
    result = sj.run(sj.Study(model := veneer()))
    span = result.surface.exit[0], result.surface.entry[0]
    s = reference.circle_slices(model.geometry.ground, result.surface.circle, span, 20_000)
    in_cover = s.height < 2
    strength = 50 * in_cover, np.tan(np.radians(np.where(in_cover, 30, 20)))
    assert s.height.max() < 2.055 and result.factor_of_safety < 2.303
    assert result.factor_of_safety == approx(
        reference.bishop(s, 120 * s.width * s.height, *strength), rel=0.01
    )
    assert result.non_circular_factor_of_safety == approx(1.138, abs=0.012)
    assert any('search.shape = "polyline"' in warning for warning in result.warnings)
    key = sj.figures(result)["section"].axes[0].get_legend().get_texts()
    assert any(text.get_text().startswith("block: F = 1.1") for text in key)


def test_a_check_of_blocks_that_finds_none_says_so(monkeypatch):
    monkeypatch.setattr(findings, "least_block", lambda problem: (np.float32(np.inf), None))
    result = sj.run(sj.Study(veneer()))
    assert result.non_circular_factor_of_safety is None and result.non_circular_surface is None
    assert any("only circles were tried" in warning for warning in result.warnings)


def ditch_and_seam():
    x = [
        0,
        16.93,
        18.93,
        21.73,
        22.79,
        27.56,
        32.47,
        40.04,
        51.78,
        54.2,
        66.64,
        71.42,
        82.18,
        116.4,
    ]
    y = [0, 0, -1.74, -1.74, 0, 0, 3.84, 3.84, 8.4, 8.4, 13.72, 13.72, 12.25, 12.25]
    soils = {
        "a": sj.Soil(18.8, 8.8, 28.5),
        "b": sj.Soil(19, 12, 27.6),
        "seam": sj.Soil(20.3, 3.3, 12.7),
        "d": sj.Soil(17.4, 17.1, 34.5),
    }
    bottoms = [np.c_[[0, 116.4], ends] for ends in ((8.34, 8.34), (-0.71, -2.3), (-2.18, -3.77))]
    return sj.Model(
        sj.Geometry(np.c_[x, y], -14),
        soils,
        list(map(sj.Layer, soils, [*bottoms, None])),
        sj.Water([[0, -1.744], [27.56, -0.215], [66.64, 2.38], [116.4, 6.89]]),
        search=sj.Search("polyline", min_depth=1),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spencer", "morgenstern_price"])
def test_a_false_root_wins_no_search(method):
    result = sj.stability(model := ditch_and_seam(), method=method)
    plain, corrected = (
        least(model, method=name, surface=result.surface) for name in ("janbu", "janbu_corrected")
    )
    assert plain < result.factor_of_safety < 1.3
    assert corrected == approx(1.195, rel=0.02) and result.surface.polyline[:, 1].min() < -2.4
