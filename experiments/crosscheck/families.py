"""Seeded families of slopes.

Every layered family has one structure and differs only in numbers, and so has every plain one, so
each compiles once for a method. A feature that a family lacks has the value zero.
"""

from collections.abc import Callable

import numpy as np

import slopejax as sj

Uniform = Callable[[float, float], float]
LAYERED = ("bench", "dike", "seam", "rock", "pond", "loaded", "cracked", "earthquake")
PLAIN = ("face", "wet face", "loaded face", "shaken face")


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
    weight = random(16.5, 20.5)
    return sj.Soil(weight, cohesion, friction, saturated_unit_weight=weight + random(0, 2))


def layered(family: str, seed: int) -> sj.Model:
    random = np.random.default_rng([seed, LAYERED.index(family)]).uniform
    is_dike = family == "dike" or (family != "bench" and random(0, 1) < 0.3)
    ground = _dike(random) if is_dike else _benches(random)
    x, top, crest = ground[[0, -1], 0], ground[:, 1].max(), ground[6, 0]
    upper = random(-3.5, 2) + np.array([0, random(-1.5, 3)])
    is_seam = family == "seam"
    lower = upper - (random(0.2, 1) if is_seam else random(1.5, 5) + np.array([0, random(-1, 1)]))
    undrained = random(0, 1) < 0.4 and not is_seam
    middle = (random(18, 45), 0.0) if undrained else (random(3, 15), random(12, 26))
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
    random = np.random.default_rng([seed, len(LAYERED) + PLAIN.index(family)]).uniform
    height = random(4, 20)
    length, before = height / np.tan(np.radians(random(15, 55))), random(2, 3) * height
    ground = np.cumsum([(0, 0), (before, 0), (length, height), (random(2.5, 4) * height, 0)], axis=0)
    friction = max(random(-5, 36), 0.0)
    cohesion = 19 * height * random(0.02, 0.08) * (1 + 3 * np.exp(-friction / 8))
    edge = before + length + random(0.05, 0.5) * height
    return sj.Model(
        sj.Geometry(ground, -random(0.2, 1) * height),
        {"top": sj.Soil(19, cohesion, friction)},
        water=sj.Water(height * (random(-0.2, 0.6) if family == "wet face" else -2.0)),
        loads=[
            sj.Load((edge, edge + random(0.3, 1) * height), random(10, 60) * (family == PLAIN[2]))
        ],
        seismic=sj.Seismic(random(0.05, 0.25) * (family == "shaken face")),
    )


def slope(family: str, seed: int) -> sj.Model:
    return layered(family, seed) if family in LAYERED else plain(family, seed)
