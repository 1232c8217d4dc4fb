"""The likeliest strength of a slope that failed, given prior belief. A script to copy."""

import jax
import jax.numpy as jnp
import optax

import slopejax as sj

FAILED = sj.Model(sj.Geometry(height=12, run=1.5), {"clay": sj.Soil(19, 15, 26, ru=0.3)})
PATHS = ("soils.clay.cohesion", "soils.clay.friction_angle")
MEDIANS, LOG_SPREADS = jnp.array([15.0, 26.0]), jnp.array([0.3, 0.1])
MODEL_ERROR, STEPS = 0.02, 120  # the standard deviation of F at failure about 1


def strengths(u: jax.Array) -> dict[str, jax.Array]:
    return dict(zip(PATHS, MEDIANS * jnp.exp(LOG_SPREADS * u), strict=True))


def surprise(u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The negative log of the posterior density, and F."""
    factor = sj.stability(sj.replace(FAILED, strengths(u))).factor_of_safety
    return (u @ u + ((factor - 1) / MODEL_ERROR) ** 2) / 2, factor


if __name__ == "__main__":
    u, optimiser = jnp.zeros(2), optax.adam(optax.cosine_decay_schedule(0.1, STEPS))
    state, gradient_of = optimiser.init(u), jax.jit(jax.grad(surprise, has_aux=True))
    for step in range(STEPS + 1):
        gradient, factor = gradient_of(u)
        if step % 30 == 0:
            print(
                f"step {step}: F {factor:.3f},", *(f"{k} {v:.2f}" for k, v in strengths(u).items())
            )
        update, state = optimiser.update(gradient, state)
        u = optax.apply_updates(u, update)
