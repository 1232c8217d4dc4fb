"""Which samples had a value held at the end of its physical range."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax.keys import NOT_NEGATIVE, POSITIVE
from slopejax.model.outline import lowest_level_of
from slopejax.model.paths import key_at, soil_in, variables
from slopejax.probability import fields
from slopejax.probability.distributions import Gamma, Lognormal, from_normal
from slopejax.probability.extremes import Weibull
from slopejax.probability.spatial import with_trend
from slopejax.uncertainty.values import Joint, is_deferred, local_means, normals_by_path, range_at

_UNBOUNDED = POSITIVE, NOT_NEGATIVE


def _greatest_with_trend(joint: Joint, path: str, nodes: Array) -> Array:
    """For each sample, from the normals [nodes, samples], down to the bottom of the soil."""
    distribution = variables(joint.model)[path]
    floor = lowest_level_of(local_means(joint.model, joint.origin), soil_in(path))
    if distribution.field is None:
        levels = jnp.array([floor, jnp.inf])
    else:
        levels = jnp.maximum(fields.elevations_of(joint.bases[path]), floor)
    factors = with_trend(1.0, distribution, joint.origin[1]).at(levels, levels)
    return (fields.pointwise(distribution)(nodes) * factors[:, None]).max(axis=0)


def outside_range(joint: Joint, u: Array) -> Array:
    """[samples, variables]: whether a value, anywhere in its field or trend, had to be clipped."""
    known, found = variables(joint.model), []
    for path, normal in normals_by_path(joint, u).items():
        distribution: Any = known.get(path)
        bounds = distribution and range_at(joint.model, joint.origin, path)
        is_positive = isinstance(distribution, Lognormal | Gamma | Weibull)
        fits = is_positive and key_at(path).range in _UNBOUNDED
        if bounds is None or is_deferred(distribution) or fits:
            found.append(jnp.zeros(u.shape[1], bool))
            continue
        nodes = fields.on_nodes(joint.bases[path], normal) if distribution.field else normal[None]
        least, greatest = from_normal(distribution, jnp.stack([nodes.min(0), nodes.max(0)]))
        if distribution.trend is not None and bounds.high < math.inf:
            greatest = jnp.maximum(greatest, _greatest_with_trend(joint, path, nodes))
        found.append((least < bounds.low) | (greatest > bounds.high))
    return jnp.stack(found, axis=1)
