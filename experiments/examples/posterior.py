"""The strength of a slope that failed, by BlackJAX. A script to copy.

It needs `pip install ".[bayes]"`.
"""

import blackjax
import jax
import numpy as np

import slopejax as sj

CLAY = sj.Soil(19, sj.Lognormal(15, cov=0.3), sj.Lognormal(26, cov=0.1), ru=0.3)  # prior belief
FAILED = sj.Model(sj.Geometry(height=12, run=1.5), {"clay": CLAY})
SLIDE = sj.Surface(circle=(3, 22, 22.2))  # as surveyed; without one, each step searches
MODEL_ERROR, WARM_UP, DRAWS = 0.03, 500, 4000  # the standard deviation of F at failure about 1

g = sj.limit_state(FAILED, surface=SLIDE)


def log_density(u: jax.Array) -> jax.Array:
    return -(u @ u + (g(u) / MODEL_ERROR) ** 2) / 2


def posterior() -> tuple[jax.Array, jax.Array]:
    """Draws of u, and how many of them diverged."""
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = warm_up.run(jax.random.key(0), g.normals(0), WARM_UP)

    def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple:
        state, about = blackjax.nuts(log_density, **tuned).step(key, state)
        return state, (state.position, about.is_divergent)

    draws, diverged = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), DRAWS))[1]
    return draws, diverged.sum()


if __name__ == "__main__":
    draws, diverged = posterior()
    print(f"{diverged} of {DRAWS} draws diverged")
    # With few variables, weighting samples of the prior gives the same answer, and so checks it.
    prior = g.normals(range(200_000))
    weights = np.exp(-((g(prior) / MODEL_ERROR) ** 2) / 2)
    for path, values in g.values(draws).items():
        weighted = np.average(g.values(prior)[path], weights=weights)
        print(
            f"{path}: mean {values.mean():.2f}, std {values.std():.2f}; by weights {weighted:.2f}"
        )
