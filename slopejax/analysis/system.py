"""The index of the whole slope, from lines along the directions of FORM's design points.

The lines are always the same ones, so the index is a function of the model and has a gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.design_points import Modes
from slopejax.analysis.line_pool import pool_of, screens_lines
from slopejax.analysis.slope_lines import estimate_from, index_gradient, precompile_lines
from slopejax.pytree import evolve
from slopejax.reliability.directions import Directions, distinct_directions
from slopejax.reliability.lines import Line, LineEstimate
from slopejax.runtime.compiling import Kernel
from slopejax.sampling.batch_search import Catalogue
from slopejax.sampling.catalogue import trials_of
from slopejax.sampling.corrections import scale_and_drift
from slopejax.sampling.screening import screen_is_exact
from slopejax.search.critical import Found
from slopejax.study.problem import Problem, Slope

_SEED = np.uint32(0)
# Variants of the modes' own surfaces do most of the work, unless fields let any surface fail.
_LINES, _LINES_IN_FIELDS = 256, 1024
_POINTS, _POINTS_IN_FIELDS = (13, 13, 7), (31, 31, 21)


class System(NamedTuple):
    estimate: LineEstimate
    rest: tuple[Catalogue | None, Array, Directions]
    lines: Line


def _on_its_grid(problem: Problem) -> Problem:
    search = problem.model.search
    if not problem.searches or search.points or search.strategy != "auto":
        return problem
    is_fine = problem.random_space.fields and search.shape == "circle"
    search = evolve(search, points=_POINTS_IN_FIELDS if is_fine else _POINTS)
    return evolve(problem, model=evolve(problem.model, search=search))


def _catalogue(problem: Problem, found: Found, directions: Directions) -> Catalogue:
    trials = trials_of(slope := Slope(problem.at_means), found)
    is_exact = screen_is_exact(problem)
    is_large = problem.random_space.fields or slope.search.strategy != "auto"
    if is_exact or (is_large and screens_lines(problem)):
        catalogue = Catalogue(*trials, *scale_and_drift(slope, trials))
    else:
        catalogue = Catalogue(*trials, None, None, is_screened=False)
    if is_exact:
        return catalogue
    return evolve(catalogue, pool=pool_of(problem, catalogue, _SEED, directions))


@Kernel
def _prepared(problem: Problem, modes: Modes, trials: Array | None) -> tuple:
    """`trials` are those of the modes, on the mean geometry."""
    exists = jnp.isfinite(modes.beta)
    # Where FORM has no answer, the lines have none either; but they must still come to an end.
    betas = modes.beta.at[0].set(jnp.where(exists[0], modes.beta[0], 3.0))
    directions = distinct_directions(jnp.nan_to_num(modes.alpha), betas, jnp.zeros((), int))
    if trials is None:
        return None, jnp.asarray(_SEED), directions
    found = Found(trials, modes.beta, modes.family, jnp.array(jnp.inf))
    return _catalogue(problem, found, directions), jnp.asarray(_SEED), directions


def _line_count(problem: Problem) -> int:
    return _LINES_IN_FIELDS if problem.random_space.fields else _LINES


def _preparer(problem: Problem) -> Kernel:
    return _prepared.unoptimised_if(not problem.searches or screen_is_exact(problem))


def precompile_system(problem: Problem, modes: Modes, trials: Array | None) -> None:
    rest = _preparer(problem).precompile(problem := _on_its_grid(problem), modes, trials)
    precompile_lines(_line_count(problem), (problem, *rest))


def system_of(problem: Problem, modes: Modes, trials: Array | None) -> System:
    rest = _preparer(problem)(problem := _on_its_grid(problem), modes, trials)
    estimate, lines = estimate_from(_line_count(problem), (problem, *rest))
    return System(estimate, rest, lines)


def system_gradient(problem: Problem, system: System) -> Problem:
    gradient = index_gradient(_on_its_grid(problem), system.rest, system.lines)
    return jax.tree.unflatten(jax.tree.structure(problem), jax.tree.leaves(gradient))
