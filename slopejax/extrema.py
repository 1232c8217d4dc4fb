"""Minima and maxima for code that is differentiated.

JAX's own find the chosen operand by testing it for equality with the result. XLA may work an
operand out twice and round it differently each time, and the derivative is then lost, or NaN.
These compare the operands with each other. Ties share the derivative equally, as in JAX.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def _of_two(pick: Callable[..., Array], prefers: Callable[..., Array]) -> Callable[..., Array]:
    chosen = jax.custom_jvp(pick)

    def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, (a, b) = chosen(*primals), primals
        share = jnp.where(a == b, 0.5, prefers(a, b).astype(value.dtype))
        pairs = zip((share, 1 - share), tangents, strict=True)
        first, *rest = (w * t for w, t in pairs if not isinstance(t, SymbolicZero))
        return value, sum(rest, first)

    chosen.defjvp(with_tangent, symbolic_zeros=True)
    return jax.jit(chosen, inline=True)  # so that it is traced once for each shape


minimum = _of_two(lambda a, b: jnp.minimum(a, b), jnp.less)
maximum = _of_two(lambda a, b: jnp.maximum(a, b), jnp.greater)


def clip(x: Any, low: Any, high: Any) -> Array:
    return minimum(maximum(x, low), high)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _least(x: Array, axis: int) -> Array:
    return x.min(axis)


@_least.defjvp
def _least_with_tangent(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    value = _least(x, axis)
    is_first = jax.lax.broadcasted_iota(int, x.shape, axis) == x.argmin(axis, keepdims=True)
    weights = (is_first | (x == jnp.expand_dims(value, axis))).astype(x.dtype)
    return value, (weights * change).sum(axis) / weights.sum(axis)


@partial(jax.jit, static_argnames="axis")
def least(x: Array, axis: int = 0) -> Array:
    return _least(x, axis)


def greatest(x: Array, axis: int = 0) -> Array:
    return -least(-x, axis)
