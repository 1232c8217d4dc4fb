"""A small network learns F from its values and gradients, and estimates Pf. A script to copy."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import optax

import slopejax as sj

FIELD = sj.Field("squared_exponential", autocorrelation_distance=(40, 8))
CLAY = sj.Soil(19, sj.Lognormal(10, cov=0.3, field=FIELD), sj.Lognormal(28, cov=0.1))
MODEL = sj.Model(sj.Geometry([[0, 0], [10, 0], [22, 10], [35, 10]], -4), {"clay": CLAY})
SEARCHES, STEPS, SAMPLES = 200, 3000, 50_000
Weights = list[tuple[jax.Array, jax.Array]]


def first_weights(*widths: int) -> Weights:
    return [
        (0.3 * jax.random.normal(jax.random.key(k), shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for k, shape in enumerate(pairwise(widths))
    ]


def predicted(weights: Weights, u: jax.Array) -> jax.Array:
    for matrix, bias in weights[:-1]:
        u = jax.nn.silu(u @ matrix + bias)
    return jnp.exp(u @ weights[-1][0] + weights[-1][1])[0]


def trained(u: jax.Array, factors: jax.Array, gradients: jax.Array) -> Weights:
    def loss(weights: Weights) -> jax.Array:
        values, slopes = jax.vmap(jax.value_and_grad(predicted, 1), (None, 0))(weights, u)
        # A gradient that cannot be trusted is NaN, and teaches nothing.
        errors = jnp.where(jnp.isnan(gradients), 0.0, slopes - gradients)
        return jnp.mean((values - factors) ** 2 + (errors**2).sum(axis=1))

    def step(_: int, state: tuple) -> tuple:
        update, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], update), moments

    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
    weights = first_weights(u.shape[1], 32, 32, 1)
    return jax.lax.fori_loop(0, STEPS, step, (weights, optimiser.init(weights)))[0]


if __name__ == "__main__":
    g = sj.limit_state(MODEL)
    training = 1.5 * g.normals(range(SEARCHES), seed=1)  # spread out, so as to reach failure
    pairs = [jax.value_and_grad(g)(u) for u in training]
    margins, gradients = map(jnp.stack, zip(*pairs, strict=True))
    weights = trained(training, 1 + margins, gradients)

    estimates = jax.vmap(predicted, (None, 0))(weights, g.normals(range(SAMPLES)))
    result = sj.monte_carlo(MODEL, samples=SAMPLES)
    error = jnp.std(estimates - result.arrays["factor_of_safety"])
    print(f"{g.dimension} variables, {SEARCHES} searches; F is learnt to {error:.4f}")
    print(f"Pf {jnp.mean(estimates < 1):.4f} by the surrogate, {result.pf:.4f} by Monte Carlo")
