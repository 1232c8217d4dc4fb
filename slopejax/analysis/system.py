"""The index of the whole slope, from lines along the directions of FORM's design points.

The lines are always the same ones, so the index is a function of the model and has a gradient.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.design_points import Modes
from slopejax.analysis.limit_states import is_bridged, limit_state
from slopejax.analysis.line_pool import pool_of, screens_lines
from slopejax.analysis.slope_lines import follow, index_gradient, summary_of
from slopejax.numerics import norm, packed
from slopejax.pytree import evolve, take
from slopejax.reliability.directions import Directions, distinct_directions
from slopejax.reliability.lines import Line, LineEstimate
from slopejax.runtime.compiling import Kernel
from slopejax.sampling.batch_search import Catalogue
from slopejax.sampling.catalogue import trials_of
from slopejax.sampling.corrections import scale_and_drift
from slopejax.sampling.screening import screen_is_exact
from slopejax.search.critical import Found
from slopejax.search.grid import Trials
from slopejax.study.problem import Problem, Slope, is_small

_SEED = np.uint32(0)
# Variants of the modes' own surfaces do most of the work, unless fields let any surface fail.
_LINES, _LINES_IN_FIELDS = 256, 2048
_POINTS, _POINTS_IN_FIELDS = (13, 13, 7), (31, 31, 21)
_SPREAD, _SLOTS = 2048, 64  # trials that suggest directions in fields, and how many are kept


class System(NamedTuple):
    estimate: LineEstimate
    rest: tuple[Catalogue | None, Array, Directions]
    lines: Line


def _on_its_grid(problem: Problem) -> Problem:
    search = problem.model.search
    if not problem.searches or search.points or search.strategy != "auto":
        return problem
    is_fine = problem.random_space.fields and search.shape == "circle"
    return problem.with_search(points=_POINTS_IN_FIELDS if is_fine else _POINTS)


def _rough_design_points(problem: Problem, trials: Trials) -> tuple[Array, Array]:
    """Of an even spread of the trials, by a few steps of Hasofer and Lind's iteration."""
    slope, shares = Slope(problem), np.linspace(0, 1, _SPREAD, endpoint=False)
    numbers = packed(trials.admissible, 0)[(shares * trials.admissible.sum()).astype(int)]

    def design_point(trial: Array) -> tuple[Array, Array]:
        def step(u: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(limit_state(slope, trial))(u)
            alpha = -gradient / norm(gradient)
            beta = jnp.sum(alpha * u) + value / norm(gradient)
            return jnp.clip(beta, -15.0, 15.0) * alpha, (alpha, beta)

        origin = jnp.zeros(slope.joint.space.dimension)
        return take(jax.lax.scan(step, origin, length=4)[1], -1)

    return jax.lax.map(design_point, trials.vectors[numbers], batch_size=128)


def _directions(problem: Problem, modes: Modes, trials: Trials | None) -> Directions:
    # Where FORM has no answer, the lines have none either; but they must still come to an end.
    nearest = jnp.where(jnp.isfinite(modes.beta[0]), modes.beta[0], 3.0)
    alphas, betas = modes.alpha, modes.beta.at[0].set(nearest)
    if trials is not None and problem.random_space.fields:
        more, rough = _rough_design_points(problem, trials)
        rough = jnp.where(jnp.isnan(rough), jnp.inf, jnp.maximum(rough, nearest))
        alphas, betas = jnp.vstack([alphas, more]), jnp.append(betas, rough)
    return distinct_directions(jnp.nan_to_num(alphas), betas, jnp.zeros((), int), _SLOTS)


def _catalogue(problem: Problem, trials: Trials, directions: Directions) -> Catalogue:
    is_exact, slope = screen_is_exact(problem), Slope(problem.at_means)
    is_large = problem.random_space.fields or slope.search.strategy != "auto"
    if is_exact or (is_large and screens_lines(problem)):
        catalogue = Catalogue(*trials, *scale_and_drift(slope, trials))
    else:
        catalogue = Catalogue(*trials, None, None, is_screened=False)
    if is_exact:
        return catalogue
    return evolve(catalogue, pool=pool_of(problem, catalogue, _SEED, directions))


@Kernel
def _prepared(problem: Problem, modes: Modes, slides: Modes | None) -> tuple:
    if slides is None:
        return None, jnp.asarray(_SEED), _directions(problem, modes, None)
    if (
        problem.model.reinforcement
        and is_bridged(Slope(problem))
        and not problem.random_space.fields
    ):
        # Here so few other polylines have a root near failure that a pool of them stands too long.
        usable = jnp.isfinite(slides.beta)
        catalogue = Catalogue(slides.trial, usable, None, None, ratios=slides.ratio)
        return catalogue, jnp.asarray(_SEED), _directions(problem, modes, None)
    found = Found(slides.trial, slides.beta, slides.family, jnp.array(jnp.inf))
    directions = _directions(problem, modes, trials := trials_of(Slope(problem.at_means), found))
    return _catalogue(problem, trials, directions), jnp.asarray(_SEED), directions


@Kernel
def _followed(problem: Problem, rest: tuple) -> System:
    """On one device, and in code that is quick to compile: these are few lines."""
    count = _LINES_IN_FIELDS if problem.random_space.fields else _LINES
    numbers = jnp.arange(count, dtype=jnp.uint32).reshape(-1, _LINES)
    batches = jax.lax.map(partial(follow, (problem, *rest)), numbers)
    lines, masses = jax.tree.map(lambda part: part.reshape(count, *part.shape[2:]), batches)
    return System(summary_of(rest[-1], lines, masses), rest, lines)


def _kernels(problem: Problem) -> tuple[Kernel, Kernel]:
    is_brief = is_small(problem) and not problem.random_space.fields
    return _prepared.unoptimised_if(is_brief), _followed.unoptimised_if(is_brief)


def precompile_system(problem: Problem, modes: Modes, slides: Modes | None) -> None:
    prepare, along = _kernels(problem := _on_its_grid(problem))
    along.precompile(problem, prepare.precompile(problem, modes, slides))


def system_of(problem: Problem, modes: Modes, slides: Modes | None) -> System:
    prepare, along = _kernels(problem := _on_its_grid(problem))
    return along(problem, prepare(problem, modes, slides))


def system_gradient(problem: Problem, system: System) -> Problem:
    gradient = index_gradient(_on_its_grid(problem), system.rest, system.lines)
    return jax.tree.unflatten(jax.tree.structure(problem), jax.tree.leaves(gradient))
