"""Attaching a known gradient to a value that a search or an iteration found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def _first_order_only(gradient: Any) -> Any:
    return gradient


@_first_order_only.defjvp
def _refuse(primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError(
        "a searched or sampled result has first derivatives only; take finite differences of its "
        "gradient"
    )


def with_gradient(value: Array, inputs: Any, gradient: Callable[..., Any], *context: Any) -> Array:
    """`value`, whose gradient with respect to `inputs` is `gradient(inputs, *context)`.

    The gradient is computed, and compiled, only if something asks for it.
    """

    @jax.custom_jvp
    def attach(value: Array, inputs: Any, context: tuple) -> Array:
        return value

    @attach.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, inputs, context = primals
        slopes = gradient(inputs, *context)
        slopes, _ = _first_order_only((slopes, inputs))
        products = jax.tree.map(lambda slope, change: jnp.sum(slope * change), slopes, tangents[1])
        return value, sum(jax.tree.leaves(products)) * jnp.where(jnp.isnan(value), jnp.nan, 1.0)

    return attach(value, inputs, context)


def frozen(tree: Any) -> Any:
    """`stop_gradient` that leaves concrete arrays alone, and so starts no device work."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )
