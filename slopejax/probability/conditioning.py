"""Standard normals given linear data: u = shift + T xi, where xi is standard normal again.

Every square root here is from a QR factorisation. Forming a product of the data's rows first would
square its condition, which float32 cannot bear when data are nearly exact.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import Number, matmul
from slopejax.probability.warps import Warp
from slopejax.pytree import node, static


@node
class Update:
    """For some columns of u. T is I - left right', or `left` itself if there is no `right`."""

    shift: Array
    left: Array
    right: Array | None  # its square is what the data take from the covariance
    variables: tuple[int, ...] = static()  # the numbers of those that own the columns
    warps: tuple[Warp, ...] = ()  # of xi, before all else

    def scaled(self, xi: Number, xp: Any = jnp) -> Number:
        """T xi, for xi [columns, ...]."""
        product: Any = np.dot if xp is np else matmul
        if self.right is None:
            return product(self.left, xi)
        return xi - product(self.left, product(self.right.T, xi))

    def of_rows(self, rows: Array) -> Array:
        """Rows that act on u, as rows that act on xi."""
        product = matmul(rows, self.left)
        return product if self.right is None else rows - matmul(product, self.right.T)

    def in_prior_terms(self, gradient: Array) -> Array:
        """A gradient in u, from that in xi."""
        if self.right is None:
            return jnp.linalg.solve(self.left.T, gradient)
        core = jnp.eye(self.left.shape[1]) - matmul(self.left.T, self.right)
        return gradient + matmul(self.right, jnp.linalg.solve(core, matmul(gradient, self.left)))


@jax.custom_jvp
def _stacked_factors(matrix: Array) -> tuple[Array, Array]:
    """`matrix` over I is the two results, one over the other, times a triangle."""
    factors, triangle = jnp.linalg.qr(jnp.vstack([matrix, jnp.eye(matrix.shape[1])]))
    factors *= jnp.sign(jnp.diagonal(triangle))[None]
    return factors[: len(matrix)], factors[len(matrix) :]


@_stacked_factors.defjvp
def _in_full_precision(primals: tuple, tangents: tuple) -> tuple:
    with jax.default_matmul_precision("highest"):  # the stock rule's products would be rounded
        return jax.jvp(_stacked_factors.fun, primals, tangents)


def _by_few_rows(rows: Array) -> tuple[Array, Array, Array]:
    """`left` and `right`, by Andrews's square root; and the root of the data's precision."""
    upper, lower = _stacked_factors(rows.T)
    return jnp.linalg.solve(jnp.eye(len(rows)) + lower, upper.T).T, upper, lower


def update_from(rows: Array, data: Array, variables: tuple[int, ...]) -> Update:
    """Given data = rows @ u + standard normal noise. Memory is linear in the number of rows."""
    if len(rows) < rows.shape[1]:
        left, right, precision = _by_few_rows(rows)
        return Update(matmul(right, matmul(data, precision)), left, right, variables)
    upper, lower = _stacked_factors(rows)
    return Update(matmul(lower, matmul(data, upper)), lower, None, variables)


def informed_directions(rows: Array) -> Array:
    """[columns, rows], whose square is what data on these rows would take from the covariance."""
    return _stacked_factors(rows.T)[0]


def without_shared_errors(columns: Array, shared: Array) -> Array:
    """Mix rows whose noise is standard normal plus `shared` @ e, so that it is standard normal."""
    left, right, _ = _by_few_rows(shared.T)
    return columns - matmul(right, matmul(left.T, columns))


def columns_of(update: Update, owners: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isin(owners, update.variables))


def conditioned(updates: tuple[Update, ...], owners: np.ndarray, u: Number, xp: Any = jnp) -> Any:
    """From xi [len(owners), ...]. Updates of variables that are not among `owners` are left out."""
    u = np.array(u) if xp is np else u
    for update in updates:
        if len(columns := columns_of(update, owners)):
            own = reduce(lambda xi, warp: warp.of(xi, xp), update.warps, u[columns])
            own = update.scaled(own, xp) + update.shift.reshape(-1, *(1,) * (u.ndim - 1))
            if xp is np:
                u[columns] = own
            else:
                u = own if len(columns) == len(u) else jnp.asarray(u).at[columns].set(own)
    return u
