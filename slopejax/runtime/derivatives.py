"""The derivatives of what a search or an iteration found: attached if known, or else refused."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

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


def _product(*tangents: Array, slopes: Callable[[], list[Array]]) -> Array:
    each = zip(slopes(), tangents, strict=True)
    return jnp.stack([jnp.sum(slope * change) for slope, change in each]).sum()


def _cotangents(cotangent: Any, *tangents: Any, slopes: Callable[[], list[Array]]) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(tangents)
    each = zip(slopes(), tangents, strict=True)
    return [slope * cotangent if ad.is_undefined_primal(own) else None for slope, own in each]


# That product, put off until something needs it. Outside `jit` nothing else would drop the
# gradient of a number that a result holds and its user ignores.
_deferred = Primitive("deferred_product")
_deferred.def_impl(_product)
_deferred.def_abstract_eval(lambda *tangents, slopes: tangents[0].update(shape=()))
mlir.register_lowering(_deferred, mlir.lower_fun(_product, multiple_results=False))
ad.deflinear2(_deferred, _cotangents)
batching.primitive_batchers[_deferred] = lambda tangents, axes, slopes: (
    jax.vmap(partial(_product, slopes=slopes), tuple(axes))(*tangents),
    0,
)


def with_gradient(value: Array, inputs: Any, gradient: Callable[..., Any], *context: Any) -> Array:
    """`value`, whose gradient with respect to `inputs` is `gradient(inputs, *context)`.

    The gradient is computed, and compiled, only if something asks for it.
    """
    if not is_traced(inputs):
        return value

    @jax.custom_jvp
    def attach(value: Array, inputs: Any, context: tuple) -> Array:
        return value

    def tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
        value, inputs, context = primals
        changes = jax.tree.leaves(tangents[1])
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            return value, zero_from_primal(value, symbolic_zeros=True)

        @cache
        def slopes() -> list[Array]:
            every = jax.tree.leaves(_first_order_only((gradient(inputs, *context), inputs))[0])
            return [every[k] * jnp.where(jnp.isnan(value), jnp.nan, 1.0) for k in moving]

        product = _product if is_traced(primals) else _deferred.bind
        return value, product(*(changes[k] for k in moving), slopes=slopes)

    attach.defjvp(tangent, symbolic_zeros=True)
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


# The tangent of a value whose derivative is not known. JAX transposes it only if a gradient needs
# it, which is then an error. Forward mode works out every tangent, wanted or not, and gets NaN.
_unknown = Primitive("unknown_tangent")


def _not_a_number(tangent: Array, *, name: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transposed(cotangent: Any, _: Any, *, name: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise NotImplementedError(
        f"the derivative of this result's {name} is not computed. Wrap it in "
        "jax.lax.stop_gradient to hold it still, or take finite differences; "
        "slopejax.stability gives the derivative of the least F"
    )


_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda tangent, *, name: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
ad.deflinear2(_unknown, _transposed)
batching.defvectorized(_unknown)


def not_differentiable(parts: dict[str, Any], inputs: Any) -> dict[str, Any]:
    """Named trees of floats that depend on `inputs`, in a way that is not known."""
    if not is_traced(inputs):
        return parts

    @jax.custom_jvp
    def mark(parts: dict[str, Any], inputs: Any) -> dict[str, Any]:
        return parts

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        each = jax.tree.leaves(tangents)
        moving = next((own.sum() for own in each if not isinstance(own, SymbolicZero)), None)

        def tangents_of(name: str, part: Any) -> Any:
            unknown = None if moving is None else _unknown.bind(moving, name=name)

            def tangent(leaf: Array) -> Any:
                if unknown is None or not jnp.issubdtype(leaf.dtype, jnp.floating):
                    return zero_from_primal(leaf, symbolic_zeros=True)
                return jnp.broadcast_to(unknown, leaf.shape).astype(leaf.dtype)

            return jax.tree.map(tangent, part)

        return primals[0], {name: tangents_of(name, part) for name, part in primals[0].items()}

    mark.defjvp(rule, symbolic_zeros=True)
    return mark(jax.tree.map(jnp.asarray, parts), [*filter(is_traced, jax.tree.leaves(inputs))])
