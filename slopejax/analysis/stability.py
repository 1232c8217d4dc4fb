"""The factor of safety at mean values, on a given surface or the critical one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.equilibrium import methods, simplified
from slopejax.equilibrium.table import mean_residual_factor, slice_table
from slopejax.model.model import Model
from slopejax.pytree import node
from slopejax.runtime.compiling import UNOPTIMISED, Kernel, is_concrete
from slopejax.runtime.derivatives import with_gradient, without_gradient
from slopejax.search.critical import Found, find, needs_polish, polished
from slopejax.search.envelope import Optimum, optimum_gradient
from slopejax.search.refine import Objective, Score
from slopejax.search.site import Site
from slopejax.study.outcome import Asked, Outcome, first_fault, unless_failed
from slopejax.study.problem import Problem, Slope, is_small, pose
from slopejax.study.study import Analysis
from slopejax.study.surfaces import GivenSurface, SlipSurface, in_place, outline_of, slices_in_place


@node
class Stability(Outcome):
    """What `stability` gives. Unless `ok`, its numbers are NaN and `status` says why.

    Attributes:
        factor_of_safety: At mean values.
        surface: The given or the critical one.
        slices: Columns by name, from exit to entry, with forces for each unit length of slope.
    """

    factor_of_safety: Array
    surface: SlipSurface
    slices: dict[str, Array]
    code: Array
    _asked: Asked


class Solved(NamedTuple):
    """One surface at mean values, in local coordinates."""

    factor: Array
    code: Array
    surface: SlipSurface
    slices: dict[str, Array]
    interslice: Array
    cracked: Array
    ends: Array  # on the ground, whether or not a crack cuts the surface short
    residual_factor: Array | None


def solved_at_means(slope: Slope, trial: Array | None, code: Array) -> Solved:
    prepared = slope.prepare(trial)
    solution, surface = slope.solve(prepared, slope.means), prepared[0]
    # A search that failed has no real trial, but a given surface's own fault explains the rest.
    codes = (solution.code, code) if trial is None else (code, solution.code)
    code = first_fault(slope.input_code, *codes)
    table = slice_table(slope.method, surface, slope.means, solution)
    outline = outline_of(surface.section, surface.slip)
    factor, outline, table = unless_failed(code, (solution.factor, outline, table))
    cracked = jnp.array(False) if surface.sliced is None else surface.sliced.cracked
    ends = jnp.stack([surface.slip.exit, surface.slip.entry])
    softening = mean_residual_factor(surface, slope.means)
    return Solved(factor, code, outline, table, solution.interslice, cracked, ends, softening)


def _factor_of_a_trial(slope: Slope) -> Objective:
    def objective(trial: Array) -> Score:
        surface, _ = slope.prepare(trial)
        solution = methods.solve(slope.method, surface, slope.means)
        factor = methods.or_infinity(solution)
        if not slope.method.traits.is_rigorous or slope.search.shape != "circle":
            return Score(factor)
        # Where Spencer has no solution, Bishop says whether the circle matters.
        assert surface.sliced is not None
        forces, strength = methods.loaded(surface.sliced, slope.means, surface.estimates)
        rough = simplified.bishop(forces, strength)
        lost = solution.code == status.NOT_CONVERGED
        return Score(factor, jnp.where(lost, methods.or_infinity(rough), jnp.inf))

    return objective


@partial(Kernel, options=UNOPTIMISED)
def input_code(problem: Problem) -> Array:
    return Slope(problem).input_code


def search_code(found: Found) -> Array:
    return jnp.where(found.values.min() < jnp.inf, status.OK, status.NO_SURFACE)


@Kernel
def _search(problem: Problem) -> Found:
    slope = Slope(problem)
    return find(_factor_of_a_trial(slope), slope.site, slope.search)


@partial(Kernel, options=UNOPTIMISED)
def _finish(problem: Problem, found: Found | None) -> tuple[Solved, Any]:
    """Most of the code and little of the work, so it is not worth optimising."""
    slope = Slope(problem)
    if found is None:
        return solved_at_means(slope, None, jnp.asarray(status.OK)), None
    if needs_polish(slope.search):
        found = polished(_factor_of_a_trial(slope), slope.site, found)
    return solved_at_means(slope, found.trials[found.best], search_code(found)), found


def solve_means(
    problem: Problem, is_brief: bool = False, *, precompile: bool = False
) -> tuple[Solved, Any]:
    """The given surface; or the least of a search, with what that found.

    With `precompile`, this only starts compiling, and gives zeros.
    """
    search = _search.unoptimised_if(is_brief)
    if precompile or (problem.searches and is_concrete(problem)):
        zeros = _finish.precompile(
            problem, search.precompile(problem) if problem.searches else None
        )
        if precompile:
            return zeros
    return _finish(problem, search(problem) if problem.searches else None)


def solve_for_run(problem: Problem, *, precompile: bool = False) -> tuple[Solved, Any]:
    """`solve_means` for a run, which solves only once. It does not check traced fields."""
    return solve_means(problem.at_means, is_small(problem), precompile=precompile)


@partial(Kernel, options=UNOPTIMISED)
def _envelope_gradient(problem: Problem, found: Found) -> Problem:
    def bind(live: Problem, _: Array) -> tuple[Site, Callable[[Array], Array]]:
        slope = Slope(live)
        return slope.site, lambda trial: methods.penalised(
            slope.solve(slope.prepare(trial), slope.means)
        )

    best = Optimum(problem.model.search, found.trials[found.best], found.families[found.best])
    return optimum_gradient(bind, problem, best)


@partial(Kernel, options=UNOPTIMISED)
@jax.grad
def _given_gradient(problem: Problem) -> Array:
    slope = Slope(problem)
    return slope.solve(slope.prepare(None), slope.means).factor


def factor_with_gradient(factor: Array, problem: Problem) -> Array:
    """F at mean values, which on a given surface gets its first derivatives."""
    if problem.searches:
        return factor
    return with_gradient(factor, problem.at_means, _given_gradient)


def stability(
    model: Model,
    *,
    method: str = "bishop",
    surface: GivenSurface | None = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> Stability:
    """The factor of safety at mean values. Searches as `model.search` says, unless given `surface`.

    Works under `jit`, `vmap` and `grad`. After a search only `factor_of_safety` has derivatives.

    Args:
        model: Its distributions are taken at their means.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface` or a result's surface. Without one, it searches as `model.search` says.
        slices: Their number; 40 by default.
        interslice: For Morgenstern-Price, "half_sine" (the default) or "constant".

    Returns:
        A `Stability`, with `factor_of_safety`, `surface` and `slices`. Check its `status`.
    """
    settings = Analysis(method=method, slices=slices, interslice=interslice)
    problem, origin = pose(model, settings, surface)
    if problem.searches:
        solved, found = without_gradient(solve_means, problem)
        factor = with_gradient(solved.factor, problem, _envelope_gradient, found)
    else:
        solved, _ = solve_means(problem)
        factor = solved.factor
    surface, table = in_place(solved.surface, origin), slices_in_place(solved.slices, origin)
    return Stability(factor, surface, table, solved.code, Asked.of(model, settings))
