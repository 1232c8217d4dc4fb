"""Polylines as trial vectors: (exit station, entry station, x of each corner, y of each corner).

An admissible polyline is concave upward, so that its mass can slide without opening up, and stays
between the ground and the base.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.slips import Path
from slopejax.model.section import Section, edges_of, elevation, ground_point, interpolate
from slopejax.numerics import divide, varying
from slopejax.search import circles
from slopejax.search.grid import Trials
from slopejax.search.site import Site, anchored_ends, ends_are_usable, passed_over

POPULATION, GENERATIONS, LEARNING_RATE, ROUNDNESS = 32, 360, 0.12, 3e-6
CORNERS = 11
STEEPEST_EXIT, STEEPEST_ENTRY = 50.0, 85.0  # degrees
_CLOSEST = 0.01  # of the span, between corners
_ON_BASE = 2  # the family that follows the base; each layer's comes after it
_WEDGES = ((40.0, 50.0), (25.0, 40.0), (35.0, 62.0))  # exit and entry angles of block seeds


def slip(section: Section, trial: Array) -> Path:
    ends = ground_point(section, trial[:2])
    return Path(jnp.concatenate([ends[:1], trial[2:].reshape(2, -1).T, ends[1:]]))


def _layer_floors(section: Section, x: Array) -> Array:
    """[lines, points]: each layer's lowest boundary at x, or far below where it has none."""
    assert section.boundaries is not None
    x0, y0, x1, y1, _ = (part[..., None] for part in jax.tree.leaves(edges_of(section.boundaries)))
    at = x[None, None, :]
    heights = y0 + divide(y1 - y0, x1 - x0) * (at - x0)
    over = (x0 <= at) & (at <= x1) & (x1 > x0)
    return jnp.where(
        over.any(axis=1), jnp.where(over, heights, jnp.inf).min(axis=1), -9 * section.size
    )


def _level_ranges(site: Site) -> list[Array]:
    """For a polyline both `tangent` and `lowest` limit its lowest point."""
    return [span for span in (site.tangent, site.lowest) if span is not None]


def _floor(site: Site, family: Array, x: Array) -> Array:
    """What a family may not go below. Sliding along it needs no luck, however thin the layer."""
    floor = elevation(site.section.base, x)
    for low, _ in _level_ranges(site):
        floor = jnp.maximum(floor, low)
    if site.section.boundaries is None:
        return floor
    guide = _layer_floors(site.section, x)[jnp.maximum(family - _ON_BASE - 1, 0)]
    return jnp.where(family > _ON_BASE, jnp.maximum(floor, guide), floor)


def _lower_hull(shares: Array, y: Array) -> Array:
    """The highest concave-upward line under the points, at the inner points."""
    count = len(y)
    left, right = np.triu_indices(count, 2)
    inner = np.arange(1, count - 1)[:, None]
    slopes = (y[right] - y[left]) / (shares[right] - shares[left])
    chords = y[left][None] + slopes[None] * (shares[1:-1, None] - shares[left][None])
    spanning = (left[None] < inner) & (inner < right[None])
    return jnp.minimum(y[1:-1], jnp.where(spanning, chords, jnp.inf).min(axis=1))


def _is_admissible(site: Site, trial: Array) -> Array:
    section, slack = site.section, 1e-5 * site.section.size
    path = slip(section, trial)
    x, y = path.points.T
    shares = divide(x - x[0], x[-1] - x[0])

    def height_over(line: Array) -> tuple[Array, Array]:
        share = divide(line[:, 0] - x[0], x[-1] - x[0])
        return line[:, 1] - interpolate(share, shares, y), (share > 0) & (share < 1)

    cover = elevation(section.ground, x[1:-1]) - y[1:-1]
    over, _ = height_over(section.ground)
    over = jnp.where(passed_over(section, trial[:2]), over, 0.0)
    poking, inside = height_over(section.base)
    slopes = divide(jnp.diff(y), abs(jnp.diff(x)))
    usable = ends_are_usable(site, path.exit, path.entry)
    usable &= (cover.min() >= 0) & (over.min() > -slack)
    usable &= jnp.maximum(cover.max(), over.max()) >= site.min_depth
    usable &= jnp.where(inside, poking, 0.0).max() < slack
    usable &= (y[1:-1] - elevation(section.base, x[1:-1])).min() > -slack
    usable &= slopes[0] >= -np.tan(np.radians(STEEPEST_EXIT))
    usable &= slopes[-1] <= np.tan(np.radians(STEEPEST_ENTRY))
    for low, high in _level_ranges(site):
        usable &= (y.min() > low - slack) & (y.min() < high + slack)
    return usable


def project(
    site: Site, trial: Array, family: Array, parent: Any = None
) -> tuple[Array, Array, Array]:
    """A nearby concave-upward polyline above the family's floor, and whether it is admissible.

    Unlike a circle it has no marks, and no use for its parent.
    """
    ends = circles.held_ends(site, trial)
    (x0, y0), (x1, y1) = ground_point(site.section, ends)
    x, y = trial[2:].reshape(2, -1)
    spacing = _CLOSEST * np.arange(1, CORNERS + 1)
    free = jnp.clip(divide(x - x0, x1 - x0) - spacing, 0.0, 1 - _CLOSEST * (CORNERS + 1))
    shares = jnp.where(np.tri(CORNERS, dtype=bool), free[None, :], 0.0).max(axis=1) + spacing
    x = x0 + shares * (x1 - x0)
    y = jnp.concatenate([y0[None], jnp.maximum(y, _floor(site, family, x)), y1[None]])
    y = _lower_hull(jnp.pad(shares, 1, constant_values=(0, 1)), y)
    trial = jnp.concatenate([ends, x, y])
    return trial, _is_admissible(site, trial), jnp.zeros(0)


