"""The least reliability index over slip surfaces, and its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from slopejax import status
from slopejax.analysis.asking import answered
from slopejax.analysis.design_points import Modes, modes_of_one_surface, searched_modes
from slopejax.analysis.limit_states import (
    followed,
    following_limit_state,
    limit_state,
    moved_along,
    slope_at,
    solver_on,
)
from slopejax.analysis.stability import Solved, factor_with_gradient, least_factor, solved_at_means
from slopejax.analysis.system import precompile_system, system_gradient, system_of
from slopejax.equilibrium.methods import penalised
from slopejax.model.clipping import outside_range
from slopejax.model.model import Model
from slopejax.model.paths import numbers
from slopejax.model.triangulation import layout_of
from slopejax.model.uncertainty import (
    normals_by_path,
    plain_normals_by_path,
    plain_values,
    realise,
    soil_value_at,
)
from slopejax.model.water import grid_in, water_key
from slopejax.model.water_grid import gradient_in_rows
from slopejax.numerics import Number, divide
from slopejax.probability.conditioning import columns_of
from slopejax.pytree import evolve, node, take
from slopejax.reliability.second_order import Curved, correct_for_curvature
from slopejax.runtime.compiling import UNOPTIMISED, Kernel, is_concrete
from slopejax.runtime.derivatives import with_gradient, without_gradient
from slopejax.sampling.records import residual_factors
from slopejax.search.envelope import Optimum, optimum_gradient
from slopejax.search.site import Site
from slopejax.study.observing import with_observations
from slopejax.study.outcome import Asked, Outcome, unless_failed
from slopejax.study.problem import Problem, Slope, observed_in
from slopejax.study.study import Analysis
from slopejax.study.surfaces import GivenSurface, SlipSurface, in_place, outline_of

_PROBE_IN_U = 15.0  # standard deviations that count as a large change, as a span does for a surface


class Least(NamedTuple):
    """The least index, in local coordinates. Its `solved.code` is the status of all of it."""

    beta: Array
    solved: Solved
    modes: Modes
    slides: Modes | None  # of the modes and of points near them, on the mean geometry
    outlines: SlipSurface
    design_point: dict[str, Array]  # for a field, its mean along the surface
    clipped: Array  # for each variable
    importance: dict[str, Array]
    stands_in: Array  # `solved` is of another slide than the design point's


@node
class FirstOrder(Outcome):
    """What `form` gives. Unless `ok`, its numbers are NaN and `status` says why.

    Attributes:
        system_beta: The reliability index of the whole slope, however and wherever it fails.
        system_pf: The probability of failure that goes with it.
        beta: The index of the nearest design point, negative where the slope fails at its medians.
        pf: The probability of failure that goes with that.
        factor_of_safety: At mean values, on `surface`.
        surface: The one with the least index.
        design_point: The likeliest failing values, by path; for a field, its mean along `surface`.
        importance: Each variable's share in the failure, by path.
        residual_factor: At mean values along `surface`, where a soil softens.
    """

    system_beta: Array
    system_pf: Array
    beta: Array
    pf: Array
    factor_of_safety: Array
    surface: SlipSurface
    design_point: dict[str, Array]
    importance: dict[str, Array]
    residual_factor: Array | None
    code: Array
    _gradient: Model
    _asked: Asked

    @property
    def sensitivities(self) -> dict[str, Array]:
        """d beta / d value, for every number of the model; for a grid, a map.

        For a batch, use `jax.grad`.
        """
        return sensitivities_of(self._gradient)


_gradient_in_rows = Kernel(gradient_in_rows, UNOPTIMISED)


def _in_its_rows(gradient: Any, given: Any, posed: Any) -> Any:
    """For a model or a stage: the gradient in its grid of water, from that in the grid's mesh."""
    if (grid := grid_in(given)) is None:
        return gradient
    name, layout = grid[0], layout_of(grid[1][:, :2])
    rows, of_mesh = water_key(posed, name), water_key(gradient, "_mesh")
    of_rows = without_gradient(_gradient_in_rows, rows, layout, of_mesh)
    return evolve(gradient, water=evolve(gradient.water, _mesh=None, **{name: of_rows}))


def model_gradient(model: Model, problem: Problem, gradient: Problem) -> Model:
    """From a gradient in a problem to that in the model that it was posed from."""
    own = evolve(gradient.model, search=evolve(gradient.model.search, shape=model.search.shape))
    if model.observations:
        observed = observed_in(model, problem.random_space)
        own = without_gradient(with_observations, observed, own, gradient.posterior)
    stages = map(_in_its_rows, own.stages, model.stages, problem.model.stages)
    return evolve(_in_its_rows(own, model, problem.model), stages=tuple(stages))


