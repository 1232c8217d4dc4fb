"""The steepest spatially variable slope whose whole reliability index is 3.8. A script to copy."""

from pathlib import Path

import jax
import optax

import slopejax as sj

TARGET, STEPS = 3.8, 10
CHANGES = {
    # Build the model at its largest, so that its KL terms serve every design tried.
    "geometry": {"height": 10, "angle": 28, "depth": 5, "toe_width": 12, "crest_width": 15},
    "search": {"points": [21, 21, 11]},
}
MODEL = sj.load(Path(__file__).parents[2] / "configs/c_phi.toml", CHANGES).model


def miss(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    beta = sj.line_sampling(sj.replace(MODEL, {"geometry.angle": angle}), samples=200, seed=1).beta
    return (beta - TARGET) ** 2 / 2, beta


if __name__ == "__main__":
    # Polyak's step, doubled, is Newton's method on beta = TARGET.
    angle, optimiser = jax.numpy.array(42.0), optax.chain(optax.polyak_sgd(100.0), optax.scale(2.0))
    state, evaluate = optimiser.init(angle), jax.value_and_grad(miss, has_aux=True)
    for step in range(STEPS):
        (loss, beta), gradient = evaluate(angle)
        print(f"step {step}: angle {angle:.2f}, beta {beta:.3f}", flush=True)
        if abs(beta - TARGET) < 0.005:
            break
        update, state = optimiser.update(gradient, state, value=loss)
        angle = optax.apply_updates(angle, update)
