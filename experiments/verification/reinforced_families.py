"""Seeded families of reinforced slopes. Every other seed faces the other way.

As in `families.py`, those of a group differ only in numbers.
"""

from typing import Any

import numpy as np
from ground_families import uncertain

import slopejax as sj


class _Face:
    """A slope with its toe at the origin."""

    def __init__(self, seed: int, stream: int, heights: tuple, runs: tuple) -> None:
        self.random = random = np.random.default_rng([seed, stream]).uniform
        self.height, self.way = random(*heights), 1 - 2 * (seed % 2)
        self.run = self.height * random(*runs)
        ends = -random(1.5, 2.5) * self.height, self.run + random(2.5, 3.5) * self.height
        x = self.way * np.array([ends[0], 0, self.run, ends[1]])
        ground = np.c_[x, [0, 0, self.height, self.height]][:: self.way]
        self.geometry = sj.Geometry(ground, -random(0.4, 0.9) * self.height)

    def at(self, low: float, high: float | None = None) -> tuple[float, float]:
        """A point at a share of its height."""
        share = low if high is None else self.random(low, high)
        return self.way * share * self.run, share * self.height

    def rows(
        self, kind: str, count: int, first: tuple, last: tuple, **keys: Any
    ) -> sj.Reinforcement:
        return sj.Reinforcement(kind, self.at(*first), rows=count, last_head=self.at(*last), **keys)


def nailed(family: str, seed: int) -> sj.Model:
    """Two groups of nails in two soils, under a load."""
    face = _Face(seed, 200, (6, 14), (0.0, 0.5) if seed % 3 else (0.0, 0.0))
    random, height = face.random, face.height

    def nails(first: tuple, last: tuple) -> sj.Reinforcement:
        return face.rows(
            "nail", 3, first, last, length=height * random(0.5, 1.1), inclination=random(8, 25),
            spacing=random(1.2, 2), tensile_capacity=height * random(8, 25),
            head_capacity=height * random(4, 12), bond_strength=random(20, 70),
        )  # fmt: skip

    soils = {name: sj.Soil(19, random(4, 14), random(24, 36)) for name in ("top", "low")}
    return sj.Model(
        face.geometry,
        soils,
        [sj.Layer("top", height * random(0.2, 0.7)), sj.Layer("low")],
        loads=[sj.Load(sorted(face.way * (face.run + np.array([1, height]))), random(5, 25))],
        search=sj.Search(min_depth=0.1 * height),
        reinforcement=[nails((0.85, 0.95), (0.55, 0.62)), nails((0.38, 0.46), (0.05, 0.15))],
    )


def sheeted(family: str, seed: int) -> sj.Model:
    """Geogrids that hold by friction, in a wet fill."""
    face = _Face(seed, 201, (5, 12), (0.3, 1.2))
    random, height = face.random, face.height
    grids = face.rows(
        "geosynthetic", 8, (0.02, 0.1), (0.8, 0.95), length=height * random(0.6, 1.2),
        tensile_capacity=height * random(1.5, 6), head_capacity=random(1, 30),
        interaction=random(0.5, 0.95),
    )  # fmt: skip
    return sj.Model(
        face.geometry,
        {"fill": sj.Soil(20, random(1, 5), random(28, 37))},
        water=sj.Water(-random(0.05, 0.3) * height),
        search=sj.Search(min_depth=0.1 * height),
        reinforcement=[grids],
    )


def stepped(family: str, seed: int) -> sj.Model:
    """Elements with no limit on their bond, so that F steps at every end; and a crack."""
    face = _Face(seed, 202, (6, 12), (0.6, 1.6))
    random, height = face.random, face.height
    sheets = face.rows(
        "geosynthetic", 4, (0.05, 0.15), (0.5, 0.8), length=height * random(0.6, 1.3),
        tensile_capacity=height * random(2, 8), direction="tangent",
    )  # fmt: skip
    anchor = sj.Reinforcement(
        "anchor", face.at(0.2, 0.9), length=height * random(0.8, 1.6), inclination=random(15, 35),
        spacing=random(2, 3), tensile_capacity=height * random(10, 30),
    )  # fmt: skip
    return sj.Model(
        face.geometry,
        {"clay": sj.Soil(19, random(6, 16), random(15, 28))},
        tension_crack=sj.TensionCrack(random(0.05, 0.2) * height),
        reinforcement=[sheets, anchor],
    )


def piled(family: str, seed: int) -> sj.Model:
    """A row of piles, which may be too short or too weak."""
    face = _Face(seed, 203, (7, 14), (1.4, 2.5))
    random, height = face.random, face.height
    piles = sj.Reinforcement(
        "pile", face.at(0.25, 0.7), length=height * random(0.4, 1.0), spacing=random(2, 4),
        diameter=random(0.6, 1.0), shear_capacity=height * random(15, 60),
    )  # fmt: skip
    soil = sj.Soil(20, random(8, 16), random(14, 24))
    return sj.Model(face.geometry, {"clay": soil}, reinforcement=[piles])


_OF_NAILED = {"soils.low.friction_angle": 0.1, "soils.top.cohesion": 0.3}
_OF_NAILED |= {"reinforcement.1.bond_strength": 0.3, "reinforcement.1.tensile_capacity": 0.2}
_OF_SHEETED = {"soils.fill.friction_angle": 0.1, "soils.fill.unit_weight": 0.05}
_OF_SHEETED |= {"reinforcement.0.interaction": 0.2, "reinforcement.0.tensile_capacity": 0.2}
_OF_STEPPED = {"soils.clay.cohesion": 0.3, "soils.clay.friction_angle": 0.12}
_OF_STEPPED |= {"reinforcement.0.length": 0.1, "reinforcement.1.tensile_capacity": 0.2}
_OF_PILED = {"soils.clay.cohesion": 0.3, "soils.clay.friction_angle": 0.12}
GROUPS = {make.__name__: (make, (make.__name__,)) for make in (nailed, sheeted, stepped, piled)}
GROUPS |= {
    f"random {make.__name__}": (uncertain(make, covs), (make.__name__,))
    for make, covs in (
        (nailed, _OF_NAILED), (sheeted, _OF_SHEETED), (stepped, _OF_STEPPED), (piled, _OF_PILED)
    )
}  # fmt: skip
