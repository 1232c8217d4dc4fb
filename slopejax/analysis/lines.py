"""Line sampling over the whole slope, as a pure function."""

import math
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from slopejax import status
from slopejax.analysis.catalogue import catalogue_of, grid_size, plan_for
from slopejax.analysis.compiling import UNOPTIMISED, Kernel
from slopejax.analysis.derivatives import held, with_gradient
from slopejax.analysis.devices import Spread, batches, mesh
from slopejax.analysis.limit_states import limit_state
from slopejax.analysis.problem import Problem, Slope, first_fault, pose
from slopejax.analysis.results import Outcome, SlipSurface, in_place, unless_failed
from slopejax.analysis.screening import screen_is_exact
from slopejax.analysis.stability import solve_once
from slopejax.analysis.study import Analysis, sample_count
from slopejax.analysis.sweeping import Catalogue, must_be_thorough, start_from, sweep
from slopejax.model.parts import Model
from slopejax.model.uncertainty import draw
from slopejax.numerics import varying
from slopejax.probability.streams import MAIN, PILOT, normals, stream_key
from slopejax.pytree import evolve, is_traced, node
from slopejax.reliability.directions import STARTS, Branched, Directions, find_directions
from slopejax.reliability.lines import Line, LineEstimate, follow_lines, line_mass, summarise
from slopejax.search.grid import grid_of, two_stages

BATCH = 512
_DIRECTION_TRIALS = 30_000
_UNAUDITED = (
    "line_sampling ranks the surfaces of this model by an inexact screen, and has not audited it, "
    'so Pf may be low; slopejax.run audits it, with type = "line_sampling"'
)


@node
class LineSampling(Outcome):
    beta: Array
    pf: Array
    pf_interval: Array
    pf_cov: Array
    samples: Array
    evaluations: Array
    factor_of_safety: Array
    surface: SlipSurface
    code: Array


def is_thorough(problem: Problem) -> bool:
    """The screen ranks polylines too poorly to be trusted in the tail."""
    is_polyline = problem.model.search.shape == "polyline"
    return must_be_thorough(problem) or (is_polyline and not screen_is_exact(problem))


def needs_audit(problem: Problem) -> bool:
    return problem.searches and not (screen_is_exact(problem) or is_thorough(problem))


def _branches(slope: Slope, catalogue: Catalogue | None) -> Branched:
    """Each branch is a trial surface, and `choose` searches the whole catalogue."""
    if catalogue is None:
        return Branched(lambda u, _: limit_state(slope, None)(u))
    problem, everything = slope.problem, catalogue.admissible
    masks = [everything]
    if slope.search.strategy == "improved_entry_exit":
        masks.insert(0, everything & two_stages(slope.search).is_coarse)
    plans = [plan_for(problem, mask, thorough=is_thorough(problem)) for mask in masks]

    def choose(points: Array) -> Array:
        drawn, best = draw(slope.joint, points.T, clip=True), start_from(jnp.ones(()), len(points))
        for plan in plans:
            best, _ = sweep(slope, catalogue, plan, drawn, best)
            best = best._replace(centre=best.winner)
        return jnp.where(jnp.isfinite(best.factor), best.winner, -1)

    def value(u: Array, k: Array) -> Array:
        return jnp.where(k < 0, jnp.nan, limit_state(slope, catalogue.vectors[k])(u))

    return Branched(value, choose)


def _points(slope: Slope, seed: Array, stream: int, numbers: Array) -> Array:
    return normals(stream_key(seed, stream), numbers, slope.joint.space.labels)


