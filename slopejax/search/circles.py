"""Circles as trial vectors: (exit station, entry station, bulge)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.slips import Arc
from slopejax.model.section import Section, edges_of, ground_point, interpolate
from slopejax.numerics import divide, matmul
from slopejax.search.bulges import (
    NEVER,
    bounds_of,
    bulge_marks,
    overhang_limit,
    through,
    touching,
    touching_level,
)
from slopejax.search.grid import Trials, pairs_of, with_bulges
from slopejax.search.site import (
    Site,
    anchored_ends,
    ends_are_usable,
    following,
    levels_through,
    passed_over,
)

POPULATION, GENERATIONS, LEARNING_RATE, ROUNDNESS = 24, 32, 0.5, 3e-3
_FACES = 24
# Exit and entry as multiples of a face's foot, top and height; and of a load's width from its edge.
_AROUND_FACE = np.array(
    [[[0.75, 0.25, 0], [0.25, 0.75, 0]], [[1, 0, -0.5], [0, 1, 0.6]]]
    + [[[1, 0, 0], [0, 1, behind]] for behind in (0, 0.25, 0.6, 1.0)]
)
_AROUND_LOAD = np.array(
    [[side * reach, -side * 0.01] for side in (-1, 1) for reach in (1.5, 2.5)]
).ravel()


def slip(section: Section, trial: Array) -> Arc:
    exit_, entry = ground_point(section, trial[:2])
    return Arc(exit_, entry, trial[2])


def held_ends(site: Site, trial: Array) -> Array:
    return jnp.clip(trial[:2], site.ranges[:, 0], site.ranges[:, 1])


def project(
    site: Site, trial: Array, family: Array, parent: Any = None
) -> tuple[Array, Array, Array]:
    """The nearest admissible circle, whether there is one, and its marks.

    `parent` is the trial that this one stepped from, with its marks. The bulge moves with the
    parent's nearest mark, which straightens the narrow valley that F has where circles touch a
    layer.
    """
    ends = held_ends(site, trial)
    # An arc that surfaces before it reaches a toe is a toe circle. F jumps just beyond the toe, and
    # this turns that cliff into a ledge that the search can rest on.
    stations = site.section.stations
    ahead = passed_over(site.section, ends) & (abs(stations - ends[0]) < abs(stations - ends[1]))
    needed = jnp.where(ahead, through(slip(site.section, trial), site.section.ground), 0.0)
    ends = held_ends(
        site,
        ends.at[0].set(
            jnp.where(needed.max() > jnp.maximum(trial[2], 0), stations[needed.argmax()], ends[0])
        ),
    )
    bounds = bounds_of(site, ends)
    marks, bulge = bulge_marks(site, bounds), trial[2]
    if parent is not None:
        gaps = abs(parent[1] - parent[0][2])
        shift = (marks - parent[1])[jnp.argmin(gaps)]
        bulge += jnp.where((gaps.min() < 0.05) & (abs(shift) < 0.2), shift, 0.0)
    bulge, usable = bounds.hold(bulge)
    return jnp.append(ends, bulge), usable, marks


def marks_of(site: Site, trial: Array) -> Array:
    return bulge_marks(site, bounds_of(site, trial[:2]))


def first_steps(trial: Array) -> Array:
    """A square root of the covariance of the first random steps from a start."""
    span = trial[1] - trial[0]
    return span * np.diag([0.1, 0.1, 0.0]) + np.diag([0.0, 0.0, 0.05])


def seed_pairs(site: Site, exits: int, entries: int) -> Array:
    """The grid's ends, then some around tall faces and loads, which a grid may step over."""
    stations, rise = site.section.stations, jnp.diff(site.section.ground[:, 1])
    foot, top = (jnp.where(way * rise > 0, stations[:-1], stations[1:]) for way in (1, -1))
    faces = jnp.stack([foot, top, jnp.sign(top - foot) * abs(rise)], axis=1)
    if len(faces) > _FACES:
        faces = faces[jax.lax.top_k(abs(rise), _FACES)[1]]
    pairs = [pairs_of(site, exits, entries), matmul(faces, _AROUND_FACE.reshape(-1, 3).T)]
    if len(edges := site.load_edges):
        widths = jnp.stack([jnp.roll(edges, 1) - edges, jnp.roll(edges, -1) - edges, 0 * edges])
        reach = jnp.maximum(abs(widths), 2 * site.min_depth)
        pairs.append(edges[None, :, None] + reach[..., None] * _AROUND_LOAD[None, None, :])
    return jnp.concatenate([part.reshape(-1, 2) for part in pairs])


def seeds(site: Site, points: tuple[int, int, int]) -> tuple[Trials, Array]:
    """Circles to start from, not yet projected, and the family of each.

    Beside those of the grid are the flattest and the deepest circle between each pair of ends, and
    those that touch the bottom of each layer.
    """
    section, levels = site.section, levels_through(site, points[2])
    slack, lines = 1e-6 * section.size, 0 if section.boundaries is None else len(section.boundaries)

    def bulges(ends: Array) -> tuple[Array, Array]:
        chord = slip(section, jnp.append(ends, 0.0))
        steepest = overhang_limit(chord)
        inner = jnp.where(
            levels < chord.exit[1] + slack, touching_level(chord, levels, slack)[1], NEVER
        )
        level = jnp.minimum(touching_level(chord, chord.exit[1], slack)[0], steepest)
        wanted = [inner, level * np.array([0.3, 0.6, 0.9, 0.0]), steepest[None]]
        if section.boundaries is not None:
            is_polygon = np.arange(lines)[:, None] < section.polygons
            beneath = (edges_of(section.boundaries).sign < 0) | ~is_polygon
            reach = touching(chord, section.boundaries, slack)
            wanted.append(jnp.where(beneath & (reach > 0), reach, NEVER).min(axis=1))
        joined = jnp.concatenate(wanted)
        return joined, (joined <= steepest) & ends_are_usable(site, chord.exit, chord.entry)

    ends = jax.vmap(held_ends, (None, 0))(site, seed_pairs(site, *points[:2]))
    families = np.append(np.zeros(points[2] + 3, int), 1 + np.arange(2 + lines))
    return with_bulges(ends, *jax.vmap(bulges)(ends)), jnp.asarray(np.tile(families, len(ends)))


def anchored(site: Site, trial: Array, offset: Any = (0.0, 0.0, 0.0)) -> Array:
    """An optimal trial that moves with its nearest marks, and then by `offset`.

    An end that lies on a mark stays there: beyond a toe or a line load F can jump.
    """
    ends, is_held = anchored_ends(site, trial)
    span = jax.lax.stop_gradient(trial[1] - trial[0])
    ends = ends + jnp.where(is_held, 0.0, span * jnp.asarray(offset)[:2])
    bounds = bounds_of(site, ends)
    bulge = following(trial[2], bulge_marks(site, bounds), jnp.asarray(1e-5)) + offset[2]
    return jnp.append(ends, bounds.hold(bulge)[0])


def carried_ends(site: Site, other: Site, trial: Array) -> Array:
    return interpolate(trial[:2], site.section.stations, other.section.stations)


def carry(site: Site, other: Site, trial: Array) -> tuple[Array, Array]:
    """The matching trial where the geometry is another, and whether it is admissible there."""
    ends = carried_ends(site, other, trial)
    old, new = bounds_of(site, trial[:2]), bounds_of(other, ends)
    share = divide(trial[2] - old.low, old.high - old.low)
    return jnp.append(ends, new.low + share * (new.high - new.low)), new.hold(new.low)[1]
