"""The factor of safety at mean values, on a given surface or the critical one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.analysis.asking import answered
from slopejax.equilibrium import methods, yielding
from slopejax.equilibrium.capacity import Held, held_by
from slopejax.equilibrium.solution import Settled
from slopejax.equilibrium.table import mean_residual_factor, slice_table
from slopejax.model.model import Model
from slopejax.model.parts import Seismic
from slopejax.numerics import Number
from slopejax.pytree import evolve, node, take
from slopejax.runtime.compiling import UNOPTIMISED, Kernel, is_concrete
from slopejax.runtime.derivatives import with_gradient, without_gradient
from slopejax.sampling.screening import screen_factor
from slopejax.search.critical import Found, polished, searched, takes_polish
from slopejax.search.envelope import Optimum, optimum_gradient
from slopejax.search.refine import Objective, Score
from slopejax.search.site import Site
from slopejax.search.tried import Tried, joined, some_of
from slopejax.study.outcome import Asked, Outcome, element_rows, unless_failed
from slopejax.study.problem import Problem, Slope, is_small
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
    _held: Held | None = None

    @property
    def reinforcement(self) -> list[dict[str, Any]] | None:
        """For each element, its `force` and the limit that `governs`, as in the result of a run."""
        return element_rows(self)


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
    stages: Array | None  # F at each stage of a drawdown
    at_rest: Array | None  # F with no earthquake, where `factor` is a yield acceleration's score
    held: Held | None  # by reinforcement
    tried: Tried | None = None  # the outlines of some of a search's trials


def _at_yield(slope: Slope, surface: methods.Prepared, score: Array) -> tuple[Settled, Array]:
    """The equilibrium at the yield acceleration; and F with no earthquake, or NaN."""
    means, method, sliced = slope.means, slope.method._replace(seeks_yield=False), surface.sliced
    assert sliced is not None

    def shaken(kh: Array) -> Settled:
        values = evolve(means, seismic=evolve(means.seismic or Seismic(), kh=kh))
        return methods.settle(method, surface.section, sliced, values, surface.estimates)

    both = jax.vmap(shaken)(jnp.array([yielding.acceleration(score), 0.0]))
    return take(both, 0), unless_failed(both.solution.code[1], both.solution.factor[1])


def solved_at_means(slope: Slope, trial: Array | None, code: Array) -> Solved:
    surface, placed = prepared = slope.prepare(trial)
    settled = at_rest = None
    if surface.sliced is None:
        solution = slope.solve(prepared, slope.means)
    else:
        settled = methods.settle(
            slope.method, surface.section, surface.sliced, slope.means, surface.estimates
        )
        solution = settled.solution
    own = status.first_fault(placed, solution.code)
    # A search that failed has no real trial, but a given surface's own fault explains the rest.
    code = status.first_fault(slope.input_code, *((own, code) if trial is None else (code, own)))
    if slope.method.seeks_yield:
        settled, at_rest = _at_yield(slope, surface, solution.factor)
    table = {} if settled is None else slice_table(slope.method, surface, slope.means, settled)
    outline = outline_of(surface.section, surface.slip)
    factor, outline, table = unless_failed(code, (solution.factor, outline, table))
    cracked = jnp.array(False) if surface.sliced is None else surface.sliced.cracked
    ends = jnp.stack([surface.slip.exit, surface.slip.entry])
    more = mean_residual_factor(surface, slope.means), settled and settled.stages, at_rest
    held = None
    if surface.sliced is not None and (met := surface.sliced.piercings) is not None:
        held = held_by(surface.section, met, slope.means)
        held = held._replace(force=unless_failed(code, held.force))
    return Solved(factor, code, outline, table, solution.interslice, cracked, ends, *more, held)


def _factor_of_a_trial(slope: Slope) -> Objective:
    def objective(trial: Array) -> Score:
        surface, _ = slope.prepare(trial)
        solution = methods.solve(slope.method, surface, slope.means)
        factor = methods.or_infinity(solution)
        can_go_unsolved = slope.search.shape == "circle" or slope.section.elements is not None
        if not (slope.method.traits.is_rigorous and can_go_unsolved):
            return Score(factor)
        # Where Spencer has no solution, Bishop or Janbu says whether the surface matters.
        assert surface.sliced is not None
        rough = screen_factor(slope, surface.sliced, surface.estimates, slope.means)
        return Score(factor, jnp.where(solution.code == status.NOT_CONVERGED, rough, jnp.inf))

    return objective


@partial(Kernel, options=UNOPTIMISED)
def input_code(problem: Problem) -> Array:
    return Slope(problem).input_code


def search_code(found: Found) -> Array:
    return jnp.where(found.values.min() < jnp.inf, status.OK, status.NO_SURFACE)


@Kernel
def _search(problem: Problem) -> tuple[Found, Tried]:
    slope = Slope(problem)
    found, seeds = searched(_factor_of_a_trial(slope), slope.site, slope.search)
    trials, values = joined(some_of(seeds), Tried(found.trials, found.values))
    outlines = jax.vmap(lambda trial: outline_of(slope.section, slope.place(trial).slip))(trials)
    return found, Tried(outlines.polyline, values)


@partial(Kernel, options=UNOPTIMISED)
def _finish(problem: Problem, found: Found | None) -> tuple[Solved, Any]:
    """Most of the code and little of the work, so it is not worth optimising."""
    slope = Slope(problem)
    if found is None:
        return solved_at_means(slope, None, jnp.asarray(status.OK)), None
    # Among many edges, a polish would take twice as long as the search, for next to nothing.
    if takes_polish(slope.search) and not problem.is_intricate:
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
        found = search.precompile(problem)[0] if problem.searches else None
        zeros = _finish.precompile(problem, found)
        if precompile:
            return zeros
    found, tried = search(problem) if problem.searches else (None, None)
    solved, found = _finish(problem, found)
    return solved._replace(tried=tried), found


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


def with_its_gradient(factor: Array, problem: Problem, found: Found | None) -> Array:
    """A least F that is known already, given its first derivatives in the problem."""
    if found is None:
        return factor_with_gradient(factor, problem)
    return with_gradient(factor, problem, _envelope_gradient, found)


def least_with_gradient(problem: Problem) -> tuple[Solved, Array]:
    """The given surface or the critical one; and its factor, which has derivatives either way."""
    if not problem.searches:
        solved, _ = solve_means(problem)
        return solved, solved.factor
    solved, found = without_gradient(solve_means, problem)
    return solved, with_its_gradient(solved.factor, problem, found)


def least_factor(problem: Problem) -> Array:
    return solve_means(problem)[0].factor


def _stability(_: Model, problem: Problem, origin: Number, asked: Asked) -> Stability:
    solved, factor = least_with_gradient(problem)
    surface, table = in_place(solved.surface, origin), slices_in_place(solved.slices, origin)
    return Stability(factor, surface, table, solved.code, asked, solved.held)


def stability(
    model: Model,
    *,
    method: str | None = None,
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
    differentiable = ("factor_of_safety",) if surface is None else None
    return answered(_stability, model, settings, surface, least_factor, differentiable)
