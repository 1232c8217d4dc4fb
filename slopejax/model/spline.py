"""The thin-plate spline through scattered values, tabulated once so that reading it is quick."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import Number, matmul
from slopejax.pytree import is_traced, node

_CELLS = 128, 64  # each side of the middle, across and up, as far as the points reach
_OUTER_CELLS, _GROWTH = 24, 0.3  # beyond them, the cells grow geometrically


@node
class Mesh:
    """Bilinear, and so exact for a plane, which it carries on for ever."""

    middle: Array  # x and y
    steps: Array  # the size of an inner cell
    values: Number

    def at(self, x: Array, y: Array) -> Array:
        (i, across), (j, up) = (
            _cell((at - self.middle[k]) / self.steps[k], _CELLS[k]) for k, at in enumerate((x, y))
        )
        values = jnp.asarray(self.values)
        left, right = (values[k, j] + up * (values[k, j + 1] - values[k, j]) for k in (i, i + 1))
        return left + across * (right - left)


def _line(number: Number, cells: int, xp: Any) -> Number:
    """Where a line of the mesh lies, in inner cells from the middle."""
    beyond = xp.maximum(abs(number) - cells, 0)
    return xp.sign(number) * (abs(number) - beyond + xp.expm1(_GROWTH * beyond) / _GROWTH)


def _cell(place: Array, cells: int) -> tuple[Array, Array]:
    """The number of the line before a place, and the weight of the line after it."""
    still = jax.lax.stop_gradient(place)
    beyond = jnp.maximum(abs(still) - cells, 0)
    number = jnp.sign(still) * (abs(still) - beyond + jnp.log1p(_GROWTH * beyond) / _GROWTH)
    last = cells + _OUTER_CELLS
    number = jnp.clip(jnp.floor(number), -last, last - 1)
    before, after = (_line(own, cells, jnp) for own in (number, number + 1))
    return (number + last).astype(int), (place - before) / (after - before)


def _terms(x: Number, y: Number, points: Number, xp: Any) -> Number:
    """[places, points + 3]: r^2 ln r from each point, and then a plane."""
    squares = (x[:, None] - points[None, :, 0]) ** 2 + (y[:, None] - points[None, :, 1]) ** 2
    bent = squares * xp.log(xp.where(squares > 0, squares, 1.0)) / 2
    return xp.concatenate([bent, xp.stack([xp.ones_like(x), x, y], axis=1)], axis=1)


def _tabulated(rows: Number, xp: Any) -> Mesh:
    places = rows[:, :2] if xp is np else jax.lax.stop_gradient(rows[:, :2])
    low, high = places.min(axis=0), places.max(axis=0)
    middle, steps, size = (low + high) / 2, (high - low) / 2 / np.array(_CELLS), (high - low).max()
    points = (rows[:, :2] - middle[None]) / size  # one scale for both leaves the spline as it is
    terms, count = _terms(points[:, 0], points[:, 1], points, xp), len(rows)
    # A point that is given twice would otherwise make this singular.
    terms += np.eye(count, count + 3) * max(float(xp.finfo(terms.dtype).eps) / 4, 1e-13)
    matrix = xp.concatenate([terms, xp.pad(terms[:, count:].T, ((0, 0), (0, 3)))])
    weights = xp.linalg.solve(matrix, xp.pad(rows[:, 2], (0, 3)))
    x, y = (
        _line(np.arange(-n - _OUTER_CELLS, n + _OUTER_CELLS + 1.0), n, np) * step / size
        for n, step in zip(_CELLS, steps, strict=True)
    )
    if xp is np:
        return Mesh(
            middle, steps, np.stack([_terms(0 * y + at, y, points, np) @ weights for at in x])
        )
    column = jax.checkpoint(lambda at: matmul(_terms(0 * y + at, y, points, jnp), weights))
    return Mesh(middle, steps, jax.lax.map(column, x))


@lru_cache(maxsize=4)
def _from_bytes(rows: bytes) -> Mesh:
    return _tabulated(np.frombuffer(rows).reshape(-1, 3), np)


def mesh_of(rows: Number) -> Mesh:
    """From rows of x, y and value; in float64 unless they are traced."""
    if is_traced(rows):
        return _tabulated(rows, jnp)
    return _from_bytes(np.asarray(rows, np.float64).tobytes())


def gradient_in_rows(rows: Number, of_mesh: Mesh) -> Array:
    """From a gradient in the mesh's values."""
    return jax.vjp(lambda own: _tabulated(own, jnp).values, rows)[1](of_mesh.values)[0]
