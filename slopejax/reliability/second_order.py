"""SORM, by the formula of Hohenbichler and Rackwitz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm as normal

from slopejax.numerics import matmul, norm
from slopejax.reliability.first_order import LimitState, form


class Curved(NamedTuple):
    """`beta` is NaN unless `converged`: FORM converged and the curvatures are in range."""

    beta: Array
    beta_form: Array
    curvatures: Array
    converged: Array

    @property
    def pf(self) -> Array:
        return ndtr(-self.beta)


def correct_for_curvature(g: LimitState, u: Array, beta: Array) -> Curved:
    """The second-order index at a design point; NaN in gives NaN out."""
    gradient, hessian_times = jax.linearize(jax.grad(g), u)
    unit = gradient / norm(gradient)
    plane = jnp.eye(len(u)) - unit[:, None] * unit[None, :]
    hessian = matmul(jax.lax.map(hessian_times, plane, batch_size=min(len(u), 64)), plane)
    curvatures = jnp.linalg.eigvalsh(jnp.nan_to_num(hessian) / norm(gradient))
    # Past failure, the formula applies to the safe side, which bends the other way.
    side, distance = jnp.where(beta < 0, -1.0, 1.0), jnp.abs(beta)
    factors = 1 + side * jnp.exp(normal.logpdf(distance) - log_ndtr(-distance)) * curvatures
    log_probability = log_ndtr(-distance) - jnp.sum(jnp.log(jnp.maximum(factors, 1e-9))) / 2
    corrected = -side * ndtri(jnp.exp(log_probability))
    usable = jnp.isfinite(corrected) & (jnp.min(factors) > 0.05) & jnp.isfinite(hessian).all()
    return Curved(jnp.where(usable, corrected, jnp.nan), beta, curvatures, usable)


def sorm(g: LimitState, dimension: int) -> Curved:
    """FORM, corrected for the curvatures of the limit state at its design point.

    Args:
        g: A JAX function of independent standard normals [dimension]; failure is g < 0.
        dimension: How many there are.
    """
    point = form(g, dimension)
    return correct_for_curvature(g, point.u, point.beta)
