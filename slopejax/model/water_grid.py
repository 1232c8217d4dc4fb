"""Values between the points of a grid of water, tabulated once so that reading them is quick.

In each triangle of the points the value is quadratic, from the slopes at its corners, and is kept
within the corners' values. Outside them all it goes on from the nearest, along their best plane.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.triangulation import Layout, layout_of
from slopejax.numerics import Number, interval_of
from slopejax.pytree import is_traced, node


@node
class Mesh:
    """Bilinear, and so exact for a plane, which it carries on for ever."""

    x: Number
    y: Number
    values: Number

    def at(self, x: Array, y: Array) -> Array:
        (i, across), (j, up) = _cell(x, self.x), _cell(y, self.y)
        values = jnp.asarray(self.values)
        left, right = (values[k, j] + up * (values[k, j + 1] - values[k, j]) for k in (i, i + 1))
        return left + across * (right - left)


def _cell(place: Array, lines: Number) -> tuple[Array, Array]:
    """The number of the line before a place, and the weight of the line after it."""
    lines = jnp.asarray(lines)
    k = interval_of(jax.lax.stop_gradient(place), lines)
    return k, (place - lines[k]) / jnp.maximum(lines[k + 1] - lines[k], 1e-9)


def _slopes_at_points(rows: Number, triangles: Number, xp: Any) -> Number:
    """From the triangles round each. Short sides weigh most, which suits uneven spacing."""
    corners = rows[triangles]
    normals = xp.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    squares = ((corners - xp.roll(corners, 1, axis=1))[..., :2] ** 2).sum(axis=-1)
    products = squares * xp.roll(squares, -1, axis=1)  # of the two sides at each corner
    has_area = normals[:, 2:] ** 2 > 1e-12 * products.max(axis=1, keepdims=True)
    weights = has_area / xp.where(has_area, products, 1.0)
    sums = [
        xp.bincount(triangles.ravel(), part.ravel(), len(rows))
        if xp is np
        else jax.ops.segment_sum(part.ravel(), triangles.ravel(), len(rows))
        for part in (
            weights * normals[:, 2:],
            -weights * normals[:, :1],
            -weights * normals[:, 1:2],
        )
    ]
    return xp.stack(sums[1:], axis=1) / xp.where(sums[0] != 0, sums[0], 1.0)[:, None]


def _best_plane(rows: Number, xp: Any) -> Number:
    """Its two slopes."""
    x, y, values = (rows - rows.mean(axis=0, keepdims=True)).T
    lean = (x * y).sum() / (x * x).sum()
    across = y - lean * x
    up = (across * values).sum() / (across * across).sum()
    return xp.stack([(x * values).sum() / (x * x).sum() - lean * up, up])


def _following(shares: Array, places: Array) -> Array:
    """The same shares, with their derivative in the places of the corners."""
    still = jax.lax.stop_gradient(places)
    moved = (shares[..., None] * (places - still)).sum(axis=-2, keepdims=True)
    sides = jnp.roll(still, -1, axis=-2) - jnp.roll(still, 1, axis=-2)
    area = (still[..., 0] - still[..., :1, 0]) * sides[..., 1]
    area = area.sum(axis=-1, keepdims=True)
    swept = moved[..., 0] * sides[..., 1] - moved[..., 1] * sides[..., 0]
    return shares - swept / jnp.where(area != 0, area, jnp.inf)


def _tabulated(rows: Number, layout: Layout, xp: Any) -> Number:
    corners = rows[layout.corners]
    places, values = corners[..., :2] - corners[..., :1, :2], corners[..., 2]
    shares = layout.shares if xp is np else _following(layout.shares, corners[..., :2])
    offsets = (shares[..., None] * places).sum(axis=-2, keepdims=True) - places
    slopes = _slopes_at_points(rows, layout.triangles, xp)[layout.corners]
    straight = (shares * values).sum(axis=-1)
    curved = straight + (shares * (slopes * offsets).sum(axis=-1)).sum(axis=-1) / 2
    low, high = values.min(axis=-1), values.max(axis=-1)
    inside = xp.where(curved < low, low, xp.where(curved > high, high, curved))
    return inside + (layout.beyond * _best_plane(rows, xp)[None, None]).sum(axis=-1)


@lru_cache(maxsize=4)
def _from_bytes(raw: bytes) -> Mesh:
    rows = np.frombuffer(raw).reshape(-1, 3)
    layout = layout_of(rows[:, :2])
    return Mesh(layout.x + rows[0, 0], layout.y + rows[0, 1], _tabulated(rows, layout, np))


def mesh_of(rows: Number, origin: Number, is_of_heads: bool) -> Mesh:
    """From rows of x, y and value, with `origin` moved to zero; in float64 unless traced."""
    datum = origin[1] * is_of_heads
    if not is_traced(rows):
        mesh = _from_bytes(np.asarray(rows, np.float64).tobytes())
        return Mesh(mesh.x - origin[0], mesh.y - origin[1], mesh.values - datum)
    layout, start = layout_of(rows[:, :2]), jax.lax.stop_gradient(rows[0, :2] - origin)
    return Mesh(layout.x + start[0], layout.y + start[1], _tabulated(rows, layout, jnp) - datum)


def gradient_in_rows(rows: Number, layout: Layout, of_mesh: Mesh) -> Array:
    """From a gradient in the mesh's values."""
    return jax.vjp(lambda moved: _tabulated(moved, layout, jnp), rows)[1](of_mesh.values)[0]
