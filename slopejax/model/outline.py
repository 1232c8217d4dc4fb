"""The lines of a model, in whichever array library its numbers need.

NumPy serves concrete models, so that checks compile nothing and keep survey coordinates exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from slopejax.model.parts import Layer, Model
from slopejax.model.paths import substitute
from slopejax.numerics import Number
from slopejax.probability.distributions import Distribution, mean_of
from slopejax.pytree import evolve, is_traced


def library(tree: Any) -> Any:
    return jnp if is_traced(tree) else np


def at_means(part: Any) -> Any:
    return substitute(part, lambda _, distribution: mean_of(distribution))


def is_random(part: Any) -> bool:
    found: list[Distribution] = []
    substitute(part, lambda _, distribution: found.append(distribution))
    return bool(found)


def layers_of(model: Model) -> tuple[Layer, ...]:
    """Polygons first, then the layers given by bottom lines, from the top down."""
    layers = model.layers or (Layer(next(iter(model.soils))),)
    return tuple(sorted(layers, key=lambda layer: layer.polygon is None))


def face_length(model: Model) -> Number:
    """The horizontal length of a simple slope's face."""
    height, angle, run = at_means((model.geometry.height, model.geometry.angle, model.geometry.run))
    if run is not None:
        return height * run
    return height * library(angle).tan((90 - angle) * (np.pi / 180))


def _default_depth(model: Model, height: Number, length: Number) -> Number:
    # Without friction the critical circle of a gentle slope goes as deep as it may.
    frictionless: Any = False
    for soil in model.soils.values():
        friction = at_means(soil.tan_phi if soil.friction_angle is None else soil.friction_angle)
        frictionless |= True if friction is None else friction == 0
    depth = (height + length / 4) * (1.0 + 4.0 * frictionless)
    for number, layer in enumerate(model.layers, 1):
        if (line := at_means(layer.bottom if layer.polygon is None else layer.polygon)) is not None:
            lowest = line[:, 1].min() if np.ndim(line) == 2 else line
            clearance = height if layer.polygon is None and number < len(model.layers) else 0.0
            depth = library((depth, lowest)).maximum(depth, clearance - lowest)
    return depth


def with_extents(model: Model) -> Model:
    """A simple slope with the depth and widths that it left out, set from mean values."""
    geometry = model.geometry
    if geometry.ground is not None:
        return model
    height, length = at_means(geometry.height), face_length(model)
    depth = _default_depth(model, height, length) if geometry.depth is None else geometry.depth
    wide = 1.5 * (height + at_means(depth)) + length / 4
    toe, crest = (wide if w is None else w for w in (geometry.toe_width, geometry.crest_width))
    return evolve(model, geometry=evolve(geometry, depth=depth, toe_width=toe, crest_width=crest))


def ground_and_base(model: Model) -> tuple[Number, Number]:
    """The ground's points from left to right, and the base as an elevation or points."""
    shape = at_means(with_extents(model).geometry)
    if shape.ground is not None:
        return rightward(shape.ground), shape.base
    length, top = face_length(model), shape.height
    points = [[-shape.toe_width, 0.0], [0.0, 0.0], [length, top], [length + shape.crest_width, top]]
    return library(points).array(points), -shape.depth


def rightward(points: Number) -> Number:
    return library(points).where(points[-1, 0] < points[0, 0], points[::-1], points)


def spanning(line: Number, ground: Number) -> Number:
    """An elevation or points, as points that span the section; short lines are carried on level."""
    xp = library((line, ground))
    left, right = ground[0, 0], ground[-1, 0]
    if np.ndim(line) == 0:
        return xp.array([[left, line], [right, line]])
    line = rightward(line)
    first = xp.array([[xp.minimum(left, line[0, 0]), line[0, 1]]])
    last = xp.array([[xp.maximum(right, line[-1, 0]), line[-1, 1]]])
    return xp.concatenate([first, line, last])


def bounding_box(model: Model) -> Number:
    """[[left, bottom], [right, top]] at mean values."""
    ground, base = ground_and_base(model)
    xp = library((ground, base))
    bottom = xp.min(spanning(base, ground)[:, 1])
    return xp.array([[ground[0, 0], bottom], [ground[-1, 0], xp.max(ground[:, 1])]])


def is_frictionless(model: Model) -> bool:
    """Whether every soil of a concrete model has phi = 0."""
    keys = ("friction_angle", "tan_phi", "residual_friction_angle", "residual_tan_phi")
    values = [getattr(soil, key) for soil in model.soils.values() for key in keys]
    return not is_random(values) and not any(values)
