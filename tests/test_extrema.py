"""Searches and their gradients where the least F lies against a layer, a toe or a limit."""

import jax
import jax.numpy as jnp
import numpy as np

from slopejax import extrema


def test_extrema_have_the_derivatives_of_jax():
    x = jnp.array([[1.0, 2.0, 2.0], [2.0, -1.0, 0.5], [0.0, 3.0, 0.5]])
    pairs = [
        (lambda a: extrema.clip(a, 0.5, a[:1]), lambda a: jnp.clip(a, 0.5, a[:1])),
        (lambda a: extrema.maximum(0.0, a) ** 2, lambda a: jnp.maximum(0.0, a) ** 2),
        (extrema.least, lambda a: a.min(axis=0)),
        (lambda a: extrema.greatest(a, axis=1), lambda a: a.max(axis=1)),
    ]
    for ours, theirs in pairs:
        for derive in (lambda f: f, jax.jacrev, jax.hessian):
            np.testing.assert_allclose(jax.jit(derive(ours))(x), jax.jit(derive(theirs))(x))
