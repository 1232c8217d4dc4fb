"""FORM's `system_beta`, its gradient and designs to it, against Monte Carlo on generated slopes.

    python experiments/whole_slope.py [--count 6] [--seed 0] [--samples 200000] [FAMILY ...]

Every setting is the default. Each slope is first designed, by one strength, to a drawn target.
"""

import argparse
from collections.abc import Callable
from statistics import NormalDist

import jax
import numpy as np

import slopejax as sj

Draw = Callable[[float, float], float]
Case = tuple[sj.Model, str, tuple[float, float]]  # with the path to design, and its bounds
_STEP = 0.04  # of that value, for differences
_IN_A_ROW = 20  # twice this many of the nearest samples must stand before the rest are believed


def ground(draw: Draw, steepest: float) -> sj.Geometry:
    height = draw(6, 12)
    crest = 25 + height / np.tan(np.radians(draw(22, steepest)))
    return sj.Geometry([[0, 0], [25, 0], [crest, height], [crest + 35, height]], -draw(5, 9))


def seam(draw: Draw) -> Case:
    soils = {
        "clay": sj.Soil(
            19, sj.Lognormal(20, cov=draw(0.15, 0.3)), sj.Normal(draw(20, 26), cov=0.08)
        ),
        "seam": sj.Soil(19, friction_angle=sj.Lognormal(draw(9, 16), cov=draw(0.15, 0.3))),
    }
    top = -draw(0.3, 2)
    layers = [sj.Layer("clay", top), sj.Layer("seam", top - draw(0.15, 0.5)), sj.Layer("clay")]
    return sj.Model(ground(draw, 30), soils, layers), "soils.clay.cohesion.mean", (4, 90)


def modes(draw: Draw) -> Case:
    section = ground(draw, 40)
    height = float(section.ground[-1][1])
    strengths = height * draw(4.6, 5.6), height * draw(5.6, 6.8), height * 6
    soils = {
        name: sj.Soil(19, sj.Lognormal(mean, cov=draw(0.18, 0.3)))
        for name, mean in zip(("upper", "middle", "lower"), strengths, strict=True)
    }
    layers = [sj.Layer("upper", 0), sj.Layer("middle", -draw(2, 4)), sj.Layer("lower")]
    return sj.Model(section, soils, layers), "soils.upper.cohesion.mean", (15, 150)


def anchored(draw: Draw) -> Case:
    height = draw(7, 10)
    run = height / np.tan(np.radians(draw(55, 75)))
    section = sj.Geometry([[0, 0], [15, 0], [15 + run, height], [45, height]], -5)
    silt = sj.Soil(19, sj.Lognormal(8, cov=draw(0.2, 0.3)), sj.Lognormal(draw(26, 32), cov=0.1))
    tables = [
        sj.Reinforcement(
            type="nail",
            head=(15 + run * share, height * share),
            length=height * draw(0.8, 1.0),
            inclination=15,
            spacing=1.5,
            tensile_capacity=200,
            bond_strength=sj.Lognormal(draw(25, 40), cov=0.2) if share == 0.2 else 30,
        )
        for share in (0.2, 0.5, 0.8)
    ]
    model = sj.Model(section, {"silt": silt}, reinforcement=tables, search=sj.Search(min_depth=1))
    return model, "soils.silt.cohesion.mean", (2, 60)


def field(draw: Draw) -> Case:
    lengths = sj.Field("squared_exponential", autocorrelation_distance=(draw(5, 20), draw(1, 2.5)))
    clay = sj.Soil(19, sj.Lognormal(40, cov=draw(0.25, 0.4), field=lengths))
    section = sj.Geometry(height=draw(5, 7), angle=draw(22, 40), depth=draw(3, 5))
    return sj.Model(section, {"clay": clay}), "soils.clay.cohesion.mean", (15, 70)


FAMILIES = {family.__name__: family for family in (seam, modes, anchored, field)}


def sampled_beta(model: sj.Model, samples: int) -> float:
    """Monte Carlo's. On polylines, the failures that its pool misses are counted as well."""
    result = sj.monte_carlo(model, samples=samples)
    if result.shape == "circle":
        return result.beta
    factors, g = result.arrays["factor_of_safety"], sj.limit_state(model)
    missed, is_quiet = 0, False
    standing = np.argsort(np.where(factors < 1, np.inf, factors))
    for numbers in standing[: samples // _IN_A_ROW * _IN_A_ROW].reshape(-1, _IN_A_ROW):
        # One u has a whole search of its own.
        found = sum(float(g(u)) < 0 for u in np.asarray(g.normals(numbers)))
        if is_quiet and not found:
            break
        missed, is_quiet = missed + found, not found
    return -NormalDist().inv_cdf((result.failures + missed) / samples)


def compared(case: Case, target: float, samples: int, with_gradient: bool) -> str:
    model, path, bounds = case
    design = sj.Design({path: bounds}, target, minimise=path)
    result = sj.run(sj.Study(model, sj.Analysis("design"), design=design))
    if result.design is None:  # another mode is too likely, whatever this strength
        value = bounds[1] / 2
        result, target = sj.run(sj.Study(sj.replace(model, {path: value}), sj.Analysis("form"))), 0
    else:
        value = result.design[path]

    def sampled(scale: float) -> float:
        return sampled_beta(sj.replace(model, {path: value * scale}), samples)

    plain = sampled(1.0)
    row = f"{result.shape} | {target or ''} | {result.beta:.3f} | {result.system_beta:.3f} | "
    row += f"{plain:.3f} | {result.system_beta - plain:+.3f} |"
    if not with_gradient:
        return row
    slope = jax.grad(lambda own: sj.form(sj.replace(model, {path: own})).system_beta)(value)
    change = (sampled(1 + _STEP) - sampled(1 - _STEP)) / (2 * _STEP * value)
    return f"{row} {slope:.4f} against {change:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    for name, default in {"count": 6, "seed": 0, "samples": 200_000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    sj.use_cache()
    print("slope | shape | target | beta | system_beta | Monte Carlo | excess | gradient")
    for name in asked.families:
        for k in range(asked.count):
            draw = np.random.default_rng([asked.seed, k]).uniform
            case, target = FAMILIES[name](draw), round(float(draw(1.8, 2.8)), 2)
            print(f"{name} {k} | {compared(case, target, asked.samples, k < 2)}", flush=True)


if __name__ == "__main__":
    main()
