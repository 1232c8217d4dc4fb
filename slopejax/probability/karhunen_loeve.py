"""Karhunen-Loeve expansions of separable covariance kernels, on a rectangle.

A term is the product of a horizontal and a vertical mode. Modes are those of the unit interval,
where a kernel has one parameter: `ratio`, the side of the rectangle over the autocorrelation
distance. Eigenvalues are then shares of the variance.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import maximum
from slopejax.numerics import Number, divide, implicit, matmul

_DEFAULT_TERM_CAP = 4096
_NODE_CAP = 40_000
_MODE_CAP = 400
_NEWTON_STEPS = 40
_LEAST_EIGENVALUE = 2e-6  # of the largest; below this a float32 eigenvector is noise


class Covariance(NamedTuple):
    """A kernel along one axis."""

    # Of (array library, distance apart over the autocorrelation distance), so 1 / e at 1. None for
    # the exponential kernel, whose modes have a closed form.
    correlation: Callable[[Any, Number], Number] | None
    fluctuation_ratio: float  # the scale of fluctuation over that distance
    default_energy: float
    conditioned_energy: float  # data take away the smooth terms, and so leave the rest to matter
    nodes_per_distance: int  # of the mesh
    points_per_distance: int = 4  # of the quadrature that finds its modes
    is_worth_padding: bool = True  # see sampling/meshes.py


# With these, a Matern kernel falls to 1 / e at a distance of 1.
_RATE_32, _RATE_52 = 2.1461932206205825, 2.9046299750299145


def _matern32(xp: Any, lag: Number) -> Number:
    return (1 + _RATE_32 * lag) * xp.exp(-_RATE_32 * lag)


def _matern52(xp: Any, lag: Number) -> Number:
    return (1 + _RATE_52 * lag + (_RATE_52 * lag) ** 2 / 3) * xp.exp(-_RATE_52 * lag)


KERNELS = {
    "squared_exponential": Covariance(
        lambda xp, lag: xp.exp(-(lag**2)), math.sqrt(math.pi), 0.999, 0.9998, 10
    ),
    "exponential": Covariance(None, 2.0, 0.985, 0.985, 24),
    "matern32": Covariance(_matern32, 4 / _RATE_32, 0.997, 0.999, 18, 12, is_worth_padding=False),
    "matern52": Covariance(_matern52, 16 / 3 / _RATE_52, 0.999, 0.9997, 14, 8),
}


class Expansion(NamedTuple):
    """The static shape of one field: which terms it keeps, and where it is tabulated."""

    rows: tuple[int, ...]  # for each horizontal mode, how many vertical modes go with it
    nodes: tuple[int, int]
    quadrature: tuple[int, int]
    energy_floor: float  # traced values that keep less than this make the result untrustworthy

    @property
    def terms(self) -> int:
        return sum(self.rows)

    @property
    def modes(self) -> tuple[int, int]:
        return len(self.rows), self.rows[0]

    @property
    def blocks(self) -> tuple[tuple[int, int, int], ...]:
        """Rectangles that cover the terms: horizontal modes from and to, and vertical modes.

        A rough field's terms lie along two arms, and one rectangle would be nearly all zeros.
        """
        count, tallest = self.modes
        elbow = min(
            range(1, count + 1), key=lambda k: k * tallest + (count - k) * (*self.rows, 0)[k]
        )
        if count * tallest < 1000 or elbow == count:
            return ((0, count, tallest),)
        return (0, elbow, tallest), (elbow, count, self.rows[elbow])

    @property
    def mask(self) -> np.ndarray:
        return np.arange(self.rows[0])[None, :] < np.array(self.rows)[:, None]


def _frequency_excess(xp: Any, frequency: Number, ratio: Number) -> Number:
    return frequency - np.pi * np.arange(len(frequency)) - 2 * xp.arctan(ratio / frequency)


def _frequency_step(xp: Any, frequency: Number, ratio: Number) -> Number:
    slope = 1 + _exponential_eigenvalues(frequency, ratio)
    return frequency - _frequency_excess(xp, frequency, ratio) / slope


def _first_frequencies(xp: Any, ratio: Number, count: int) -> Number:
    # Below the roots, from where Newton's method on this concave function cannot overshoot.
    order = np.arange(count)
    return np.pi * order + 2 * xp.arctan(ratio / (np.pi * (order + 1)))


def _exponential_eigenvalues(frequency: Number, ratio: Number) -> Number:
    return 2 * ratio / (frequency**2 + ratio**2)


@lru_cache
def _legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return nodes / 2, np.sqrt(weights / 2)


def _weighted_kernel(xp: Any, kernel: str, at: Number, ratio: Number, points: int) -> Number:
    nodes, root_weights = _legendre(points)
    correlation: Any = KERNELS[kernel].correlation
    return correlation(xp, ratio * abs(at[:, None] - nodes[None, :])) * root_weights[None, :]


def _nystrom_matrix(xp: Any, kernel: str, ratio: Number, points: int) -> Number:
    nodes, root_weights = _legendre(points)
    return root_weights[:, None] * _weighted_kernel(xp, kernel, nodes, ratio, points)


@jax.custom_jvp
def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@_eigen.defjvp
def _eigen_tangent(primals: tuple, tangents: tuple) -> tuple:
    # The stock rule divides by the gaps between vanishing eigenvalues, which are never kept.
    values, vectors = _eigen(*primals)
    change = matmul(vectors.T, matmul(tangents[0], vectors))
    mixing = change * divide(1.0, values[None, :] - values[:, None])
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, mixing))


def _frequencies(xp: Any, ratio: Number, count: int) -> Number:
    fixed = ratio if xp is np else jax.lax.stop_gradient(ratio)
    first = _first_frequencies(xp, fixed, count)
    if xp is np:
        return reduce(lambda w, _: _frequency_step(np, w, fixed), range(_NEWTON_STEPS), first)
    found = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, w: _frequency_step(jnp, w, fixed), first)
    return implicit(lambda w: _frequency_excess(jnp, w, ratio), found)


def _eigen_in_numpy(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def modes(
    kernel: str, ratio: Number, count: int, at: Number, points: int, xp: Any = jnp
) -> tuple[Number, Number]:
    """Modes times the roots of their eigenvalues [places, count]; and the eigenvalues.

    The places `at` are from -0.5 to 0.5, and the last of them is 0.5.
    """
    if KERNELS[kernel].correlation is None:
        frequency = _frequencies(xp, ratio, count)
        values = _exponential_eigenvalues(frequency, ratio)
        phase = at[:, None] * frequency[None, :] + np.pi / 2 * (np.arange(count)[None, :] % 4)
        return xp.cos(phase) * xp.sqrt(2 * values / (1 + values))[None, :], values
    tools: Any = (_eigen_in_numpy, np.maximum, np.dot) if xp is np else (_eigen, maximum, matmul)
    eigen, larger, product = tools
    values, vectors = eigen(_nystrom_matrix(xp, kernel, ratio, points))
    values = larger(values[:count], _LEAST_EIGENVALUE * values[0] / 10)
    table = product(_weighted_kernel(xp, kernel, at, ratio, points), vectors[:, :count])
    # An eigenvector's sign is arbitrary; a sample must not depend on it.
    return table * (xp.sign(table[-1]) / xp.sqrt(values))[None, :], values


def correlation_at(kernel: str, lag: Number, xp: Any = jnp) -> Number:
    own = KERNELS[kernel].correlation
    return xp.exp(-lag) if own is None else own(xp, lag)


def _quadrature_points(kernel: str, ratio: float) -> int:
    return 16 * math.ceil(min(KERNELS[kernel].points_per_distance * ratio, 2 * _MODE_CAP) / 16 + 1)


def _spectrum(kernel: str, ratio: float) -> np.ndarray:
    if KERNELS[kernel].correlation is None:
        values = _exponential_eigenvalues(_frequencies(np, ratio, _MODE_CAP), ratio)
    else:
        matrix = _nystrom_matrix(np, kernel, ratio, _quadrature_points(kernel, ratio))
        values = np.linalg.eigvalsh(matrix)[::-1]
    return values[values > _LEAST_EIGENVALUE * values[0]][:_MODE_CAP]


def energy_kept(kernel: str, ratios: tuple[float, float], expansion: Expansion) -> float:
    across, up = (_spectrum(kernel, ratio) for ratio in ratios)
    rows = zip(across, expansion.rows, strict=False)
    return min(float(sum(share * up[:count].sum() for share, count in rows)), 1.0)


def widest(expansions: Sequence[Expansion]) -> Expansion:
    """One expansion that holds each of several, so that they can share compiled code."""
    rows, nodes, quadrature, floors = zip(*expansions, strict=True)

    def largest(sizes: tuple) -> Any:
        return tuple(map(max, zip_longest(*sizes, fillvalue=0)))

    return Expansion(largest(rows), largest(nodes), largest(quadrature), min(floors))


@lru_cache(maxsize=256)
def plan(
    kernel: str,
    ratios: tuple[float, float],
    energy: float | None,
    terms: int | None,
    is_conditioned: bool = False,
) -> Expansion:
    """The fewest terms that keep `energy`, or the `terms` largest."""
    shares = np.outer(*(_spectrum(kernel, ratio) for ratio in ratios))
    order = np.argsort(-shares, axis=None, kind="stable")
    kept = np.cumsum(shares.ravel()[order])
    if terms is None:
        own = KERNELS[kernel]
        usual = own.conditioned_energy if is_conditioned else own.default_energy
        terms = int(np.searchsorted(kept, energy or usual)) + 1
        terms = terms if energy else min(terms, _DEFAULT_TERM_CAP)
    terms = min(terms, len(order))
    rows = tuple(int(count) for count in np.bincount(order[:terms] // shares.shape[1]))
    density: float = KERNELS[kernel].nodes_per_distance
    if is_conditioned and energy and KERNELS[kernel].correlation is None:
        # Between the nodes of so rough a field, 2 / (3 density) of its variance is lost as well.
        density = max(density, 2 / 3 / max(1 - energy, 1e-3))
    wanted = np.array([max(density * ratio, 8.0) for ratio in ratios])
    wanted = np.minimum(wanted, 4 * _MODE_CAP)
    wanted *= min(1.0, math.sqrt(_NODE_CAP / wanted.prod()))
    across, up = (4 * math.ceil(count / 4) + 1 for count in wanted)
    points = _quadrature_points(kernel, ratios[0]), _quadrature_points(kernel, ratios[1])
    reached = min(float(kept[terms - 1]), 1.0)
    return Expansion(rows, (across, up), points, math.floor(50 * reached - 1.5) / 50)
