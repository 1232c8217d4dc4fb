"""Yield acceleration and Newmark's displacement."""

import jax
import numpy as np
import pytest
from conftest import approx, as_flags
from real_ground import SURFACE, TAN_PHI, factor, slope

import slopejax as sj
from slopejax.io import stored
from slopejax.solvers.newmark import displacement

WEDGE, ANGLE = sj.Surface(polyline=[[0, 0], [30, 10]]), np.arctan(1 / 3)
PULSE = [[0, 0.8], [0.5, 0.8], [0.5, 0], [1, 0]]  # the block slides on past its end


def of_the_wedge(cohesion):
    surplus = cohesion * 1000**0.5 / 950 + np.cos(ANGLE) * TAN_PHI - np.sin(ANGLE)
    return surplus / (np.cos(ANGLE) + np.sin(ANGLE) * TAN_PHI)


def of_the_pulse(ky):
    return 9.81 * 0.25 * 0.8 * np.maximum(0.8 - ky, 0) / (2 * ky)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ordinary", "janbu_corrected", "spencer"])
def test_f_is_the_model_factor_at_the_yield_acceleration(method):
    model = slope(water=sj.Water(2), seismic=sj.Seismic(0.3, 0.05), model_factor=1.1)
    result = sj.yield_acceleration(model, method=method, surface=SURFACE)
    at_rest, shaken = (
        factor(sj.replace(model, {"seismic.kh": kh}), method)
        for kh in (0.0, float(result.yield_acceleration))
    )
    assert (shaken, at_rest) == approx([1.1, result.factor_of_safety], rel=1e-4)


def test_a_wedge_and_a_pulse_have_their_closed_forms_and_gradients():
    def slid(cohesion):
        model = slope(sj.Soil(19, cohesion, 28), seismic=sj.Seismic(record=PULSE))
        result = sj.newmark(model, method="janbu", surface=WEDGE)
        return result.displacement, (result.yield_acceleration, result.code)

    cohesions = np.array([2.0, 8.0, 25.0, 90.0], "f4")
    (values, (ky, codes)), slopes = jax.jit(jax.vmap(jax.value_and_grad(slid, has_aux=True)))(
        cohesions
    )
    exact = [of_the_pulse(of_the_wedge(cohesions[:3].astype(float) + h)) for h in (0, 1e-5, -1e-5)]
    assert ky[:3] == approx(of_the_wedge(cohesions[:3]), rel=1e-4)
    assert values[:3] == approx(exact[0], rel=3e-4)
    assert slopes[:3] == approx((exact[1] - exact[2]) / 2e-5, rel=1e-3)
    assert codes[3] != 0 and np.isnan(values[3])  # it needs a kh above 2


def test_the_pure_call_gives_the_displacement_with_the_record_reversed():
    quake = sj.Seismic(record=np.array(PULSE) * [1, -1])
    result = sj.newmark(slope(sj.Soil(19, 8, 28), seismic=quake), method="janbu", surface=WEDGE)
    assert result.displacement == 0
    assert result.reversed_displacement == approx(of_the_pulse(of_the_wedge(8.0)), rel=3e-4)


def test_a_slope_that_fails_at_rest_has_no_yield_acceleration():
    model = slope(sj.Soil(19, 0.1, 12), seismic=sj.Seismic(record=PULSE))
    result = sj.run(sj.Study(model, sj.Analysis("newmark", "janbu"), WEDGE))
    assert "fails with no earthquake" in result.status
    assert result.yield_acceleration is result.displacement is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_displacement_matches_tiny_steps_on_a_rough_record(seed):
    random = np.random.default_rng(seed)
    times, record = np.cumsum(random.uniform(0.005, 0.06, 300)), random.normal(0, 0.2, 300)
    fine, ky = np.linspace(times[0], times[-1] + 3, 2_000_000), random.uniform(0.02, 0.2)
    gained = np.cumsum(np.interp(fine, times, record, right=0) - ky) * (fine[1] - fine[0])
    speeds = gained - np.minimum(np.minimum.accumulate(gained), 0)
    value, slopes = jax.jit(jax.value_and_grad(displacement, (1, 2)))(np.diff(times), record, ky)
    assert value == approx(np.trapezoid(speeds, fine), rel=3e-4)
    # Scaling both accelerations scales the displacement.
    assert slopes[0] @ record + slopes[1] * ky == approx(value, rel=1e-3)


@pytest.mark.slow
def test_samples_have_the_closed_forms_and_are_stored_whole(cli, tmp_path):
    times = np.linspace(0, 0.5, 201)
    rows = [*(f"{t:.4f};0,8".replace(".", ",") for t in times), "0,5;0", "1;0"]
    (tmp_path / "quake.csv").write_text("\n".join(["Time (s);Acc (g)", *rows]))
    (tmp_path / "wedge.toml").write_text(
        """geometry = { ground = [[-20, 0], [0, 0], [20, 10], [50, 10]], base = -12 }
        soils.soil.unit_weight = 19
        soils.soil.friction_angle = 28
        soils.soil.cohesion = { distribution = "lognormal", mean = 8, cov = 0.5 }
        surface.polyline = [[0, 0], [30, 10]]
        seismic.record = "quake.csv"
        """
    )
    flags = as_flags(
        {"analysis.type": "newmark", "analysis.method": "janbu", "analysis.samples": 3000}
    )
    done = cli("run", tmp_path / "wedge.toml", "--out", tmp_path / "out", *flags)
    result = stored.read_result(tmp_path / "out")
    ky = of_the_wedge(result.arrays["soils.soil.cohesion"])
    assert result.arrays["yield_acceleration"] == approx(ky, rel=2e-4)
    assert result.arrays["displacement"] == approx(of_the_pulse(ky), rel=1e-3, abs=2e-4)
    median = result.displacement_distribution["percentiles"]["50"]
    assert median == approx(of_the_pulse(of_the_wedge(8 / 1.25**0.5)), rel=0.03)
    assert result.reversed_displacement == 0 and len(result.study.model.seismic.record) == 203
    assert "Displacement of samples" in done.stdout
    assert {"record", "yield_acceleration", "displacement"} <= set(sj.figures(result))


@pytest.mark.slow
def test_a_block_that_yields_before_any_circle_is_warned_of():
    soils = {"top": sj.Soil(19, 20, 32), "seam": sj.Soil(19, 1, 16)}
    layers = [sj.Layer("top", -1.0), sj.Layer("seam", -1.3), sj.Layer("top")]
    model = sj.replace(slope(), {"soils": soils, "layers": layers, "search.shape": "circle"})
    circles = sj.run(sj.Study(model, sj.Analysis("yield_acceleration", "janbu", slices=20)))
    (warning,) = (text for text in circles.warnings if "has a yield acceleration of" in text)
    block = sj.Surface(polyline=[[-2, 0], [1, -1.25], [24, -1.25], [36, 10]])
    bound = sj.yield_acceleration(model, method="janbu", surface=block).yield_acceleration
    assert float(warning.split(" of ")[1].split(",")[0]) < bound < circles.yield_acceleration
