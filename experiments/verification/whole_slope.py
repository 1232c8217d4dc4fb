"""FORM's `system_beta`, its gradient and designs to it, against sampling on generated slopes.

    python experiments/verification/whole_slope.py [--count 6] [--designs 2] [--seed 0] [FAMILY ...]

Every setting is the default. One strength of each slope is set for a drawn beta: by a design, for
the first few, and roughly for the rest.
"""

import argparse
from collections.abc import Callable

import jax
import numpy as np
from scipy.stats import norm, qmc

import slopejax as sj

Draw = Callable[[float, float], float]
Case = tuple[sj.Model, str, tuple[float, float]]  # with the path to design, and its bounds
_STEP = 0.04  # of that value, for differences
_SAMPLES, _WIDE_SAMPLES, _WIDTH = 200_000, 2**14, 1.6  # the last is a standard deviation
_ROUNDS, _SEARCHES = 3, 6  # at samples near failure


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


@jax.jit
def factors_on(model: sj.Model, polyline: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
    def factor(sample: dict[str, jax.Array]) -> jax.Array:
        slope = sj.replace(model, sample)
        return sj.stability(slope, surface=sj.Surface(polyline=polyline)).factor_of_safety

    return jax.lax.map(factor, values, batch_size=256)


def on_polylines(models: list[sj.Model]) -> list[float]:
    """Importance sampling, on the slides that whole searches find at samples near failure."""
    model, random = sj.replace(models[0], {"search.shape": "polyline"}), np.random.default_rng(0)
    g = sj.limit_state(model)
    u = _WIDTH * norm.ppf(qmc.Sobol(g.dimension, seed=0).random(_WIDE_SAMPLES))
    weights = np.prod(norm.pdf(u) / norm.pdf(u, scale=_WIDTH), axis=1) / len(u)

    def slide_at(row: np.ndarray) -> np.ndarray:
        values = {path: float(value) for path, value in g.values(row).items()}
        return np.asarray(sj.stability(sj.replace(model, values)).surface.polyline)

    def least(slope: sj.Model, slides: list[np.ndarray]) -> np.ndarray:
        values = sj.limit_state(sj.replace(slope, {"search.shape": "polyline"})).values(u)
        return np.fmin.reduce(
            [factors_on(model, slide, values) for slide in slides], initial=np.inf
        )

    slides = [slide_at(row) for row in -3 * np.eye(g.dimension)]
    factors = least(model, slides)
    for _ in range(_ROUNDS):
        chances = weights * (abs(factors - 1.01) < 0.03)
        chosen = random.choice(u, _SEARCHES, p=chances / chances.sum(), replace=False)
        slides += map(slide_at, chosen)
        factors = np.fmin(factors, least(model, slides[-_SEARCHES:]))
    each = [factors, *(least(other, slides) for other in models[1:])]
    return [-norm.ppf(weights[found < 1].sum()) for found in each]


def on_circles(models: list[sj.Model]) -> list[float]:
    kept = (sj.replace(model, {"search.shape": "circle"}) for model in models)
    return [sj.monte_carlo(model, samples=_SAMPLES).beta for model in kept]


def compared(case: Case, target: float, is_designed: bool) -> str:
    model, path, bounds = case

    def index(value: float) -> jax.Array:
        return sj.form(sj.replace(model, {path: value})).system_beta

    value, designed = float(np.sqrt(np.prod(bounds))), None
    if is_designed:
        design = sj.Design({path: bounds}, target, minimise=path)
        designed = sj.run(sj.Study(model, sj.Analysis("design"), design=design)).design
    if designed:
        value = designed[path]
    else:  # one step toward the target; another mode may be too likely, whatever this strength
        value *= float(np.exp(np.clip(np.nan_to_num(target - index(value)) / 3, -0.7, 0.7)))
    models = [sj.replace(model, {path: value * scale}) for scale in (1, 1 + _STEP, 1 - _STEP)]
    result, slope = sj.form(models[0]), jax.grad(index)(value)
    plain, up, down = (on_circles if result.shape == "circle" else on_polylines)(models)
    shape = result.shape if result.ok else result.status
    change = (up - down) / (2 * _STEP * value)
    return (
        f"{shape} | {target if designed else ''} | {result.beta:.3f} | "
        f"{result.system_beta:.3f} | {plain:.3f} | {slope:.4f} | {change:.4f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    for name, default in {"count": 6, "designs": 2, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    sj.use_cache()
    print("slope | shape | target | beta | system_beta | sampled | gradient | by differences")
    for name in asked.families:
        for k in range(asked.count):
            draw = np.random.default_rng([asked.seed, k]).uniform
            case, target = FAMILIES[name](draw), round(float(draw(1.8, 2.8)), 2)
            print(f"{name} {k} | {compared(case, target, k < asked.designs)}", flush=True)


if __name__ == "__main__":
    main()
