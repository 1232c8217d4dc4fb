"""Reinforcement as arrays with a row for each element, so that their number costs no code."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from slopejax.model.outline import at_means, ground_and_base, library
from slopejax.model.reinforcement import TYPES, direction_of_force
from slopejax.numerics import Number
from slopejax.pytree import node, static

ON_THE_GROUND = 4e-3  # of the section's height: how far a typed end may be from the ground
_PROBES = np.geomspace(0.02, 1.0, 8)  # shares of an element's length


@node
class Elements:
    heads: Number  # [elements, 2]
    ways: Number  # unit vectors, from head to tip
    lengths: Number
    types: tuple[str, ...] = static()
    directions: tuple[str, ...] = static()

    @property
    def tips(self) -> Number:
        return self.heads + self.ways * self.lengths[:, None]

    def are(self, *kinds: str) -> np.ndarray:
        return np.isin(self.types, kinds)


def owners(tables: Sequence[Any]) -> np.ndarray:
    """The number of each element's table."""
    return np.repeat(np.arange(len(tables)), [table.rows or 1 for table in tables])


def which(tables: Sequence[Any], test: Callable[[Any], bool]) -> np.ndarray:
    """Of each element, whether its table passes a test."""
    return np.array([test(table) for table in tables])[owners(tables)]


def _stacked(values: list[Any], xp: Any) -> Number:
    if all(isinstance(value, float) for value in values):
        return np.array(values)
    return xp.stack(xp.broadcast_arrays(*values))


def column(tables: Sequence[Any], name: str, default: float, xp: Any) -> Number:
    """A key's value for each element [elements, ...], with any axis of samples last."""
    given = [getattr(table, name) for table in tables]
    return _stacked([default if own is None else own for own in given], xp)[owners(tables)]


def _points(points: list[Any], xp: Any) -> Number:
    return _stacked([part for point in points for part in point], xp).reshape(-1, 2)


def _sides(heads: Number, lengths: Number, angles: Number, ground: Number, xp: Any) -> Number:
    """1 or -1: the way in x that keeps an element in the ground; if both do, the deeper."""
    reach = lengths[:, None] * _PROBES[None]
    y = heads[:, 1:] - reach * xp.sin(angles)[:, None]
    run = reach * xp.maximum(xp.cos(angles), 0.1)[:, None]
    right, left = (xp.interp(heads[:, :1] + way * run, *ground.T) - y for way in (1, -1))
    in_air = (xp.where(left < 0, 1.0, 0.0) - xp.where(right < 0, 1.0, 0.0)).sum(axis=1)
    deeper = (right - left).sum(axis=1) + 1e-3 * (ground[-1, 1] - ground[0, 1])
    return xp.where(xp.where(in_air == 0, deeper, in_air) < 0, -1.0, 1.0)


def elements_of(tables: Sequence[Any], ground: Number) -> Elements:
    """From tables that hold numbers, and the ground from left to right."""
    xp, owner = library((tables, ground)), owners(tables)
    first = _points([table.head for table in tables], xp)
    last = first
    if any(table.last_head is not None for table in tables):
        last = _points([table.last_head or table.head for table in tables], xp)
    reaches, by_length = 0.0 * first, np.array([table.tip is None for table in tables])
    if not by_length.all():
        reaches = _points([table.tip or table.head for table in tables], xp) - first
    if by_length.any():
        lengths = _stacked([1.0 if t.length is None else t.length for t in tables], xp)
        angles = [
            TYPES[t.type].inclination if t.inclination is None else t.inclination for t in tables
        ]
        radians = _stacked(angles, xp) * (np.pi / 180)
        across = _sides((first + last) / 2, lengths, radians, ground, xp) * xp.cos(radians)
        ways = xp.stack([across, -xp.sin(radians)], axis=1)
        reaches = xp.where(by_length[:, None], ways * lengths[:, None], reaches)
    shares = np.concatenate([np.linspace(0, 1, table.rows or 1) for table in tables])
    lengths = xp.sqrt((reaches**2).sum(axis=1))
    return Elements(
        first[owner] + shares[:, None] * (last - first)[owner],
        (reaches / lengths[:, None])[owner],
        lengths[owner],
        tuple(tables[k].type for k in owner),
        tuple(direction_of_force(tables[k]) for k in owner),
    )


def placed_elements(model: Any) -> Elements | None:
    """Those of a model, at mean values."""
    if not model.reinforcement:
        return None
    return elements_of(at_means(model.reinforcement), ground_and_base(model)[0])


def clearance(points: Number, ground: Number) -> Number:
    """How far points [..., 2] are from the ground: positive in the air."""
    xp, shape = library((points, ground)), points.shape[:-1]
    x, y = points.reshape(-1, 2).T
    x = xp.clip(x, ground[0, 0], ground[-1, 0])  # it is carried on level
    (run, rise), across, up = (
        (ground[1:] - ground[:-1]).T[:, None],
        x[:, None] - ground[None, :-1, 0],
        y[:, None] - ground[None, :-1, 1],
    )
    along = xp.clip((across * run + up * rise) / (run**2 + rise**2 + 1e-12), 0.0, 1.0)
    squares = (across - along * run) ** 2 + (up - along * rise) ** 2
    distance = xp.sqrt(xp.min(squares, axis=1) + 1e-18)
    return xp.where(y > xp.interp(x, *ground.T), distance, -distance).reshape(shape)


def greatest_clearance(elements: Elements, ground: Number) -> tuple[Number, Number]:
    """For each element, how far into the air it gets, and the point where it does."""
    xp, shares = library((elements, ground)), np.linspace(0, 1, 33)[:, None, None]
    points = elements.heads[None] + shares * (elements.tips - elements.heads)[None]
    heights = clearance(points, ground)
    return xp.max(heights, axis=0), points[heights.argmax(axis=0), np.arange(points.shape[1])]
