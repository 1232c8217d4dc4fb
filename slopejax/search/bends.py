"""Small changes to a polyline that is already near the critical one."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import norm


def smooth_moves(corners: int) -> np.ndarray:
    """[steps, 4, coordinates], as shares of the span: two moves in each step, each way.

    The most telling come first: each end with the corners near it, and bends of the whole line.
    """
    at, flat = np.arange(1, corners + 1) / (corners + 1), np.zeros(corners)

    def of_ends(width: float, size: float) -> list[np.ndarray]:
        drags = (np.maximum(1 - abs(at - end) / width, 0) for end in (0, 1))
        return [size * np.r_[end, drag, flat] for end, drag in zip(np.eye(2), drags, strict=True)]

    def of_corners(bend: np.ndarray, size: float) -> list[np.ndarray]:
        return [size * np.r_[0, 0, flat, bend], 2 * size * np.r_[0, 0, bend, flat]]

    pairs = [of_ends(0.7, 0.04), of_corners(np.sin(np.pi * at), 0.015)]
    pairs += [of_ends(0.25, 0.02), of_corners(np.sin(2 * np.pi * at), 0.01)]
    pairs += [of_corners(np.exp(-(((at - k) / 0.15) ** 2)), 0.006) for k in (0.8, 0.2, 0.5, 1, 0)]
    return np.hstack([pairs, -np.array(pairs)])


def noise(coordinates: int) -> np.ndarray:
    """[steps, 4, coordinates]: always the same, and of many sizes."""
    random = np.random.default_rng(0)
    half = random.standard_normal((101, 2, coordinates)) * 0.5 * 0.06 ** random.random((101, 2, 1))
    return np.hstack([half, -half])


def with_a_corner_moved(corners: Array, number: Array) -> Array:
    """One of [corners, 2] is taken out, and put a little under the middle of a long leg.

    Corners cannot pass each other by small steps, so they would stay crowded where little bends.
    """
    places = np.arange(len(corners))
    rest = corners[places[:-1] + (places[:-1] >= 4 * number % len(corners))]
    lengths = norm(jnp.diff(rest, axis=0))
    # Multiples of irrational numbers spread evenly, as random ones would.
    share, sag = (number * np.array([0.618, 0.414]) + 0.3) % 1
    leg = (jnp.cumsum(lengths**2) > share * (lengths**2).sum()).argmax()
    new = (rest[leg] + rest[leg + 1]) / 2 - np.array([0, 0.05]) * (0.1 + sag) * lengths[leg]
    return jnp.where((places == leg + 1)[:, None], new[None], rest[places - (places > leg)])
