"""Generated sections. Each kind has fixed array shapes, so all of one kind share a compilation."""

import numpy as np

import slopejax as sj


def plain_section(seed):
    """One soil under one face, from gentle to nearly vertical."""
    random = np.random.default_rng(seed).uniform
    height = random(3, 30)
    length = height / np.tan(np.radians(random(12, 88)))
    before, behind = random(0.5, 4) * height, random(1, 4) * height
    ground = [[-before, 0], [0, 0], [length, height], [length + behind, height]]
    cohesion, friction = random(0.01, 0.25) * 19 * height, max(random(-8, 38), 0)
    return sj.Model(
        sj.Geometry(ground, base=-random(0.05, 1.5) * height),
        {"soil": sj.Soil(19, cohesion, friction)},
    )


def layered_section(seed):
    """A benched slope of three soils, the middle one often thin, with a water table."""
    random = np.random.default_rng(seed).uniform
    steps = [
        (random(10, 40), random(-1, 1)),
        (random(1, 18), random(3, 9)),
        (random(2, 10), random(-0.3, 0.3)),
        (random(1, 18), random(3, 9)),
        (random(15, 50), random(-2, 3)),
    ]
    ground = np.cumsum([(0, 0), *steps], axis=0)
    x = ground[[0, -1], 0]
    upper = random(-3, 3) + np.array([0, random(-1, 4)])
    lower = upper - random(0.3, 4)
    soils = {
        name: sj.Soil(
            weight := random(17, 20),
            random(5, 45),
            max(random(-10, 35), 0),
            saturated_unit_weight=weight + 1,
        )
        for name in "abc"
    }
    layers = [sj.Layer("a", np.c_[x, upper]), sj.Layer("b", np.c_[x, lower]), sj.Layer("c")]
    table = np.c_[ground[:, 0], ground[:, 1] * random(0.1, 0.7) + random(-3, 1)]
    return sj.Model(sj.Geometry(ground, base=-random(9, 16)), soils, layers, sj.Water(table))


def moved(model, mirror=1, shift=(0, 0), scale=1):
    """The same section mirrored, shifted or scaled, with strength scaled to keep F."""

    def points(line):
        return np.asarray(line) * [mirror * scale, scale] + shift

    changes = {
        "geometry.ground": points(model.geometry.ground),
        "geometry.base": model.geometry.base * scale + shift[1],
    }
    changes |= {f"soils.{name}.cohesion": s.cohesion * scale for name, s in model.soils.items()}
    for k, layer in enumerate(model.layers[:-1]):
        changes[f"layers.{k}.bottom"] = points(layer.bottom)
    if model.water is not None:
        changes["water.table"] = points(model.water.table)
    return sj.replace(model, changes)
