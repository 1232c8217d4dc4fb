"""Rapid drawdown, against its three stages written out."""

import jax
import numpy as np
import pytest
from conftest import approx, least
from real_ground import CIRCLE, SLICES, SURFACE, TAN_PHI, WEIGHT, factor, slope

import slopejax as sj

COS, SIN = np.cos(np.radians(28)), np.sin(np.radians(28))


def bishop_under_water(level, cohesion, tan_phi):
    """F and the effective stresses. A pond's pressure acts normal to the ground."""
    s, (xc, yc, radius) = SLICES, CIRCLE
    top, u = s.y + s.height, 9.81 * np.maximum(level - s.y, 0)
    pond = 9.81 * np.maximum(level - top, 0) * s.width
    push = pond * 0.5 * ((s.x > 0) & (s.x < 20))
    driving = ((WEIGHT + pond) * (s.x - xc) - push * (yc - top)).sum() / radius
    effective, f = (WEIGHT + pond) / s.width - u, 1.0
    for _ in range(200):
        stress = (effective - cohesion * np.tan(s.alpha) / f) / (1 + tan_phi * np.tan(s.alpha) / f)
        f = ((cohesion + stress * tan_phi) * s.width / np.cos(s.alpha)).sum() / driving
    return f, stress


def three_stages(cohesion, tested, before, after):
    first, s = bishop_under_water(before, cohesion, TAN_PHI)
    s, angle = np.maximum(s, 0), np.radians(tested[1])
    tf = cohesion + s * TAN_PHI
    t1 = (tested[0] * np.cos(angle) + s * np.sin(angle)) * COS / (1 - np.sin(angle))
    below_kc, below_kf = s * COS + tf / first * (SIN - 1), (s - cohesion * COS) * (1 - SIN)
    kc = (s * COS + tf / first * (SIN + 1)) / below_kc
    kf = (s + cohesion * COS) * (1 + SIN) / below_kf
    su = ((kf - kc) * t1 + (kc - 1) * tf) / (kf - 1)
    su = np.where((below_kc > 0) & (below_kf > 0), su, np.minimum(t1, tf))
    second, s2 = bishop_under_water(after, su, 0.0)
    drains = cohesion + s2 * TAN_PHI < su
    third, _ = bishop_under_water(after, np.where(drains, cohesion, su), TAN_PHI * drains)
    return [first, second, third]


def drawn_down(cohesion, tested, before, after, **parts):
    soil = sj.Soil(19, cohesion, 28, undrained_envelope=sj.UndrainedEnvelope(*tested))
    return slope(soil, water=sj.Water(before, drawdown_to=after), **parts)


@pytest.mark.parametrize("seed", range(4))
def test_the_stages_match_the_reference(seed):
    random = np.random.default_rng(seed).uniform
    case = random(0.1, 12), (random(5, 40), random(10, 20)), random(6, 30), random(-2, 5)
    result, expected = sj.run(sj.Study(drawn_down(*case), surface=SURFACE)), three_stages(*case)
    assert result.stages == approx(expected, rel=2.5e-3)
    assert result.factor_of_safety == min(result.stages[1:])


@pytest.mark.slow
def test_it_has_second_derivatives(double):
    def of(level):
        return least(drawn_down(3.0, (20, 15), 9, level), surface=SURFACE)

    slopes = jax.jit(lambda level: jax.jvp(jax.grad(of), (level,), (1.0,)))
    assert slopes(3.1)[1] == approx((slopes(3.1001)[0] - slopes(3.0999)[0]) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_a_free_draining_curved_soil_has_the_f_of_the_lower_water():
    soil = sj.Soil(19, strength="power", power_a=1.5, power_b=0.8)
    lowered = sj.ShiftedLine([[-20, 1], [0, 1], [50, 4]], -0.5)
    result = sj.run(sj.Study(slope(soil, water=sj.Water(9, drawdown_to=lowered)), surface=SURFACE))
    assert result.factor_of_safety == approx(factor(slope(soil, water=sj.Water(lowered))), rel=1e-4)
    assert any("no soil has an undrained_envelope" in warning for warning in result.warnings)


def test_a_slope_that_fails_before_the_drawdown_says_so():
    model = sj.replace(drawn_down(0.1, (60, 15), 9, 8.5), {"soils.soil.friction_angle": 9})
    result = sj.run(sj.Study(model, surface=SURFACE))
    assert result.factor_of_safety <= result.stages[0] < 1
    assert any("fails before the drawdown" in warning for warning in result.warnings)
