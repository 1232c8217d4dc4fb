"""The factor of safety at mean values, on a given surface or the critical one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.analysis.compiling import UNOPTIMISED, Kernel
from slopejax.analysis.derivatives import held, with_gradient
from slopejax.analysis.problem import Problem, Slope, first_fault, is_small, pose
from slopejax.analysis.results import Outcome, SlipSurface, in_place, outline_of, unless_failed
from slopejax.analysis.study import Analysis
from slopejax.equilibrium import methods, simplified
from slopejax.equilibrium.table import mean_residual_factor, slice_table
from slopejax.model.parts import Model
from slopejax.pytree import evolve, node
from slopejax.search.critical import Found, find
from slopejax.search.envelope import Optimum, optimum_gradient
from slopejax.search.refine import Score
from slopejax.search.site import Site


@node
class Stability(Outcome):
    factor_of_safety: Array
    surface: SlipSurface
    slices: dict[str, Array]
    code: Array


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
    ends, softening = (
        jnp.stack([surface.slip.exit, surface.slip.entry]),
        mean_residual_factor(surface, slope.means),
    )
    return Solved(factor, code, outline, table, solution.interslice, cracked, ends, softening)


def least_factor(slope: Slope) -> Found:
    def objective(trial: Array) -> Score:
        surface, _ = slope.prepare(trial)
        solution = methods.solve(slope.method, surface, slope.means)
        factor = methods.or_infinity(solution)
        if not slope.method.is_rigorous or slope.search.shape != "circle":
            return Score(factor)
        # Where Spencer has no solution, Bishop says whether the circle matters.
        assert surface.sliced is not None
        forces, strength = methods.loaded(surface.sliced, slope.means, surface.estimates)
        rough = simplified.solve(simplified.bishop_terms(forces), forces, strength)
        lost = solution.code == status.NOT_CONVERGED
        return Score(factor, jnp.where(lost, methods.or_infinity(rough), jnp.inf))

    return find(objective, slope.site, slope.search, smooth=objective)


def search_code(found: Found) -> Array:
    return jnp.where(found.values.min() < jnp.inf, status.OK, status.NO_SURFACE)


@partial(Kernel, options=UNOPTIMISED)
def _solve_given(problem: Problem) -> Solved:
    return solved_at_means(Slope(problem), None, jnp.asarray(status.OK))


@Kernel
def _search(problem: Problem) -> tuple[Solved, Found]:
    slope = Slope(problem)
    found = least_factor(slope)
    return solved_at_means(slope, found.trials[found.best], search_code(found)), found


def solve_means(problem: Problem) -> tuple[Solved, Any]:
    """The given surface; or the least of a search, with what that found."""
    return _search(problem) if problem.searches else (_solve_given(problem), None)


def solve_once(problem: Problem) -> tuple[Solved, Any]:
    """`solve_means` for a run, which solves once. It does not check traced fields."""
    problem = evolve(problem, space=None)
    return _search.once(problem) if problem.searches and is_small(problem) else solve_means(problem)


def found_ahead(problem: Problem) -> Found:
    """Start compiling `solve_once`, and give the shape of what it will find."""
    return (_search.once if is_small(problem) else _search).ahead(evolve(problem, space=None))[1]


@partial(Kernel, options=UNOPTIMISED)
def _envelope_gradient(problem: Problem, found: Found) -> Problem:
    def bind(live: Problem, _: Array) -> tuple[Site, Callable[[Array], Array]]:
        slope = Slope(live)
        return slope.site, lambda trial: methods.or_infinity(
            slope.solve(slope.prepare(trial), slope.means)
        )

    best = Optimum(problem.model.search, found.trials[found.best], found.families[found.best])
    return optimum_gradient(bind, problem, best)


def stability(
    model: Model,
    *,
    method: str = "bishop",
    surface: Any = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> Stability:
    """The factor of safety at mean values. Searches as `model.search` says, unless given `surface`.

    Works under `jit`, `vmap` and `grad`. After a search only `factor_of_safety` has derivatives.
    """
    settings = Analysis(method=method, slices=slices, interslice=interslice)
    problem, origin = pose(model, settings, surface)
    solved, found = held(solve_means, problem) if problem.searches else solve_means(problem)
    factor = solved.factor
    if found is not None:
        factor = with_gradient(factor, problem, _envelope_gradient, found)
    return Stability(factor, in_place(solved.surface, origin), solved.slices, solved.code)
