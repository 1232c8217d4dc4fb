"""Generated sections of the sizes that users bring, as the tables of a config."""

from itertools import pairwise

import numpy as np


def _random(kind: str, mean: float, cov: float) -> dict:
    return {"distribution": kind, "mean": float(mean), "cov": cov}


def wet_layers(count: int, *, weights_vary: bool = False) -> dict:
    """FORM on sloping layers under a water table. Every second soil's weight may be random."""
    soils = {}
    for k in range(count):
        soil = {"unit_weight": 18 + 0.3 * k, "cohesion": _random("lognormal", 12 + 2 * k, 0.3)}
        if weights_vary and k % 2:
            soil = {"unit_weight": _random("normal", 19, 0.05), "cohesion": 14.0}
        soils[f"soil_{k}"] = soil | {"friction_angle": _random("normal", 24 + k, 0.1)}
    layers = [{"soil": name} for name in soils]
    for layer, y in zip(layers, np.linspace(10, -8, count + 1)[1:-1].tolist(), strict=False):
        layer["bottom"] = [[0, y - 1], [30, y - 0.2], [60, y + 1]]
    return {
        "geometry": {"ground": [[0, 0], [20, 0], [38, 10], [60, 10]], "base": -8},
        "soils": soils,
        "layers": layers,
        "water": {"table": [[0, -0.5], [20, -0.5], [38, 5], [60, 6]]},
        "analysis": {"type": "form"},
    }


def _surveyed(points: int, crest: float) -> np.ndarray:
    x = np.linspace(-40, 80, points)
    y = np.interp(x, [-18, -3, 3, 20, 30, 34], [0, crest, crest, 1.5, 1.2, 0])
    return np.c_[x, y + 0.03 * np.random.default_rng(points).standard_normal(points)]


def _polygons(ground: np.ndarray, soils: list[str], points: list[int]) -> list[dict]:
    """Bands between wavy lines, each of which has that many points."""
    levels = np.linspace(ground[:, 1].max() + 0.5, -12, len(soils) + 1)
    lines = []
    for k, (level, count) in enumerate(zip(levels, points, strict=True)):
        x = np.linspace(-40, 80, count)
        lines.append(np.c_[x, level + 0.3 * np.sin(x / 9 + k) * (0 < k < len(soils))])
    bands = zip(soils, pairwise(lines), strict=True)
    return [{"soil": soil, "polygon": np.r_[top, low[::-1]].tolist()} for soil, (top, low) in bands]


def _water(river: float, heads: int) -> dict:
    x, aquifer = [-40, -14, -3, 3, 20, 34, 80], [[-40, river - 1], [0, river - 2], [80, 0.5]]
    table = np.c_[x, [river, river, river - 0.8, river - 1.2, 0.8, -0.3, -0.3]].tolist()
    along = (np.c_[x, y + 0.2 * np.cos(x)].tolist() for y in np.linspace(-8, -4, heads))
    return {"table": table, "heads": [{"along": line, "head": aquifer} for line in along]}


def _dike(ground_points: int, line_points: list[int], stages: int, is_random: bool) -> dict:
    def value(mean: float, cov: float) -> object:
        return _random("lognormal", mean, cov) if is_random else mean

    def clay(weight: float, ratio: object, **keys: object) -> dict:
        shansep = {"strength": "undrained_ratio", "strength_exponent": 0.9, "strength_ratio": ratio}
        return {"unit_weight": weight} | shansep | keys

    soils = {
        "fill_above": {"unit_weight": 18.5, "cohesion": 5, "friction_angle": 30},
        "fill": clay(18.5, value(0.3, 0.12), pop=value(25, 0.3), above_table="fill_above"),
        "clay": clay(16, value(0.3, 0.15), pop=value(25, 0.3)),
        "organic": clay(14, value(0.32, 0.1), pop=22),
        "peat": clay(11, value(0.38, 0.15), pop=value(20, 0.3)),
        "silt": clay(17.5, 0.3, pop=30),
        "loam": {"unit_weight": 18, "cohesion": 2, "friction_angle": 30, "dilation_angle": 0},
        "sand": {"unit_weight": 18, "saturated_unit_weight": 20, "friction_angle": 33},
    }
    order = ["fill", "fill", "fill", "clay", "organic", "peat", "silt", "loam", "sand"]
    order = order[-(len(line_points) - 1) :]
    ground = _surveyed(ground_points, 5.0)

    def stage(k: int) -> dict:
        then = _surveyed(ground_points, 4.0 + 0.5 * k)
        layers = _polygons(then, order, line_points)
        return {"ground": then.tolist(), "layers": layers, "water": _water(1.5, 2)}

    return {
        "geometry": {"ground": ground.tolist(), "base": -12},
        "soils": soils,
        "layers": _polygons(ground, order, line_points),
        "water": _water(3.5, 2),
        "stages": [*map(stage, range(stages))],
        "search": {"entry": [-6, 4], "exit": [15, 50], "min_depth": 1, "points": [11, 11, 7]},
    }


def surveyed_dike() -> dict:
    """F by Spencer on polylines: 349 points of ground, 8 polygons and a stage."""
    tables = _dike(349, [2, 5, 6, 5, 6, 5, 6, 5, 2], stages=1, is_random=False)
    tables["search"]["shape"] = "polyline"
    return tables | {"analysis": {"method": "spencer"}}


def staged_dike() -> dict:
    """FORM by Bishop: 82 points of ground, 9 polygons of up to 66 points, and two stages."""
    tables = _dike(82, [2, 4, 17, 4, 61, 4, 4, 4, 4, 2], stages=2, is_random=True)
    load = {"x": [-1, 1.5], "pressure": 10, "consolidation": 0.1}
    factor = _random("lognormal", 1.05, 0.03)
    analysis = {"type": "form", "method": "bishop"}
    return tables | {"loads": [load], "model_factor": factor, "analysis": analysis}


def dike_in_fields() -> dict:
    """Monte Carlo on that dike, with a field in each of three soils."""
    tables = staged_dike()
    field = {"kernel": "squared_exponential", "autocorrelation_distance": [25, 2]}
    for name in ("fill", "clay", "peat"):
        tables["soils"][name]["strength_ratio"]["field"] = field
    return tables | {"analysis": {"type": "monte_carlo", "method": "bishop", "samples": 50_000}}