def sensitivities_of(gradient: Model) -> dict[str, Array]:
    return {path: value for path, value in numbers(gradient) if not path.startswith("search.")}


def _design_values(
    slope: Slope, u: Array, trial: Array | None, outline: SlipSurface
) -> dict[str, Array]:
    joint, values = slope.joint, realise(slope.joint, u, clip=True)
    found = plain_values(joint, plain_normals_by_path(joint, u))
    found |= residual_factors(slope, trial, values)
    along = outline.polyline.T
    found |= {path: jnp.mean(soil_value_at(values, path, *along)) for path in joint.bases}
    return found


def importance_of(slope: Slope, alpha: Array) -> dict[str, Array]:
    """Squared cosines against the variables' own normals, so that their order does not matter."""
    joint, updates = slope.joint, slope.joint.posterior.updates if slope.joint.posterior else ()
    for update in updates:
        columns = columns_of(update, joint.space.owners)
        alpha = alpha.at[columns].set(update.in_prior_terms(alpha[columns]))
    inverse = None if joint.cholesky is None else jnp.linalg.inv(joint.cholesky).T
    slopes = normals_by_path(evolve(joint, cholesky=inverse, posterior=None), alpha)

    def variance(path: str) -> Number:
        """Of what this variable adds to g."""
        own = slopes[path]
        if joint.posterior and path in joint.posterior.spreads:
            linear = evolve(joint, posterior=joint.posterior.centred)
            own = jax.vjp(lambda u: normals_by_path(linear, u)[path], alpha)[1](own)
        return sum(jnp.sum(block**2) for block in jax.tree.leaves(own))

    squares = {path: variance(path) for path in slopes}
    return {path: divide(square, sum(squares.values())) for path, square in squares.items()}


@partial(Kernel, options=UNOPTIMISED)
def index_gradient(problem: Problem, least: Least) -> Problem:
    """The gradient of the least F at the design point, over its steepness toward failure.

    The design point can lie on a kink of g, just as the surface can, so u is probed as well.
    """
    slope, mode = Slope(problem), take(least.modes, 0)
    plain, optimum = len(slope.joint.space.plain), None
    if slope.problem.searches:
        trial = moved_along(slope, mode.trial, mode.anchor, mode.u)[0]
        optimum = Optimum(slope.search, trial, mode.family)

    def bind(live: tuple[Problem, Array], offset: Array) -> tuple[Site, Callable[[Any], Array]]:
        aside = jnp.pad(_PROBE_IN_U * offset, (0, len(mode.u) - plain))
        aside -= jnp.sum(aside * mode.alpha) * mode.alpha
        # Keeping to the sphere, probes also make up for a design point that was left a little off.
        inward = jnp.sum(aside**2) / 2 * mode.beta / (mode.beta**2 + 0.01)
        moved, u = Slope(live[0]), live[1] + aside - inward * mode.alpha
        if optimum is None:
            return moved.site, lambda _: 1 + limit_state(moved, None)(u)
        values, site = slope_at(moved, u)
        return site, lambda trial: penalised(solver_on(moved, site, trial)(values))

    of_problem, of_u = optimum_gradient(bind, (slope.problem, mode.u), optimum, plain)
    steepness = -jnp.sum(of_u * mode.alpha)
    scale = unless_failed(least.solved.code, divide(1.0, steepness, jnp.nan))
    return jax.tree.map(lambda part: part * scale, of_problem)


def _on_mean_geometry(slope: Slope, modes: Modes) -> tuple[Array | None, Array]:
    """The trial of each mode, and whether it is admissible there."""
    if not slope.problem.searches:
        return None, jnp.ones(len(modes.beta), bool)

    def follow(mode: Modes) -> tuple[Array, Array]:
        return followed(slope, slope_at(slope, mode.anchor).site, slope.site, mode.trial)

    return jax.vmap(follow)(modes)


def _at_means(slope: Slope, slides: Modes | None, code: Array) -> tuple[Solved, Array]:
    """The design point's slide, and its number. A polyline may have no root at mean values, and
    then the weakest of the others stands in for it.
    """
    if slides is None or slope.search.shape == "circle":
        return solved_at_means(slope, slides and slides.trial[0], code), jnp.array(0)
    each = jax.vmap(partial(solved_at_means, slope, code=code))(slides.trial)
    is_solved = (each.code == status.OK) & jnp.isfinite(slides.beta)
    k = jnp.where(is_solved[0], 0, jnp.where(is_solved, each.factor, jnp.inf).argmin())
    return take(each, k), k


