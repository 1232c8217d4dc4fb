"""The trial surfaces of a sampling run, and plans for searching them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.parts import Search
from slopejax.numerics import matmul, packed
from slopejax.runtime.compiling import Kernel
from slopejax.sampling.batch_search import Catalogue, Plan, rounds_to_finish
from slopejax.sampling.corrections import is_corrected, scale_and_drift
from slopejax.sampling.sizes import narrow_tile, tile_size
from slopejax.search import circles, polylines
from slopejax.search.bulges import bounds_of
from slopejax.search.critical import Found
from slopejax.search.grid import Trials, grid_of, pairs_of, two_stages, with_bulges
from slopejax.search.shapes import SHAPES
from slopejax.study.problem import Problem
from slopejax.study.slope import Slope

_VARIANTS = 200  # of each surface that the search at mean values ended on
_POLYLINE_POINTS = (31, 31, 15)
_CHUNK = 1024
_WARM_STRIDE = 41


def variants_of(shape: str, trial: Array) -> Array:
    """The trial, and others ever further from it, yet to be projected."""
    noise = np.random.default_rng(0).standard_normal((_VARIANTS, len(trial)))
    noise *= np.linspace(0, 3 if shape == "polyline" else 1.5, _VARIANTS)[:, None]
    return trial[None] + matmul(noise, SHAPES[shape].first_steps(trial).T)


def _variants(slope: Slope, found: Found) -> Trials:
    """The surfaces that a search ended on, and others ever further from them.

    They follow corners and sloping layers, which a grid steps over.
    """
    shape, site = slope.shape, slope.site

    def around(best: Array, family: Array) -> tuple[Array, Array]:
        parent = best, shape.marks_of(site, best)
        trials = variants_of(slope.search.shape or "circle", best)
        return jax.vmap(lambda trial: shape.project(site, trial, family, parent)[:2])(trials)

    vectors, usable = jax.vmap(around)(found.trials, found.families)
    usable &= jnp.isfinite(found.values)[:, None]
    return Trials(vectors.reshape(-1, vectors.shape[-1]), usable.ravel())


def _polyline_seeds(slope: Slope) -> Trials:
    points = slope.search.points or _POLYLINE_POINTS
    seeds, families = polylines.spread_seeds(slope.site, points)
    each, project = (seeds.vectors, families), partial(polylines.project, slope.site)
    vectors, usable = jax.lax.map(lambda seed: project(*seed)[:2], each, batch_size=_CHUNK)
    return Trials(vectors, usable & seeds.admissible)


def _around_elements(slope: Slope) -> Trials:
    """Circles that just clear the tips of reinforcement, or come out just over it."""
    site, (exits, entries, levels) = slope.site, two_stages(slope.search).points

    def from_ends(ends: Array, shares: np.ndarray) -> tuple[Array, Array]:
        bounds = bounds_of(site, ends)
        spread = bounds.low + shares * (bounds.high - bounds.low)
        wanted = jnp.append(circles.past_tips(site, bounds.chord), spread)
        held, usable = bounds.hold(wanted)
        return held, usable & (abs(held - wanted) < 1e-6)

    groups = [
        (pairs_of(site, exits, entries), np.zeros(0)),
        (circles.ledge_pairs(site, entries), np.linspace(0, 1, levels)),
    ]
    trials = []
    for pairs, shares in groups:
        ends = jax.vmap(circles.clipped_ends, (None, 0))(site, pairs)
        found = jax.lax.map(
            partial(from_ends, shares=shares), ends, batch_size=min(len(ends), _CHUNK)
        )
        trials.append(with_bulges(ends, *found))
    return _joined(*trials)


def _joined(*parts: Trials) -> Trials:
    return Trials(*map(jnp.concatenate, zip(*parts, strict=True)))


def trials_of(slope: Slope, found: Found) -> Trials:
    """The grid; for `auto`, followed by variants of the surfaces that a search ended on."""
    if slope.search.shape == "polyline":
        trials = _polyline_seeds(slope)
    else:
        trials = grid_of(slope.site, two_stages(slope.search).points)
    if slope.search.strategy == "auto":
        trials = _joined(trials, _variants(slope, found))
        if slope.search.shape == "circle" and slope.section.elements is not None:
            trials = _joined(trials, _around_elements(slope))
    return trials


@Kernel
def _catalogue(problem: Problem, found: Found) -> Catalogue:
    trials = trials_of(slope := Slope(problem), found)
    return Catalogue(*trials, *scale_and_drift(slope, trials))


def catalogue_of(problem: Problem, found: Found, *, precompile: bool = False) -> Catalogue:
    """With `precompile`, this only starts compiling, and gives zeros."""
    is_light = problem.model.search.shape == "circle" and not is_corrected(problem)
    kernel = _catalogue.unoptimised_if(is_light)
    return (kernel.precompile if precompile else kernel)(problem.at_means, found)


def grid_size(search: Search) -> int:
    """How many of the first trials are the grid's, where neighbours in order are alike."""
    return two_stages(search).circles if search.shape == "circle" else 0


def listed(chosen: Any, room: int, xp: Any) -> tuple[Any, Any]:
    """`room` trial numbers, padded with the first chosen; and how many are not padding."""
    order: Any
    if xp is np:
        numbers = np.flatnonzero(chosen)[:room]
        order = np.pad(numbers, (0, room - len(numbers)), constant_values=chosen.argmax())
    else:
        order = packed(chosen, max(room - len(chosen), 0))[:room]
        order = jnp.where(order < len(chosen), order, chosen.argmax())
    return order.astype(np.int32), xp.minimum(chosen.sum(), room)


def plan_for(
    problem: Problem,
    main: Any,
    warm: Any = None,
    *,
    thorough: bool = False,
    rounds: int | None = None,
) -> Plan:
    """A plan from masks over the catalogue. `warm` defaults to a thin spread of `main`.

    Plans for one catalogue all have one shape, so they share a compiled kernel.
    """
    xp: Any = np if isinstance(main, np.ndarray) else jnp
    tile, narrow, size = tile_size(problem, thorough), narrow_tile(problem, thorough), len(main)
    if warm is None or thorough:
        warm = main & (xp.cumsum(main) % _WARM_STRIDE == 1) & (not thorough)
    most_warm = (size // (_WARM_STRIDE * narrow) + 2) * narrow
    first, warm_count = listed(warm, -(-most_warm // tile) * tile, xp)
    rest, main_count = listed(main, (size // tile + 1) * tile, xp)
    counts = xp.array([xp.minimum(warm_count, most_warm), main_count], np.int32)
    rounds = rounds or rounds_to_finish(problem, thorough)
    return Plan(first, rest, counts, np.int32(rounds), thorough)
