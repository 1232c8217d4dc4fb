"""Attaching a known gradient to a value that a search or an iteration found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from slopejax.pytree import is_traced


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


def without_gradient(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """A kernel's result, with zero derivatives.

    Unlike `stop_gradient`, this hands the kernel concrete arguments under a bare `jax.grad`, so it
    reuses what a plain call compiled.
    """
    if not is_traced(arguments):
        return kernel(*arguments)
    constant = jax.custom_jvp(lambda *inputs: kernel(*inputs))

    def rule(primals: tuple, _: tuple) -> tuple[Any, Any]:
        result = constant(*primals)
        return result, jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), result)

    constant.defjvp(rule, symbolic_zeros=True)
    return constant(*arguments)
