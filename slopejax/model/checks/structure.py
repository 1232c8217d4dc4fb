"""Which keys go together, and what form each takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slopejax import limits
from slopejax.errors import shown, suggest
from slopejax.model import parts
from slopejax.model.parts import PROGRESSIVE, WATER_UNIT_WEIGHT, Model, Search, Soil
from slopejax.model.paths import ALTERNATIVES, children, walk
from slopejax.probability.distributions import Distribution
from slopejax.pytree import is_traced

SHAPES = ("circle", "polyline")
STRATEGIES = ("auto", "entry_exit", "improved_entry_exit")
RULES = ("peak", "residual")
CORRELATION_KINDS = ("gaussian", "pearson")
_SIMPLE = ("height", "angle", "run", "depth", "toe_width", "crest_width")


def choice_faults(path: str, value: Any, choices: Any) -> Iterator[str]:
    if not isinstance(value, str) or value not in choices:
        yield f"{path} = {shown(value)}: not a choice; {suggest(value, choices)}"


def count_faults(path: str, value: Any, low: int, high: int) -> Iterator[str]:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not low <= value <= high
    ):
        yield f"{path} = {shown(value)}: give a whole number from {low:,} to {high:,}"


def form_of(value: Any) -> str:
    if isinstance(value, Distribution):
        return "a distribution"
    if isinstance(value, tuple):
        inner = {form_of(item) for item in value}
        return "a pair" if len(value) == 2 and inner <= {"a number", "a distribution"} else "other"
    if not isinstance(value, float) and not hasattr(value, "dtype"):
        return "other"
    shape = np.shape(value)
    if len(shape) == 2 and shape[1] == 2:
        return "points"
    return {(): "a number", (2,): "a pair"}.get(shape, "other")


def form_faults(path: str, value: Any, *forms: str) -> Iterator[str]:
    if form_of(value) not in forms:
        yield f"{path} = {shown(value)}: give {' or '.join(forms)}"
    elif form_of(value) == "points" and not 2 <= len(value) <= limits.POINTS:
        yield f"{path} has {len(value):,} points: give from 2 to {limits.POINTS:,}"


_VALUE = ("a number", "a distribution")
_FORMS = {
    "ground": ("points",),
    "polygon": ("points",),
    "x": (*_VALUE, "a pair"),
    "pressure": (*_VALUE, "a pair"),
    "rho": ("a number",),
    "min_depth": ("a number",),
    **dict.fromkeys(("base", "bottom", "table"), (*_VALUE, "points")),
    **dict.fromkeys(("exit", "entry", "tangent", "lowest"), ("a pair",)),
}
_NOT_NUMBERS = {
    *("soil", "progressive_rule", "between", "kind", "shape", "strategy"),
    *("points", "coarse_points", "window"),
}


def _tables(model: Model) -> Iterator[tuple[str, Any, type]]:
    yield "geometry", model.geometry, parts.Geometry
    yield "search", model.search, Search
    yield from ((f"soils.{name}", soil, Soil) for name, soil in model.soils.items())
    lists: dict[str, type] = {
        "layers": parts.Layer,
        "loads": parts.Load,
        "correlations": parts.Correlation,
    }
    for name, kind in lists.items():
        yield from ((f"{name}.{k}", item, kind) for k, item in enumerate(getattr(model, name)))
    options: dict[str, type] = {
        "water": parts.Water,
        "seismic": parts.Seismic,
        "tension_crack": parts.TensionCrack,
    }
    for name, kind in options.items():
        if getattr(model, name) is not None:
            yield name, getattr(model, name), kind


def structure_faults(model: Model) -> Iterator[str]:
    if not isinstance(model, Model):
        yield f"model is a {type(model).__name__}: give a slopejax.Model, such as study.model"
        return
    if not isinstance(model.soils, dict) or not model.soils:
        yield "soils: there is none; add one, such as [soils.clay] with unit_weight and cohesion"
        return
    yield from choice_faults("units", model.units, WATER_UNIT_WEIGHT)
    for name, limit in (
        ("soils", limits.LAYERS),
        ("layers", limits.LAYERS),
        ("loads", limits.LOADS),
    ):
        if (count := len(getattr(model, name))) > limit:
            yield f"{name}: there are {count:,}; the limit is {limit}, so merge some"
            return
    rules: dict[type, Any] = {
        parts.Geometry: _geometry,
        Soil: _soil,
        parts.Load: _load,
        Search: _search,
    }
    for path, table, kind in _tables(model):
        if not isinstance(table, kind):
            yield f"{path} = {shown(table)}: give a slopejax.{kind.__name__}"
            return
        for key, value in children(table).items():
            if key == "residual_factor" and isinstance(value, str):
                yield from choice_faults(f"{path}.{key}", value, [PROGRESSIVE])
            elif value is not None and key not in _NOT_NUMBERS:
                yield from form_faults(f"{path}.{key}", value, *_FORMS.get(key, _VALUE))
        if kind in rules:
            yield from rules[kind](path, table)
    for path, part in walk(model):
        given = [key for key, value in children(part).items() if value is not None]
        for key in given:
            if not isinstance(part, dict) and key < ALTERNATIVES.get(key, "") in given:
                yield f"{path}: {key} and {ALTERNATIVES[key]} are both given; keep one"
    yield from _layers(model)
    if model.tension_crack is not None and model.tension_crack.depth is None:
        yield "tension_crack.depth is missing: give the depth of the crack"


def _geometry(path: str, geometry: parts.Geometry) -> Iterator[str]:
    simple = [key for key in _SIMPLE if getattr(geometry, key) is not None]
    if geometry.ground is not None:
        if simple:
            yield f"{path}: ground and {simple[0]} are both given; use points or a simple slope"
        if geometry.base is None:
            yield f"{path}.base is missing: give the elevation or the points of the rigid base"
    elif geometry.height is None or (geometry.angle is None and geometry.run is None):
        yield f"{path}: give ground and base, or height with angle or run"
    elif geometry.base is not None:
        yield f"{path}.base = {shown(geometry.base)}: a simple slope takes depth, below its toe"


def _soil(path: str, soil: Soil) -> Iterator[str]:
    if soil.unit_weight is None:
        yield f"{path}.unit_weight is missing: give it"
    if soil.cohesion is None and soil.friction_angle is None and soil.tan_phi is None:
        yield f"{path} has no strength: give cohesion, friction_angle or both"
    if (soil.cohesion_gradient is None) != (soil.cohesion_datum is None):
        yield f"{path}: cohesion_gradient and cohesion_datum go together; give both or neither"
    residual = (soil.residual_cohesion, soil.residual_friction_angle, soil.residual_tan_phi)
    softens = any(value is not None for value in residual)
    if softens and soil.residual_factor is None:
        yield (
            f"{path}.residual_factor is missing, so the residual strength would go unused; give a "
            f'number from 0 to 1, a distribution, or "{PROGRESSIVE}"'
        )
    if soil.residual_factor is not None and not softens:
        yield f"{path}.residual_factor needs residual_cohesion, residual_friction_angle or both"
    if soil.progressive_rule is not None:
        yield from choice_faults(f"{path}.progressive_rule", soil.progressive_rule, RULES)
        if not isinstance(getattr(soil.residual_factor, "mean", soil.residual_factor), str):
            yield f'{path}.progressive_rule needs residual_factor = "{PROGRESSIVE}"; or remove it'


def _load(path: str, load: parts.Load) -> Iterator[str]:
    is_strip = form_of(load.x) == "a pair"
    needed, unwanted = (load.pressure, load.force) if is_strip else (load.force, load.pressure)
    if load.x is None or needed is None or unwanted is not None:
        yield f"{path}: give x = [x0, x1] with pressure, or one x with force"


def _layers(model: Model) -> Iterator[str]:
    if len(model.soils) > 1 and not model.layers:
        yield "layers: there are several soils but no layers; add a [[layers]] table for each"
    stacked = [k for k, layer in enumerate(model.layers) if layer.polygon is None]
    for k, layer in enumerate(model.layers):
        yield from choice_faults(f"layers.{k}.soil", layer.soil, model.soils)
        if layer.polygon is not None and layer.bottom is not None:
            yield f"layers.{k}: polygon and bottom are both given; keep one"
        if k in stacked[:-1] and layer.bottom is None:
            yield f"layers.{k}: give bottom or polygon; only the last layer may have neither"
        if form_of(layer.polygon) == "points" and len(layer.polygon) < 3:
            yield f"layers.{k}.polygon has {len(layer.polygon)} points: give 3 or more"
    lines = [line for layer in model.layers for line in (layer.polygon, layer.bottom)]
    count = sum(len(line) for line in lines if form_of(line) == "points")
    if count > 2 * limits.POINTS:
        yield f"layers: they have {count:,} points in all; thin them to {2 * limits.POINTS:,}"


def _search(path: str, search: Search) -> Iterator[str]:
    yield from choice_faults(f"{path}.shape", search.shape, SHAPES)
    yield from choice_faults(f"{path}.strategy", search.strategy, STRATEGIES)
    if search.shape == "polyline" and search.strategy in STRATEGIES[1:]:
        yield f'{path}.strategy = {search.strategy!r} is a grid of circles; polylines need "auto"'
    if search.window is not None:
        yield from count_faults(f"{path}.window", search.window, 1, limits.GRID_POINTS_PER_AXIS)
    for key in ("points", "coarse_points"):
        if (points := getattr(search, key)) is None:
            continue
        if not isinstance(points, tuple) or len(points) != 3:
            yield f"{path}.{key} = {shown(points)}: give three counts: exit, entry and tangent"
        elif found := [
            fault
            for k, count in enumerate(points)
            for fault in count_faults(f"{path}.{key}.{k}", count, 1, limits.GRID_POINTS_PER_AXIS)
        ]:
            yield from found
        elif np.prod(points) > limits.GRID_POINTS:
            yield (
                f"{path}.{key} = {list(points)}: the limit is {limits.GRID_POINTS:,} points in all"
            )
    for key in ("exit", "entry", "tangent", "lowest"):
        pair = getattr(search, key)
        if form_of(pair) != "a pair" or is_traced(pair):
            continue
        if any(isinstance(end, Distribution) for end in pair) or pair[0] > pair[1]:
            yield f"{path}.{key} = {shown(pair)}: give two numbers, the lower first"
