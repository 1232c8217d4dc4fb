"""The probability that any of several first-order failure modes occurs."""

import numpy as np

from slopejax.numerics import Number


def series_probability(betas: Number, alphas: Number) -> float:
    """Sum over modes of P(this one fails and none before it does), which stays exact in the tail.

    `alphas` is [modes, dimension]. Each term conditions on its mode and averages over fixed Sobol
    points.
    """
    from scipy.special import ndtr, ndtri
    from scipy.stats import qmc

    alphas = np.linalg.qr(alphas.T).R.T  # the same angles, in few dimensions
    points = qmc.Sobol(alphas.shape[1] + 1, rng=0).random(2**14) + 2.0**-31
    normals = ndtri(points[:, 1:])
    probability = 0.0
    for mode, (beta, alpha) in enumerate(zip(betas, alphas, strict=True)):
        along = -ndtri(points[:, 0] * ndtr(-beta))
        u = normals + np.outer(along - normals @ alpha, alpha)
        probability += ndtr(-beta) * np.mean(np.all(u @ alphas[:mode].T < betas[:mode], axis=1))
    return min(float(probability), 1.0)
