"""Standard normal samples. Sample i depends on the seed and on i, and on nothing else."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from slopejax.numerics import Number, float_type

SAMPLINGS = ("random", "latin_hypercube", "sobol")
SOBOL_DIMENSIONS = 21_201
HYPERCUBE_SIZE = 1024
SCRAMBLES = 16
MAIN, PILOT, CHAINS = 0, 1, 2  # independent streams of one seed


Key = tuple[Array, Array]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _fold_in(key: Key, number: Number) -> Key:
    """`jax.random.fold_in` on Threefry keys. On CPUs that is a loop, and four times slower."""
    words = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first, second = words[0], words[1] + jnp.asarray(number).astype(jnp.uint32)
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = first ^ (second << turn | second >> 32 - turn)
        first, second = first + words[group % 3], second + words[(group + 1) % 3] + group
    return first, second


def stream_key(seed: Number, stream: Number) -> Key:
    high, low = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return _fold_in((high, low), stream)


def normals(key: Key, indices: Number, labels: Number) -> Array:
    """[samples, components], the same to rounding in either precision."""
    bits = _fold_in(_fold_in(key, indices[:, None]), labels[None, :])[0]
    # Drawing a tail and a sign keeps both tails as fine as the bits allow.
    tail = ndtri(((bits >> 1).astype(float_type()) + 0.5) / 2.0**32)
    return jnp.where(bits & jnp.uint32(1), tail, -tail)


@jax.jit
def seeded_normals(seed: Number, stream: Number, indices: Number, labels: Number) -> Array:
    return normals(stream_key(seed, stream), indices, labels)


def replicates(sampling: str, count: int) -> np.ndarray | None:
    """The independent design that each of the first samples belongs to, if they come in designs."""
    if sampling == "random":
        return None
    indices = np.arange(count, dtype=np.int32)
    return indices % SCRAMBLES if sampling == "sobol" else indices // HYPERCUBE_SIZE


def sampler(sampling: str, seed: int, labels: np.ndarray) -> Callable[[np.ndarray], Number]:
    """A function from sample numbers to their normals [samples, components]."""
    if sampling == "random":
        return lambda indices: seeded_normals(
            np.uint32(seed), MAIN, indices.astype(np.uint32), labels
        )
    from scipy.special import ndtri as inverse_normal
    from scipy.stats import qmc

    @lru_cache(maxsize=2)
    def hypercube(block: int) -> np.ndarray:
        engine = qmc.LatinHypercube(len(labels), rng=np.random.default_rng([seed, block]))
        return engine.random(HYPERCUBE_SIZE)

    @lru_cache(maxsize=SCRAMBLES)
    def scramble(number: int) -> qmc.Sobol:
        return qmc.Sobol(len(labels), rng=np.random.default_rng([seed, number]))

    def point(index: int) -> np.ndarray:
        if sampling == "latin_hypercube":
            return hypercube(index // HYPERCUBE_SIZE)[index % HYPERCUBE_SIZE]
        engine, position = scramble(index % SCRAMBLES), index // SCRAMBLES
        if engine.num_generated > position:
            engine.reset()
        if gap := position - engine.num_generated:
            engine.fast_forward(gap)
        return engine.random(1)[0] + 2.0**-31

    def draw(indices: np.ndarray) -> np.ndarray:
        distinct, back = np.unique(indices, return_inverse=True)
        points = np.array([point(int(index)) for index in distinct])
        return inverse_normal(points)[back].astype(float_type())

    return draw
