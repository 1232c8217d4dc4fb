"""The edges of many lines as one table, so that code does not grow with the number of lines."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import matmul
from slopejax.pytree import node
from slopejax.section.sizes import size_class

_COST_OF_A_ROW = 2  # in edges


@node
class Edges:
    """Segments with x0 <= x1. `sign` is 1 where a region lies below one and -1 where above."""

    x0: Array
    y0: Array
    x1: Array
    y1: Array
    sign: Array


@jax.jit
def edges_of(points: Array) -> Edges:
    """The segments of a line, or of a ring that runs clockwise."""
    (xa, xb), (ya, yb) = ((axis[..., :-1], axis[..., 1:]) for axis in jnp.unstack(points, axis=-1))
    runs_left = xb < xa
    return Edges(
        x0=jax.lax.select(runs_left, xb, xa),
        y0=jax.lax.select(runs_left, yb, ya),
        x1=jax.lax.select(runs_left, xa, xb),
        y1=jax.lax.select(runs_left, ya, yb),
        sign=jnp.sign(xb - xa),
    )


@node
class EdgeTable:
    """Lines in rows of one width. A long line takes several, and ends in edges of no length."""

    points: Array  # [rows, width + 1, 2]
    owners: Array | None  # [lines, rows]: true for a line's own; None if each line is one row

    def summed(self, of_rows: Array) -> Array:
        """[lines, ...] from [rows, ...]."""
        return of_rows if self.owners is None else matmul(self.owners.astype(float), of_rows)


def _best_width(counts: np.ndarray) -> int:
    """For lines with these numbers of edges."""
    most = int(counts.max())
    widths = np.array([most, *(size for size in range(most, 0, -1) if size == size_class(size))])
    rows = (-(-counts[None] // widths[:, None])).sum(axis=1)
    return int(widths[np.argmin(rows * (widths + _COST_OF_A_ROW))])


def table_of(lines: Sequence[Array]) -> EdgeTable:
    if len(lines) == 1:
        return EdgeTable(jnp.asarray(lines[0])[None], None)
    counts = np.array([len(line) - 1 for line in lines])
    width = _best_width(counts)
    heights = -(-counts // width)
    first_rows, first_points = np.cumsum(heights) - heights, np.cumsum(counts + 1) - counts - 1
    owners = np.repeat(np.arange(len(lines)), heights)
    along = width * (np.arange(len(owners)) - first_rows[owners])[:, None] + np.arange(width + 1)
    places = first_points[owners, None] + np.minimum(along, counts[owners, None])
    is_own = jnp.asarray(owners == np.arange(len(lines))[:, None]) if heights.max() > 1 else None
    return EdgeTable(jnp.concatenate(list(lines))[places], is_own)