def marks_of(site: Site, trial: Array) -> Array:
    return jnp.zeros(0)


def first_steps(trial: Array) -> Array:
    """Steps that bend the whole line smoothly, with a little freedom for each corner."""
    span = trial[1] - trial[0]
    at = np.arange(1, CORNERS + 1) / (CORNERS + 1)
    smooth = np.exp(-(((at[:, None] - at[None, :]) / 0.35) ** 2)) + 0.03 * np.eye(CORNERS)
    covariance = np.zeros((len(trial),) * 2)
    x, y = slice(2, 2 + CORNERS), slice(2 + CORNERS, None)
    covariance[x, x], covariance[y, y] = 0.02**2 * smooth, 0.015**2 * smooth
    drags = np.zeros((len(trial), 2))  # an end takes its neighbours along
    drags[:2], drags[x] = np.eye(2), np.stack([(1 - at) ** 2, at**2], axis=1)
    factor = np.linalg.cholesky(covariance + 0.03**2 * drags @ drags.T)
    mirrored = np.arange(len(trial)) < 2 + CORNERS
    return jnp.where(mirrored, span, abs(span))[:, None] * factor


def seeds(site: Site, points: tuple[int, int, int]) -> tuple[Trials, Array]:
    """Circles, and blocks that slide along the base or the bottom of each layer; unprojected."""
    section = site.section
    arcs, _ = circles.seeds(site, points)

    def inscribed(trial: Array) -> Array:
        corners = circles.slip(section, trial).at(np.linspace(-1, 1, CORNERS + 2)[1:-1])
        return jnp.concatenate([trial[:2], *corners])

    def block(ends: Array, family: Any, angles: Any) -> Array:
        x, y = ground_point(section, ends).T
        legs = jnp.maximum(y - _floor(site, family, x), 0.0) / jnp.tan(jnp.radians(angles))
        feet = x + jnp.sign(x[::-1] - x) * jnp.minimum(
            legs, 0.9 * abs(x[1] - x[0]) * divide(legs, legs.sum())
        )
        knots = np.array([0.0, 2, 7, CORNERS + 1])
        at = np.arange(1.0, CORNERS + 1)
        corners = jnp.interp(at, knots, jnp.array([x[0], *feet, x[1]]))
        heights = jnp.interp(at, knots, jnp.array([y[0], *_floor(site, family, feet), y[1]]))
        heights = jnp.where((at >= 2) & (at <= 7), _floor(site, family, corners), heights)
        return jnp.concatenate([ends, corners, heights])

    pairs = circles.seed_pairs(site, *points[:2])
    lines = 0 if section.boundaries is None else len(section.boundaries)
    pair, family, wedge = np.indices((len(pairs), lines + 1, len(_WEDGES))).reshape(3, -1)
    blocks = jax.vmap(block)(pairs[pair], family + _ON_BASE, np.array(_WEDGES)[wedge])
    vectors = jnp.concatenate([jax.vmap(inscribed)(arcs.vectors), blocks])
    ends = ground_point(section, pairs)
    wanted = jnp.append(
        arcs.admissible, jax.vmap(ends_are_usable, (None, 0, 0))(site, ends[:, 0], ends[:, 1])[pair]
    )
    families = np.append(np.zeros(len(arcs.vectors), int), family + _ON_BASE)
    return Trials(vectors, wanted), jnp.asarray(families)


def anchored(site: Site, trial: Array) -> Array:
    """An optimal trial, with the corners that lie on a boundary moving with it."""
    section, ends = site.section, anchored_ends(site, trial)[0]
    x, y = jax.lax.stop_gradient(trial[2:]).reshape(2, -1)
    outer = ground_point(section, ends)
    shares = jax.lax.stop_gradient(divide(x - outer[0, 0], outer[1, 0] - outer[0, 0]))
    x += varying(outer[0, 0] + shares * (outer[1, 0] - outer[0, 0]))
    lines = elevation(section.base, x)[None]
    if section.boundaries is not None:
        lines = jnp.concatenate([lines, _layer_floors(section, x)])
    if site.tangent is not None:
        lines = jnp.concatenate([lines, site.tangent[:, None] + 0 * x[None]])
    gaps = jax.lax.stop_gradient(abs(lines - y[None]))
    nearest = jnp.take_along_axis(lines, gaps.argmin(axis=0)[None], axis=0)[0]
    # Corners off any boundary move in line with their held neighbours, so straight runs stay so.
    held = jnp.pad(gaps.min(axis=0) < 3e-4 * section.size, 1, constant_values=True)
    moves = varying(jnp.concatenate([outer[:1, 1], nearest, outer[1:, 1]]))
    shares, order = jnp.pad(shares, 1, constant_values=(0, 1)), jnp.arange(CORNERS + 2)
    before = jax.lax.cummax(jnp.where(held, order, 0))
    after = jax.lax.cummin(jnp.where(held, order, CORNERS + 1), reverse=True)
    weight = divide(shares - shares[before], shares[after] - shares[before])
    y += (moves[before] + weight * (moves[after] - moves[before]))[1:-1]
    return jnp.concatenate([ends, x, y])


def carry(site: Site, other: Site, trial: Array) -> tuple[Array, Array]:
    """The matching trial where the geometry is another, and whether it is admissible there."""
    ends = circles.carried_ends(site, other, trial)
    old, new = ground_point(site.section, trial[:2]), ground_point(other.section, ends)
    corners = trial[2:].reshape(2, -1)
    shares = divide(corners[0] - old[0, 0], old[1, 0] - old[0, 0])[None]
    moves = (new - old).T
    moved = jnp.append(ends, corners + moves[:, :1] * (1 - shares) + moves[:, 1:] * shares)
    return project(other, moved, jnp.array(0))[:2]