def _directions(problem: Problem, catalogue: Catalogue | None, seed: Array) -> Directions:
    slope = Slope(problem)
    starts = _points(slope, seed, PILOT, jnp.arange(STARTS))
    if catalogue is not None:  # a direction need only be near, so a large grid is thinned
        usable = catalogue.admissible
        kept = jnp.cumsum(usable) % (usable.sum() // _DIRECTION_TRIALS * 2 + 1) == 0
        kept |= np.arange(len(usable)) >= grid_size(slope.search)
        catalogue = evolve(catalogue, admissible=usable & kept)
    by_rays = not problem.model._first_defaults
    return find_directions(_branches(slope, catalogue), starts, by_rays=by_rays)


def _follow(shared: tuple, numbers: Array) -> tuple[Line, Array]:
    problem, catalogue, seed, directions = shared
    slope = Slope(problem)
    branches, u = _branches(slope, catalogue), _points(slope, seed, MAIN, numbers)
    lines = follow_lines(branches, directions, u, numbers)
    return lines, jax.vmap(lambda *line: line_mass(None, directions, *line))(u, lines)


@partial(Kernel, options=UNOPTIMISED)
def _summary(directions: Directions, lines: Line, masses: Array) -> LineEstimate:
    resolved, steps = lines.crossings.resolved.all(axis=1), lines.crossings.steps.sum()
    return summarise(directions, lines.mode, masses, resolved, steps + len(masses))


directions_of = Kernel(_directions)
follow_batch = Spread(_follow)


def _estimate(count: int, shared: tuple) -> tuple[LineEstimate, Line]:
    """Outside a transform, batches go through the kernel that `run` uses, on every device."""
    size = math.ceil(count / math.ceil(count / BATCH) / mesh().size) * mesh().size
    numbers = np.array([batch for batch, _ in batches(np.arange(count, dtype=np.uint32), size)])
    if is_traced(shared):
        followed = jax.lax.map(partial(_follow, shared), numbers)
    else:
        each = [follow_batch(shared, batch) for batch in numbers]
        followed = jax.tree.map(lambda *parts: np.stack(parts), *each)
    lines, masses = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], followed)
    return _summary(shared[3], lines, masses), lines


@partial(Kernel, options=UNOPTIMISED)
def _input_code(problem: Problem) -> Array:
    return Slope(problem).input_code


def _live_trials(slope: Slope, catalogue: Catalogue, numbers: Array) -> Array:
    """The winners, moving with the section: grid circles as their grid does."""
    still = jax.lax.stop_gradient(slope.site)
    follow = jax.vmap(slope.shape.follow, (None, None, 0))
    trials = follow(still, slope.site, catalogue.vectors[numbers])[0]
    if slope.search.shape == "polyline":
        return trials
    grid = grid_of(slope.site, two_stages(slope.search).points).vectors
    return jnp.where(
        numbers[:, None] < len(grid), grid[jnp.minimum(numbers, len(grid) - 1)], trials
    )


@partial(Kernel, options=UNOPTIMISED)
@jax.grad
def _index_gradient(problem: Problem, rest: tuple, lines: Line) -> Array:
    catalogue, seed, directions = rest
    slope = Slope(problem)
    if catalogue is not None:
        lines = lines._replace(branch=_live_trials(slope, catalogue, lines.branch))
    live = Branched(lambda u, trial: limit_state(slope, trial)(u))
    u = _points(slope, seed, MAIN, jnp.arange(len(lines.mode)))
    masses = jax.vmap(lambda *line: line_mass(live, directions, *line))(u, lines)
    return _summary(directions, lines, masses).beta


def line_sampling(
    model: Model,
    *,
    samples: int | None = None,
    seed: int = 0,
    method: str = "bishop",
    surface: Any = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> LineSampling:
    """The failure probability of the whole slope from `samples` lines, each with its own search.

    Works under `jit`, `vmap` and `grad`. With the seed fixed, `beta` and `pf` have first
    derivatives; the other attributes have none. Where surfaces are ranked by an inexact screen, as
    for Spencer or a random boundary, it warns that only `run` audits that.
    """
    is_plain = not isinstance(seed, Array)
    settings = Analysis(
        "line_sampling", method, interslice, slices, samples, seed if is_plain else 0
    )
    problem, origin = pose(model, settings, surface)
    if needs_audit(problem):
        warnings.warn(_UNAUDITED, stacklevel=2)
    count = sample_count(settings)
    solved, found = held(solve_once, problem)
    catalogue = held(catalogue_of, problem, found) if problem.searches else None
    key = np.uint32(seed) if is_plain else jnp.asarray(seed, np.uint32)
    rest = catalogue, key, held(directions_of, problem, catalogue, key)
    estimate, lines = held(partial(_estimate, count), (problem, *rest))
    code = first_fault(
        held(_input_code, problem),
        solved.code,
        jnp.where(estimate.converged, status.OK, status.UNRESOLVED_LINES),
    )
    beta, pf, interval, cov = unless_failed(code, estimate[:4])
    beta = with_gradient(beta, problem, _index_gradient, rest, lines)
    pf += varying(ndtr(-jnp.where(jnp.isnan(beta), 0.0, beta)))
    outline = in_place(solved.surface, origin)
    return LineSampling(
        beta,
        pf,
        interval,
        cov,
        jnp.asarray(count),
        estimate.evaluations,
        solved.factor,
        outline,
        code,
    )
