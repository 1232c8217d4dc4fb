"""Seeded families of slopes.

The families of each group have one structure and differ only in numbers, so a group compiles once
for a method. A feature that a family lacks has the value zero, or a spread too small to matter.
"""

from collections.abc import Callable

import ground_families
import jax
import numpy as np
import reinforced_families

import slopejax as sj

Uniform = Callable[[float, float], float]
LAYERED = ("bench", "dike", "seam", "rock", "pond", "loaded", "cracked", "earthquake", "outcrop")
PLAIN = ("face", "wet face", "loaded face", "shaken face")
RANDOM_FORCES = ("water", "load", "kh", "all forces")
RANDOM_LAYERS = ("boundary", "rockhead", "crack", "two soils")
RANDOM_RIVER = ("behind", "in front", "dipping")
SURVIVED = ("loaded", "shaken")


def _benches(random: Uniform) -> np.ndarray:
    def face() -> tuple[float, float]:
        rise = random(2.5, 7)
        return rise * random(0.8, 3), rise

    steps = [(random(12, 25), random(-0.5, 0.5)), (random(5, 12), random(-0.2, 0.2))]
    steps += [face(), (random(2, 8), random(-0.2, 0.2)), face(), (random(2, 8), random(-0.2, 0.2))]
    steps += [(random(4, 9), random(0, 3)), (random(6, 12), random(-1, 1))]
    return np.cumsum([(0, 0), *steps, (random(15, 30), random(-1, 1))], axis=0)


def _dike(random: Uniform) -> np.ndarray:
    """A ditch, a berm and a dike."""
    ditch, height = random(0.8, 2.2), random(3.5, 8)
    steps = [(random(12, 20), 0), (ditch * random(1, 2), -ditch), (random(1, 4), 0)]
    steps += [(ditch * random(1, 2), ditch), (random(2, 9), random(0, 0.5))]
    steps += [(height * random(1.8, 3.2), height), (random(4, 9), 0)]
    steps += [(height * random(2.5, 4), -height * random(0.6, 0.9)), (random(15, 25), 0)]
    return np.cumsum([(0, 0), *steps], axis=0)


def _soil(random: Uniform, cohesion: float, friction: float) -> sj.Soil:
    return sj.Soil(random(16.5, 20.5), cohesion, friction)


def layered(family: str, seed: int) -> sj.Model:
    random = np.random.default_rng([seed, LAYERED.index(family)]).uniform
    is_dike = family == "dike" or (family != "bench" and random(0, 1) < 0.3)
    ground = _dike(random) if is_dike else _benches(random)
    x, top, crest = ground[[0, -1], 0], ground[:, 1].max(), ground[6, 0]
    upper = random(-3.5, 2) + np.array([0, random(-1.5, 3)])
    is_seam, is_outcrop = family == "seam", family == "outcrop"
    if is_outcrop:  # a strong layer comes out low on the first face
        toe = ground[4 if is_dike else 2]
        upper = toe[1] + random(0.1, 2) + random(-0.06, 0.1) * (x - toe[0])
    lower = upper - (random(0.2, 1) if is_seam else random(1.5, 5) + np.array([0, random(-1, 1)]))
    undrained = random(0, 1) < 0.4 and not is_seam
    middle = (random(18, 45), 0.0) if undrained else (random(3, 15), random(12, 26))
    middle = (random(100, 400), 0.0) if is_outcrop else middle
    soils = {
        "top": _soil(random, random(4, 20), random(22, 36)),
        "middle": _soil(random, *((random(0, 6), random(8, 16)) if is_seam else middle)),
        "low": _soil(random, *((random(300, 2000), 0.0) if family == "rock" else (20.0, 30.0))),
    }
    layers = [sj.Layer("top", np.c_[x, upper]), sj.Layer("middle", np.c_[x, lower])]
    toe_level = random(0.5, 0.5 * top) if family == "pond" else random(-4, -0.3)
    inland = toe_level + random(0, 0.4) * (top - toe_level)
    table = np.c_[[0, ground[4, 0], crest, x[1]], [toe_level, toe_level, inland, inland]]
    is_loaded = family == "loaded" or (family == "cracked" and random(0, 1) < 0.5)
    edge = crest + random(0.5, 2)
    loads = [
        sj.Load((edge, edge + random(2, 7)), random(10, 60) * is_loaded),
        sj.Load(crest + random(0.5, 5), force=random(10, 60) * is_loaded),
    ]
    crack = random(0.5, 2.5) * (family == "cracked")
    return sj.Model(
        sj.Geometry(ground, min(lower.min(), -3) - random(1, 6)),
        soils,
        [*layers, sj.Layer("low")],
        sj.Water(table),
        loads,
        sj.Seismic(random(0.05, 0.25) * (family == "earthquake")),
        sj.TensionCrack(crack, crack * random(0, 0.9)),
        search=sj.Search(min_depth=random(0.8, 1.5)),
    )