@Kernel
def least_index(problem: Problem) -> Least:
    slope = Slope(problem)
    modes, nearby, code = (searched_modes if problem.searches else modes_of_one_surface)(slope)
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), modes, nearby)
    trials, fit = _on_mean_geometry(slope, every)
    slides = None if trials is None else every._replace(trial=trials)
    trials = take(trials, slice(len(modes.beta)))
    mode, trial = take((modes, trials), 0)
    solved, shown = _at_means(slope, slides, code)
    solved = solved._replace(factor=jnp.where(fit[shown], solved.factor, jnp.nan))

    def outline(trial: Array | None) -> SlipSurface:
        return outline_of(slope.section, slope.place(trial).slip)

    outlines = jax.vmap(outline, axis_size=len(modes.beta))(trials)
    point = _design_values(slope, mode.u, trial, take(outlines, 0))
    beta, point, importance = unless_failed(
        solved.code, (mode.beta, point, importance_of(slope, mode.alpha))
    )
    # A design point rests just at a limit, not past it.
    at_limits = outside_range(slope.joint, 1.01 * mode.u[:, None])[0]
    return Least(beta, solved, modes, slides, outlines, point, at_limits, importance, shown > 0)


@Kernel
def second_order(problem: Problem, mode: Modes) -> tuple[Curved, Array]:
    """SORM at a design point; and the cosine of the angle there between g's normal and alpha."""
    slope = Slope(problem)
    if problem.searches:
        g = following_limit_state(slope, slope_at(slope, mode.anchor).site, mode.trial)
    else:
        g = limit_state(slope, None)
    gradient = jax.grad(g)(mode.u)
    cosine = -jnp.sum(gradient * mode.alpha) / jnp.linalg.norm(gradient)
    return correct_for_curvature(g, mode.u, mode.beta), cosine


def precompile_form(problem: Problem, is_brief: bool = False) -> None:
    """Start on the search, and trace what follows it while that compiles."""
    least = least_index.unoptimised_if(is_brief).precompile(problem)
    precompile_system(problem, least.modes, least.slides)
    index_gradient.precompile(problem, least)


def _least_and_gradient(problem: Problem) -> tuple[Least, Problem]:
    if is_concrete(problem):
        precompile_form(problem)
    return (least := least_index(problem)), index_gradient(problem, least)


def _form(model: Model, problem: Problem, origin: Number, asked: Asked) -> FirstOrder:
    least, gradient = without_gradient(_least_and_gradient, problem)
    beta = with_gradient(least.beta, problem, lambda _, known: known, gradient)
    system = without_gradient(system_of, problem, least.modes, least.slides)
    code = status.first_fault(least.solved.code, system.estimate.code)
    whole = with_gradient(
        unless_failed(code, system.estimate.beta), problem, system_gradient, system
    )
    return FirstOrder(
        whole,
        ndtr(-whole),
        beta,
        ndtr(-beta),
        factor_with_gradient(least.solved.factor, problem),
        in_place(least.solved.surface, origin),
        least.design_point,
        least.importance,
        least.solved.residual_factor,
        code,
        model_gradient(model, problem, gradient),
        asked,
    )


def form(
    model: Model,
    *,
    method: str | None = None,
    surface: GivenSurface | None = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> FirstOrder:
    """FORM on the surface with the least reliability index, or on `surface`.

    Works under `jit`, `vmap`, `grad` and `jacfwd`. Both indices and both probabilities have first
    derivatives, through the search. So has `factor_of_safety` on a given surface; nothing else has.

    Args:
        model: With at least one random value.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface` or a result's surface. Without one, it searches as `model.search` says.
        slices: Their number; 40 by default.
        interslice: For Morgenstern-Price, "half_sine" (the default) or "constant".

    Returns:
        A `FirstOrder`, with `system_beta` and `system_pf`; and with the `beta`, `pf`, `surface`,
        `design_point`, `importance` and `sensitivities` of the likeliest failure. Check `status`.
    """
    settings = Analysis(type="form", method=method, slices=slices, interslice=interslice)
    differentiable = "system_beta", "system_pf", "beta", "pf"
    more = ["factor_of_safety"] * (surface is not None)
    return answered(_form, model, settings, surface, least_factor, (*differentiable, *more))
