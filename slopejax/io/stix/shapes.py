"""Plane geometry on a file's lines and polygons, by vertical strips."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_TINY = 2e-6  # m: coordinates are kept to six decimals


def segments_of(points: np.ndarray) -> np.ndarray:
    return np.stack([points[:-1], points[1:]], axis=1)


def edges_of(polygon: np.ndarray) -> np.ndarray:
    return np.stack([polygon, np.roll(polygon, -1, axis=0)], axis=1)


def height_of(line: np.ndarray, x: ArrayLike) -> np.ndarray:
    """It goes on level past its ends."""
    return np.interp(np.asarray(x, float), *line.T)


def rightward(points: Sequence[tuple[float, float]]) -> np.ndarray:
    return np.array(points[::-1] if points[-1][0] < points[0][0] else points, float)


def simplified(points: np.ndarray) -> np.ndarray:
    """Without the points that lie on the way between their neighbours."""
    kept = [points[0]]
    for point, after in pairwise(points[1:]):
        (a, b), (c, d) = point - kept[-1], after - kept[-1]
        if abs(a * d - b * c) > _TINY * np.hypot(c, d):
            kept.append(point)
    return np.round([*kept, points[-1]], 6)


class Strip(NamedTuple):
    """Within one, no segments end or cross."""

    x: np.ndarray  # of its two sides
    y: np.ndarray  # [segments that span it, 2], from the bottom up


def _crossings(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    first, last = (side[:, None] - side[None] for side in y.T)
    crosses = (first > _TINY) & (last < -_TINY)
    return x[0] + (x[1] - x[0]) * first[crosses] / (first - last)[crosses]


def strips_of(segments: np.ndarray, span: tuple[float, float] | None = None) -> Iterator[Strip]:
    (x0, y0), (x1, y1) = np.unique(segments, axis=0).transpose(1, 2, 0)
    knots = np.append(x0, x1)
    knots = knots if span is None else np.clip(np.append(knots, span), *span)
    for left, right in pairwise(np.unique(knots)):
        met = (np.minimum(x0, x1) <= left) & (np.maximum(x0, x1) >= right)
        slopes = (y1 - y0)[met] / (x1 - x0)[met]

        def cut(x: np.ndarray, met: np.ndarray = met, slopes: np.ndarray = slopes) -> Strip:
            y = y0[met, None] + slopes[:, None] * (x[None] - x0[met, None])
            return Strip(x, y[np.argsort(y.sum(axis=1))])

        sides = np.unique([left, right, *_crossings(*cut(np.array([left, right])))])
        yield from (cut(np.array(pair)) for pair in pairwise(sides))


def traced(strips: Sequence[Strip], pick: Callable[[Strip], np.ndarray]) -> np.ndarray:
    """The line that has, at the two sides of each strip, the heights that are picked."""
    return simplified(np.concatenate([np.column_stack([own.x, pick(own)]) for own in strips]))


def across(line: np.ndarray, strip: Strip) -> np.ndarray:
    """A line's heights at a strip's sides; at a step, those within the strip."""
    first, last = height_of(line, strip.x[0] + np.diff(strip.x) * [0.25, 0.75])
    return np.array([1.5 * first - 0.5 * last, 1.5 * last - 0.5 * first])


def spanning(line: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Cut off at the ends of a span, or carried on level to them."""
    inner = line[(line[:, 0] > span[0]) & (line[:, 0] < span[1])]
    ends = np.column_stack([span, height_of(line, np.add(span, [1e-9, -1e-9]))])
    return simplified(np.vstack([ends[0], inner, ends[1]]))