def plain(family: str, seed: int) -> sj.Model:
    random = np.random.default_rng([seed, PLAIN.index(family) + 8]).uniform
    height = random(4, 20)
    length, before = height / np.tan(np.radians(random(15, 55))), random(2, 3) * height
    ground = np.cumsum(
        [(0, 0), (before, 0), (length, height), (random(2.5, 4) * height, 0)], axis=0
    )
    friction = max(random(-5, 36), 0.0)
    cohesion = 19 * height * random(0.02, 0.08) * (1 + 3 * np.exp(-friction / 8))
    edge = before + length + random(0.05, 0.5) * height
    return sj.Model(
        sj.Geometry(ground, -random(0.2, 1) * height),
        {"top": sj.Soil(19, cohesion, friction, saturated_unit_weight=19 + random(0, 2))},
        water=sj.Water(height * (random(-0.2, 0.6) if family == "wet face" else -2.0)),
        loads=[
            sj.Load((edge, edge + random(0.3, 1) * height), random(10, 60) * (family == PLAIN[2]))
        ],
        seismic=sj.Seismic(random(0.05, 0.25) * (family == "shaken face")),
    )


def _normal(mean: float, std: float, is_random: bool) -> sj.Normal:
    return sj.Normal(mean, std=std if is_random else 1e-4 * std)


def _uncertain_face(random: Uniform, height: float, **parts: object) -> sj.Model:
    """One soil, whose strength puts F near 1.5 when it is dry."""
    angle, friction = random(18, 40), random(20, 34)
    lacking = max(random(1.3, 1.9) - np.tan(np.radians(friction)) / np.tan(np.radians(angle)), 0.2)
    cohesion = 19 * height * lacking * np.sin(np.radians(angle)) / 6
    soil = {
        "unit_weight": sj.Normal(19, cov=random(0.01, 0.07)),
        "cohesion": sj.Lognormal(cohesion, cov=random(0.1, 0.35)),
        "friction_angle": sj.Lognormal(friction, cov=random(0.04, 0.13)),
    }
    geometry = {"height": height, "angle": angle, "depth": height * random(0.4, 1)}
    return sj.Model(sj.Geometry(**geometry), {"top": sj.Soil(**soil)}, **parts)


def random_forces(family: str, seed: int) -> sj.Model:
    """A random water level, load or earthquake, or all three, on correlated strengths."""
    random = np.random.default_rng([seed, 20 + RANDOM_FORCES.index(family)]).uniform
    height, has = random(5, 15), lambda name: family in (name, "all forces")
    level = height * (random(-0.3, 0.25) if has("water") else -2.0)
    model = _uncertain_face(
        random,
        height,
        water=sj.Water(_normal(level, height * random(0.05, 0.2), has("water"))),
        seismic=sj.Seismic(_normal(random(0, 0.06) * has("kh"), random(0.02, 0.07), has("kh"))),
        correlations=[
            sj.Correlation(("soils.top.cohesion", "soils.top.friction_angle"), random(-0.5, 0.1))
        ],
    )
    edge = height / np.tan(np.radians(model.geometry.angle)) + random(0.5, 4)
    pressure = sj.Gumbel(random(15, 70) if has("load") else 0.01, cov=random(0.2, 0.6))
    return sj.replace(model, {"loads": (sj.Load((edge, edge + random(3, 8)), pressure),)})


def random_shape(family: str, seed: int) -> sj.Model:
    """A random height and angle, and a normal cohesion that can reach zero."""
    random = np.random.default_rng([seed, 30]).uniform
    model = _uncertain_face(random, random(5, 15))
    geometry, cohesion = model.geometry, model.soils["top"].cohesion
    changes = {
        "geometry.height": sj.Normal(geometry.height, cov=random(0.01, 0.1)),
        "geometry.angle": sj.Uniform(geometry.angle - random(1, 4), geometry.angle + random(1, 4)),
        "soils.top.cohesion": sj.Normal(cohesion.mean, cov=random(0.2, 0.45)),
    }
    return sj.replace(model, changes)


