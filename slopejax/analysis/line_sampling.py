"""Line sampling over the whole slope, as a pure function."""

import math
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from slopejax import status
from slopejax.analysis.limit_states import limit_state
from slopejax.analysis.stability import factor_with_gradient, input_code, solve_for_run
from slopejax.model.model import Model
from slopejax.model.uncertainty import draw
from slopejax.numerics import varying
from slopejax.probability.streams import MAIN, PILOT, normals, stream_key
from slopejax.pytree import evolve, is_traced, node
from slopejax.reliability.directions import STARTS, Branched, Directions, find_directions
from slopejax.reliability.lines import Line, LineEstimate, follow_lines, line_mass, summarise
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.runtime.derivatives import with_gradient, without_gradient
from slopejax.runtime.devices import ShardedKernel, batches, mesh
from slopejax.sampling.batch_search import Catalogue, must_be_thorough, search_batch, start_from
from slopejax.sampling.catalogue import catalogue_of, grid_size, plan_for
from slopejax.sampling.screening import screen_is_exact
from slopejax.search.grid import grid_of, two_stages
from slopejax.study.outcome import Asked, Outcome, first_fault, unless_failed
from slopejax.study.problem import Problem, Slope, pose
from slopejax.study.study import Analysis, sample_count
from slopejax.study.surfaces import GivenSurface, SlipSurface, in_place

BATCH = 512
_DIRECTION_TRIALS = 30_000
_UNAUDITED = (
    "line_sampling ranks the surfaces of this model by an inexact screen, and has not audited it, "
    'so Pf may be low; slopejax.run audits it, with type = "line_sampling"'
)


@node
class LineSampling(Outcome):
    """What `line_sampling` gives. Unless `ok`, its numbers are NaN and `status` says why.

    Attributes:
        beta: The reliability index of the whole slope.
        pf: Its probability of failure.
        pf_interval: The 95% interval of that.
        pf_cov: The standard error of `pf`, over `pf`.
        samples: The number of lines.
        evaluations: Of the limit state.
        factor_of_safety: At mean values.
        surface: The given one, or the critical one at mean values.
    """

    beta: Array
    pf: Array
    pf_interval: Array
    pf_cov: Array
    samples: Array
    evaluations: Array
    factor_of_safety: Array
    surface: SlipSurface
    code: Array
    _asked: Asked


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
            best, _ = search_batch(slope, catalogue, plan, drawn, best)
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


def _summary(directions: Directions, lines: Line, masses: Array) -> LineEstimate:
    return summarised(directions, lines.mode, masses, lines.resolved, lines.evaluations.sum())


summarised = Kernel(summarise, UNOPTIMISED)
directions_of = Kernel(_directions)
follow_batch = ShardedKernel(_follow)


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
    return _summary(shared[-1], lines, masses), lines


def _live_trials(slope: Slope, catalogue: Catalogue, numbers: Array) -> Array:
    """The winners, moving with the section: grid circles as their grid does."""
    still = jax.lax.stop_gradient(slope.site)
    follow = jax.vmap(slope.shape.follow, (None, None, 0))
    trials = follow(still, slope.site, catalogue.vectors[numbers])[0]
    if slope.search.shape == "polyline":
        return trials
    grid = grid_of(slope.site, two_stages(slope.search).points).vectors
    on_grid = grid[jnp.minimum(numbers, len(grid) - 1)]
    return jnp.where(numbers[:, None] < len(grid), on_grid, trials)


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
    seed: int | Array = 0,
    method: str = "bishop",
    surface: GivenSurface | None = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> LineSampling:
    """The failure probability of the whole slope from `samples` lines, each with its own search.

    Works under `jit`, `vmap` and `grad`. With the seed fixed, `beta` and `pf` have first
    derivatives, as has `factor_of_safety` on a given surface; the rest have none. Where surfaces
    are ranked by an inexact screen, as for Spencer or a random boundary, it warns that only `run`
    audits that.

    Args:
        model: With at least one random value.
        samples: The number of lines, 100 or more; 1,000 by default.
        seed: The same seed gives the same lines. It may be traced.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface` or a result's surface. Without one, it searches as `model.search` says.
        slices: Their number; 40 by default.
        interslice: For Morgenstern-Price, "half_sine" (the default) or "constant".

    Returns:
        A `LineSampling`, with `beta`, `pf`, `pf_interval` and `pf_cov`. Check its `status`.
    """
    plain_seed = 0 if isinstance(seed, Array) else seed
    settings = Analysis("line_sampling", method, interslice, slices, samples, plain_seed)
    problem, origin = pose(model, settings, surface)
    if needs_audit(problem):
        warnings.warn(_UNAUDITED, stacklevel=2)
    count = sample_count(settings)
    solved, found = without_gradient(solve_for_run, problem)
    catalogue = without_gradient(catalogue_of, problem, found) if problem.searches else None
    key = jnp.asarray(seed, np.uint32) if isinstance(seed, Array) else np.uint32(seed)
    rest = catalogue, key, without_gradient(directions_of, problem, catalogue, key)
    estimate, lines = without_gradient(partial(_estimate, count), (problem, *rest))
    own = jnp.where(estimate.converged, status.OK, status.UNRESOLVED_LINES)
    code = first_fault(without_gradient(input_code, problem), solved.code, own)
    beta, pf, interval, cov = unless_failed(code, estimate[:4])
    beta = with_gradient(beta, problem, _index_gradient, rest, lines)
    pf += varying(ndtr(-jnp.where(jnp.isnan(beta), 0.0, beta)))
    counts, outline = (jnp.asarray(count), estimate.evaluations), in_place(solved.surface, origin)
    factor, asked = factor_with_gradient(solved.factor, problem), Asked.of(model, settings)
    return LineSampling(beta, pf, interval, cov, *counts, factor, outline, code, asked)
