"""A benched cutting that removes the least soil for a reliability index of 3. A script to copy."""

import jax
import jax.numpy as jnp
import optax

import slopejax as sj

TARGET, STEPS = 3.0, 80
LEVELS = jnp.array([0.0, 0.0, 6.0, 6.0, 12.0, 12.0])
LEAST, MOST = jnp.array([1.0, 2.0, 1.0]), jnp.array([20.0, 10.0, 20.0])
SOIL = sj.Soil(19, sj.Lognormal(15, cov=0.25), sj.Lognormal(28, cov=0.1))


def beta(widths: jax.Array) -> jax.Array:
    """`widths` are those of the lower face, the bench and the upper face."""
    x = jnp.concatenate([jnp.array([-25.0, 0.0]), jnp.cumsum(widths), jnp.array([80.0])])
    return sj.form(
        sj.Model(sj.Geometry(jnp.stack([x, LEVELS], axis=1), base=-10), {"clay": SOIL})
    ).beta


def excavated(widths: jax.Array) -> jax.Array:
    """The area above the profile, between its toe and its crest."""
    return widths @ jnp.array([9.0, 6.0, 3.0])


def lagrangian(widths: jax.Array, multiplier: float) -> tuple[jax.Array, jax.Array]:
    shortfall = TARGET - beta(widths)
    return excavated(widths) / 100 + jnp.maximum(multiplier + 2 * shortfall, 0) ** 2 / 4, shortfall


if __name__ == "__main__":
    widths, multiplier = jnp.array([10.0, 3.0, 10.0]), 0.0
    optimiser = optax.adam(optax.cosine_decay_schedule(0.5, STEPS), b1=0.5)
    state, gradient_of = optimiser.init(widths), jax.jit(jax.grad(lagrangian, has_aux=True))
    for step in range(STEPS + 1):
        gradient, shortfall = gradient_of(widths, multiplier)
        if step % 10 == 0:
            print(
                f"step {step}: widths {[round(w, 2) for w in widths.tolist()]}, "
                f"area {excavated(widths):.1f}, "
                f"beta {TARGET - shortfall:.3f}"
            )
        update, state = optimiser.update(gradient, state)
        widths = optax.projections.projection_box(widths + update, LEAST, MOST)
        multiplier = max(multiplier + 0.2 * float(shortfall), 0.0)