def random_strength(family: str, seed: int) -> sj.Model:
    random = np.random.default_rng([seed, 31]).uniform
    return _uncertain_face(random, random(5, 15))


def random_field(family: str, seed: int) -> sj.Model:
    """With one size of section and one field, so that the KL terms are the same."""
    random = np.random.default_rng([seed, 32]).uniform
    field = sj.Field("squared_exponential", autocorrelation_distance=(40, 8))
    crest = random(30, 42)
    cohesion = sj.Lognormal(random(45, 70), cov=random(0.15, 0.3), field=field)
    ground = [[0, 0], [20, 0], [crest, 10], [65, 10]]
    return sj.Model(sj.Geometry(ground, -6), {"top": sj.Soil(19, cohesion)})


def random_layers(family: str, seed: int) -> sj.Model:
    """A crust on undrained clay, or a weak soil on rock, with a random boundary or crack."""
    random = np.random.default_rng([seed, 40 + RANDOM_LAYERS.index(family)]).uniform
    height, on_rock = random(6, 12), family == "rockhead"
    crest = 25 + height * random(1.6, 2.8)
    friction = random(13, 20) if on_rock else random(24, 32)
    top = sj.Soil(
        19,
        sj.Lognormal(height * random(1, 2.2), cov=random(0.1, 0.3)),
        sj.Lognormal(friction, cov=random(0.05, 0.12)),
    )
    low = sj.Lognormal(500.0 if on_rock else height * random(4, 6.5), cov=random(0.1, 0.3))
    bottom = _normal(random(-3, 1), random(0.5, 2), family in ("boundary", "rockhead"))
    crack = _normal(random(1, 2.5) if family == "crack" else 0.01, 0.7, family == "crack")
    return sj.Model(
        sj.Geometry([[0, 0], [25, 0], [crest, height], [crest + 30, height]], -random(8, 11)),
        {"top": top, "low": sj.Soil(18, low)},
        [sj.Layer("top", bottom), sj.Layer("low")],
        tension_crack=sj.TensionCrack(crack),
    )


def random_river(family: str, seed: int) -> sj.Model:
    """A sloping table that follows a river, a dipping boundary that moves, and a model factor."""
    random = np.random.default_rng([seed, 50 + RANDOM_RIVER.index(family)]).uniform
    height = random(6, 11)
    crest = 25 + height * random(2, 3)
    table = [[0, -0.5], [25, -0.5], [crest, random(0.1, 0.4) * height], [crest + 30, 0.4 * height]]
    weights = [0, random(0, 0.3), 0.7, 1] if family == "behind" else [1, 1, random(0.3, 1), 0.2]
    level = sj.GEV(0, random(0.3, 0.8), random(-0.2, 0.15))
    reach = random(0.5, 1.5) if family == "dipping" else 1e-4
    rise = sj.Table(np.c_[[0, 0.1, 0.5, 0.9, 1], reach * np.array([-2, -1, 0, 0.8, 1.5])])
    bottom = sj.ShiftedLine([[0, random(-4, -2)], [crest + 30, random(-2, 2)]], rise)
    friction = sj.Quantile(_logistic, random(25, 32), random(0.8, 1.6))
    soils = {
        "top": sj.Soil(19, sj.Weibull(height * random(0.9, 1.6), cov=random(0.1, 0.3)), friction),
        "low": sj.Soil(18, sj.Lognormal(height * random(4.5, 6.5), cov=random(0.1, 0.25))),
    }
    return sj.Model(
        sj.Geometry([[0, 0], [25, 0], [crest, height], [crest + 30, height]], -random(8, 11)),
        soils,
        [sj.Layer("top", bottom), sj.Layer("low")],
        sj.Water(sj.ShiftedLine(table, level, weights)),
        model_factor=sj.Lognormal(random(0.95, 1.1), cov=random(0.02, 0.08)),
    )


def _logistic(p: jax.Array, middle: float, scale: float) -> jax.Array:
    return middle + scale * jax.scipy.special.logit(p)


