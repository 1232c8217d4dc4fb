"""From standard normals u to a model that holds numbers and realised fields."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax.model.frame import axis_of
from slopejax.model.outline import with_extents
from slopejax.model.parts import PROGRESSIVE, Model
from slopejax.model.paths import substitute, variables
from slopejax.model.ranges import key_of, range_of
from slopejax.numerics import Number, tan_degrees
from slopejax.probability import fields
from slopejax.probability.correlation import correlation_matrix, gaussian_rho
from slopejax.probability.distributions import Distribution, from_normal, mean_of
from slopejax.probability.joint import Space, split
from slopejax.pytree import evolve, node, static

_ANGLES = {"friction_angle": "tan_phi", "residual_friction_angle": "residual_tan_phi"}


@node
class Deferred:
    """A random residual factor whose mean each surface decides: its spread, and its normal."""

    distribution: Any
    u: Any


@node
class Joint:
    """Everything that turns u into values."""

    model: Model  # in local coordinates, with its distributions
    origin: Array
    cholesky: Array | None
    bases: dict[str, fields.Basis]
    space: Space = static()


def is_deferred(distribution: Distribution) -> bool:
    return isinstance(mean := getattr(distribution, "mean", None), str) and mean == PROGRESSIVE


def gaussian_correlations(model: Model) -> list[tuple[int, int, Number]]:
    """Pairs of variables, by number, with the correlation of their underlying normals."""
    found = variables(model)
    pairs = []
    for correlation in model.correlations:
        first, second = correlation.between
        rho = correlation.rho
        if correlation.kind == "pearson":
            rho = gaussian_rho(found[first], found[second], rho)
        pairs.append((list(found).index(first), list(found).index(second), rho))
    return pairs


def joint_of(model: Model, origin: Array, space: Space, box: Array) -> Joint:
    cholesky = None
    if pairs := gaussian_correlations(model):
        # The small diagonal lets perfect correlation through.
        matrix = correlation_matrix(len(space.expansions), pairs)
        cholesky = jnp.linalg.cholesky(matrix + 1e-6 * (jnp.eye(len(matrix)) - matrix))
    bases = {
        path: fields.basis(distribution.field, expansion, box)
        for (path, distribution), expansion in zip(
            variables(model).items(), space.expansions, strict=True
        )
        if distribution.field is not None and expansion is not None
    }
    return Joint(with_extents(model), origin, cholesky, bases, space)


def _with_tangents(model: Model) -> Model:
    """Friction as tan phi alone. A field of angles has been converted on its nodes."""
    soils = {}
    for name, soil in model.soils.items():
        for angle, tangent in _ANGLES.items():
            if (value := getattr(soil, angle)) is not None:
                value = value if isinstance(value, fields.Realised) else tan_degrees(value)
                soil = evolve(soil, **{angle: None, tangent: value})
        soils[name] = soil
    return evolve(model, soils=soils)


def _local(path: str, value: Number, origin: Array) -> Number:
    return value if (axis := axis_of(path)) is None else value - origin[axis]


def mean_values(model: Model, origin: Array) -> Model:
    def mean(path: str, distribution: Distribution) -> Any:
        if is_deferred(distribution):
            return PROGRESSIVE
        return _local(path, mean_of(distribution), origin)

    return _with_tangents(substitute(with_extents(model), mean))


def _clipped(path: str, value: Array) -> Array:
    if (bounds := range_of(path)) is None:
        return value
    return jnp.clip(value, bounds.low + 1e-3 * bounds.open_low, bounds.high)


def _field_map(path: str, distribution: Distribution, clip: bool) -> Callable[[Array], Array]:
    to_value = fields.pointwise(distribution)

    def transform(normal: Array) -> Array:
        value = _clipped(path, to_value(normal)) if clip else to_value(normal)
        return tan_degrees(value) if key_of(path) in _ANGLES else value

    return transform


def normals_by_path(joint: Joint, u: Array) -> dict[str, Array]:
    return dict(zip(variables(joint.model), split(joint.space, joint.cholesky, u), strict=True))


def realise(joint: Joint, u: Array, *, clip: bool) -> Model:
    """The model at u [dimension], or at a batch [dimension, samples].

    With `clip`, values are held inside their physical ranges.
    """
    normals = normals_by_path(joint, u)

    def value(path: str, distribution: Distribution) -> Any:
        if is_deferred(distribution):
            return Deferred(distribution, normals[path])
        if distribution.field is None:
            drawn = from_normal(distribution, normals[path])
            return _local(path, _clipped(path, drawn) if clip else drawn, joint.origin)
        basis, transform = joint.bases[path], _field_map(path, distribution, clip)
        nodes = len(basis.across), len(basis.up)
        if u.ndim == 1:
            return fields.Expanded(basis.box, basis, normals[path], transform, nodes)
        tabulated = transform(fields.on_nodes(basis, normals[path]))
        return fields.Tabulated(basis.box, tabulated, None, nodes)

    return _with_tangents(substitute(joint.model, value))


def extremes(joint: Joint, u: Array) -> dict[str, Array]:
    """The least and greatest value [2, samples] of each variable, unclipped, over the section."""
    normals, found = normals_by_path(joint, u), {}
    for path, distribution in variables(joint.model).items():
        if not is_deferred(distribution):
            normal = normals[path]
            nodes = fields.on_nodes(joint.bases[path], normal) if distribution.field else normal[None]
            found[path] = from_normal(distribution, jnp.stack([nodes.min(0), nodes.max(0)]))
    return found