def clipped(polygon: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    for edge, way in zip(span, (1, -1), strict=True):
        kept = []
        for start, stop in edges_of(polygon):
            inside = way * (start[0] - edge), way * (stop[0] - edge)
            kept += [start] * bool(inside[0] >= 0)
            if inside[0] * inside[1] < 0:
                kept.append(start + (stop - start) * inside[0] / (inside[0] - inside[1]))
        polygon = np.reshape(kept, (-1, 2))
    return np.round(polygon, 6)


def thickness_of(
    polygon: np.ndarray, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """How much of the vertical at each x is in a polygon, between two levels."""
    found = np.zeros_like(x)
    for (x0, y0), (x1, y1) in edges_of(polygon):
        if x0 != x1:
            y = np.clip(y0 + (y1 - y0) * (x - x0) / (x1 - x0), low, np.maximum(low, high))
            found += np.where((x0 <= x) != (x1 <= x), np.sign(x1 - x0) * y, 0.0)
    return abs(found)


def capped(polygon: np.ndarray, top: np.ndarray, level: float, fewest: int) -> np.ndarray:
    """With each run of `fewest` edges or more along `top` drawn as one, at a level above it."""
    middles = edges_of(polygon).mean(axis=1)
    is_on_top = abs(middles[:, 1] - height_of(top, middles[:, 0])) < 10 * _TINY
    is_on_top &= np.diff(edges_of(polygon)[..., 0])[:, 0] != 0
    start = int(is_on_top.argmin()) + 1  # so that no run goes round the end
    polygon, is_on_top = np.roll(polygon, -start, axis=0), np.roll(is_on_top, -start)
    runs = np.flatnonzero(np.diff(is_on_top, prepend=False, append=False)).reshape(-1, 2)
    for first, last in runs[::-1]:
        if last - first >= fewest and last < len(is_on_top):
            cap = [[polygon[first, 0], level], [polygon[last, 0], level]]
            polygon = np.vstack([polygon[: first + 1], cap, polygon[last:]])
    return polygon


class Cell(NamedTuple):
    """The part of a strip between two segments."""

    x: np.ndarray
    bottom: np.ndarray
    top: np.ndarray

    @property
    def middle(self) -> tuple[float, float]:
        return self.x.mean(), (self.bottom + self.top).mean() / 2


def cells_of(segments: np.ndarray, span: tuple[float, float]) -> list[Cell]:
    """Slivers that come of rounding are left out."""
    return [
        Cell(strip.x, bottom, top)
        for strip in strips_of(segments, span)
        for bottom, top in pairwise(strip.y)
        if min(np.ptp(strip.x), (top - bottom).max()) > 1e-4
    ]


def outlines_of(cells: Sequence[Cell]) -> list[np.ndarray]:
    """Polygons that cover some of `cells_of`, given in its order."""
    columns: list[Cell] = []
    for cell in cells:
        last = columns[-1] if columns else None
        if last and last.x[0] == cell.x[0] and abs(cell.bottom - last.top).max() < 1e-3:
            columns[-1] = last._replace(top=cell.top)
        else:
            columns.append(cell)

    def touches(left: Cell, right: Cell) -> bool:
        overlap = min(left.top[1], right.top[0]) - max(left.bottom[1], right.bottom[0])
        return bool(0 <= right.x[0] - left.x[1] < 1e-3 and overlap > 0)

    chains: list[list[Cell]] = []
    for cell in columns:
        if (chain := next((own for own in chains if touches(own[-1], cell)), None)) is None:
            chains.append(chain := [])
        chain.append(cell)

    def side(chain: list[Cell], name: str) -> np.ndarray:
        return simplified(
            np.vstack([np.column_stack([own.x, getattr(own, name)]) for own in chain])
        )

    rings = (np.vstack([side(chain, "top"), side(chain, "bottom")[::-1]]) for chain in chains)
    return [ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)] for ring in rings]


def circle_ends(ground: np.ndarray, circles: np.ndarray) -> np.ndarray:
    """[circles, 2]: x where each first and last meets the ground, under its centre; or NaN."""
    start, step = ground[None, :-1] - circles[:, None, :2], np.diff(ground, axis=0)[None]
    a, b = np.maximum((step**2).sum(axis=2), _TINY**2), (start * step).sum(axis=2)
    square = b**2 - a * ((start**2).sum(axis=2) - circles[:, 2:] ** 2)
    shares = (np.sqrt(np.maximum(square, 0)) * np.array([-1, 1])[:, None, None] - b) / a
    x, y = np.moveaxis(start + shares[..., None] * step, -1, 0)
    is_met = (square > 0) & (abs(shares - 0.5) <= 0.5 + 1e-9) & (y <= 0)
    left = np.where(is_met, x, np.inf).min(axis=(0, 2))
    right = np.where(is_met, x, -np.inf).max(axis=(0, 2))
    return np.where(
        (left < right)[:, None], np.column_stack([left, right]) + circles[:, :1], np.nan
    )