def random_beds(family: str, seed: int) -> sj.Model:
    """A rotated Matern field with a trend, and grids. The KL terms are the same for all."""
    random = np.random.default_rng([seed, 60]).uniform
    field = sj.Field("matern52", scale_of_fluctuation=(90, 25), rotation=15 * (-1) ** seed)
    trend = sj.Trend(random(0, 1.5), random(2, 10))
    cohesion = sj.Lognormal(random(16, 28), cov=random(0.15, 0.3), field=field, trend=trend)
    x, y = np.linspace(0, 65, 6), np.linspace(-6, 10, 4)
    weight, friction = (sj.Grid(x, y, random(*span, (6, 4))) for span in ((17, 21), (8, 16)))
    ground = [[0, 0], [20, 0], [random(32, 42), 10], [65, 10]]
    return sj.Model(sj.Geometry(ground, -6), {"top": sj.Soil(weight, cohesion, friction)})


def random_site(family: str, seed: int) -> sj.Model:
    """A field that is conditioned on a sounding and on points, and a conditioned plain friction."""
    random, path = np.random.default_rng([seed, 70]).uniform, "soils.top.cohesion"
    field, mean = sj.Field("squared_exponential", scale_of_fluctuation=(60, 10)), random(20, 28)
    soil = sj.Soil(
        19, sj.Lognormal(mean, cov=random(0.25, 0.4), field=field), sj.Gamma(10, cov=0.2)
    )
    depths = np.linspace(0.05, 5.5, 110)
    strength = mean * random(0.8, 1.2) * (1 + 0.15 * np.sin(depths / 2 + random(0, 6)))
    cpt = sj.Sounding(depths, (15 * strength + 19 * depths) / 1000)
    points = random([25, -5, 0.8 * mean], [55, 0, 1.2 * mean], (3, 3))
    observations = [
        sj.Observation(
            path, cpt=cpt, x=random(5, 19), top=0.0, cone_factor=sj.Lognormal(15, cov=0.15)
        ),
        sj.Observation(path, points, error_cov=0.15),
        sj.Observation("soils.top.friction_angle", [[30, 0, random(8, 12)]], error_std=2.0),
    ]
    ground = [[0, 0], [20, 0], [random(32, 42), 10], [65, 10]]
    return sj.Model(sj.Geometry(ground, -6), {"top": soil}, observations=observations)


def random_past(family: str, seed: int) -> sj.Model:
    """A slope under a random load, which has stood through a larger one or through a shake."""
    random = np.random.default_rng([seed, 80 + SURVIVED.index(family)]).uniform
    height = random(6, 11)
    crest = 25 + height * random(1.5, 2.5)
    cohesion = sj.Lognormal(height * random(1.0, 1.4), cov=random(0.25, 0.35))
    soil = sj.Soil(19, cohesion, sj.Lognormal(random(19, 23), cov=random(0.1, 0.15)))
    usual, is_shaken = random(25, 40), family == "shaken"
    then = {"loads.0.pressure": usual * random(0.8, 1.2) * (not is_shaken)}
    return sj.Model(
        sj.Geometry([[0, 0], [25, 0], [crest, height], [crest + 30, height]], -random(4, 8)),
        {"top": soil},
        loads=[sj.Load((crest + 1, crest + random(6, 12)), sj.Gumbel(usual, cov=0.5))],
        survived=[sj.Survived(then | {"seismic.kh": random(0.02, 0.05) * is_shaken})],
    )


GROUPS = {
    "layered": (layered, LAYERED),
    "plain": (plain, PLAIN),
    "random forces": (random_forces, RANDOM_FORCES),
    "random layers": (random_layers, RANDOM_LAYERS),
    "random shape": (random_shape, ("shape",)),
    "random strength": (random_strength, ("strength",)),
    "random field": (random_field, ("field",)),
    "random river": (random_river, RANDOM_RIVER),
    "random beds": (random_beds, ("beds",)),
    "random site": (random_site, ("site",)),
    "survived": (random_past, SURVIVED),
}
GROUPS |= ground_families.GROUPS | reinforced_families.GROUPS


def slope(group: str, number: int) -> tuple[str, sj.Model]:
    """The families of a group take turns."""
    make, families = GROUPS[group]
    seed, turn = divmod(number, len(families))
    return families[turn], make(families[turn], seed)
