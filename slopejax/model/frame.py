"""Moving a model to coordinates near zero, where float32 can resolve a surveyed section."""

from typing import Any

import jax
import numpy as np

from slopejax.model.outline import library
from slopejax.model.parts import Model, Surface
from slopejax.model.paths import children
from slopejax.model.ranges import key_of
from slopejax.numerics import Number, float_type
from slopejax.probability.distributions import Distribution
from slopejax.pytree import evolve, is_traced

_AXES = dict.fromkeys(("x", "exit", "entry"), 0) | dict.fromkeys(
    ("base", "bottom", "table", "cohesion_datum", "tangent", "lowest"), 1
)


def axis_of(path: str) -> int | None:
    """0 if a path's number is an x, 1 if it is an elevation."""
    return _AXES.get(key_of(path))


def origin_of(model: Model) -> Number:
    ground = model.geometry.ground
    if ground is None:
        return np.zeros(2)
    xp = library(ground)
    ground = jax.lax.stop_gradient(ground) if is_traced(ground) else np.asarray(ground, float)
    return xp.array([(ground[0, 0] + ground[-1, 0]) / 2, ground[:, 1].min()])


def _shifted(value: Any, key: str, origin: Number) -> Any:
    if value is None or isinstance(value, str | Distribution):
        return value  # a random coordinate is shifted after it is drawn
    if isinstance(value, tuple):
        return tuple(_shifted(item, key, origin) for item in value)
    if isinstance(value, dict):
        return {name: _shifted(item, "", origin) for name, item in value.items()}
    if parts := children(value):
        moved = {name: _shifted(part, name, origin) for name, part in parts.items()}
        return evolve(value, **moved)
    if np.ndim(value) == 2:
        return value - origin[None, :]
    return value - origin[_AXES[key]] if key in _AXES else value


def _in_working_precision(leaf: Any) -> Any:
    # One type for every leaf, so that a float and an array do not compile twice.
    return leaf.astype(float_type()) if is_traced(leaf) else np.asarray(leaf, float_type())


def localise(part: Any, origin: Number) -> Any:
    """A model or a surface with `origin` moved to zero, in the working precision."""
    moved = _shifted(part, "", origin)
    if isinstance(part, Surface) and part.circle is not None:
        x, y, radius = part.circle
        moved = evolve(moved, circle=(x - origin[0], y - origin[1], radius))
    return jax.tree.map(_in_working_precision, moved)
