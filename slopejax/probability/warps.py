"""The exact posterior of a plain variable, as a bend in the normal one that approximates it.

A tail can be many times as likely as the normal one says, and it is the tail that fails.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import Number, constant, matmul
from slopejax.probability.distributions import normal_from_tails
from slopejax.pytree import node

SCORES = np.linspace(-9.0, 9.0, 181)
_MESH = np.linspace(-1.0, 1.0, 2001)
_REACH = 9.0  # standard deviations of the prior


@node
class Warp:
    """Standard normals move along `direction`: by `moves`, where they lie at `SCORES` along it."""

    direction: Array
    moves: Array

    def of(self, xi: Number, xp: Any = jnp) -> Number:
        along = np.tensordot(self.direction, xi, 1) if xp is np else matmul(self.direction, xi)
        place = xp.clip((along - SCORES[0]) / (SCORES[1] - SCORES[0]), 1, len(SCORES) - 2)
        k = xp.minimum(xp.floor(xp.nan_to_num(place)), len(SCORES) - 3)
        a, b, c, d = (xp.asarray(self.moves)[k.astype(int) + step] for step in (-1, 0, 1, 2))
        s = place - k
        # A cubic, so that FORM meets no kinks.
        move = b + s * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a))) / 2
        return xi + self.direction.reshape(-1, *(1,) * move.ndim) * move[None]


def warp_for(row: Array, mean: Array, log_ratio: Callable[[Array], Array]) -> Warp:
    """For z = mean + row @ xi, whose true density is the normal one times exp(log_ratio(z))."""
    std = jnp.linalg.norm(row)
    # Close at the middle, and yet as wide as the prior.
    angles = constant(_MESH) * jnp.arcsinh((_REACH + abs(mean)) / std)
    t = jnp.sinh(angles)
    logs = log_ratio(mean + std * t) - t**2 / 2
    density = jnp.exp(logs - logs.max()) * jnp.cosh(angles)
    below, above = (jnp.cumsum(density[::way])[::way] - density / 2 for way in (1, -1))
    scores = normal_from_tails(below / density.sum(), above / density.sum())
    return Warp(row / std, jnp.interp(constant(SCORES), scores, t) - constant(SCORES))
