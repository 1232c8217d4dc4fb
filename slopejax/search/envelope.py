"""The gradient of a least value over surfaces, by the envelope theorem.

At a smooth optimum it is the gradient on the critical surface, held still. But optima often lie on
a kink of F, which moves with the inputs. There the gradients on either side must be mixed in the
proportion that cancels the slope of F across the kink. Probes around the optimum supply the sides.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.parts import Search
from slopejax.numerics import epsilon, matmul
from slopejax.search import circles, polylines
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.site import Site

_DIRECTIONS = np.concatenate([np.indices((2, 2, 2)).reshape(3, -1).T - 0.5, np.eye(3), -np.eye(3)])
_SMOOTH = 1e-3  # slopes of F that vary less than this among the probes show no kink


def _mixture(slopes: Array, valid: Array) -> Array:
    """Weights that sum to 1, stay near even, and cancel the probes' slopes [probes, 3]."""
    even = valid / valid.sum(dtype=slopes.dtype)
    mean = matmul(even, slopes)
    spread = slopes - mean[None]
    a, b, c = matmul(spread.T * even[None], spread) + _SMOOTH**2 * np.eye(3)
    adjugate = jnp.cross(jnp.stack([b, c, a]), jnp.stack([c, a, b]))
    weights = even * (1 - matmul(spread, matmul(adjugate, mean)) / jnp.sum(a * adjugate[0]))
    # Slopes that cannot be cancelled mean an edge of admissibility, which no mixture describes.
    return jnp.where(abs(weights).sum() < 5, weights, even)


def optimum_gradient(
    bind: Callable[[Any], tuple[Site, Callable[[Array], Array]]],
    inputs: Any,
    search: Search,
    trial: Array,
    family: Array,
) -> Any:
    """`bind(inputs)` gives the site and the objective, of which `trial` was found the least."""

    def value(live: Any, offset: Array) -> Array:
        site, objective = bind(live)
        if search.strategy != "auto":
            return objective(grid_of(site, two_stages(search).points).vectors[family])
        if search.shape == "polyline":
            return objective(polylines.anchored(site, trial))
        return objective(circles.anchored(site, trial, offset))

    if search.strategy != "auto" or search.shape == "polyline":
        return jax.grad(value)(inputs, jnp.zeros(3))
    # Far enough out to bracket an optimum that rounding has left a little off.
    offsets = max(5 * epsilon() ** 0.5, 4e-4) * _DIRECTIONS
    values, (gradients, slopes) = jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0))(
        inputs, offsets
    )
    valid = jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)
    weights = _mixture(jnp.where(valid[:, None], slopes, 0.0), valid)

    def mixed(parts: Array) -> Array:
        usable = valid.reshape(-1, *(1,) * (parts.ndim - 1))
        return jnp.tensordot(weights, jnp.where(usable, parts, 0.0), 1, precision="highest")

    return jax.tree.map(mixed, gradients)
