"""The least reliability index over slip surfaces, and its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from slopejax import status
from slopejax.analysis.compiling import Kernel
from slopejax.analysis.derivatives import held, with_gradient
from slopejax.analysis.problem import Problem, Slope, first_fault, pose
from slopejax.analysis.results import Outcome, SlipSurface, in_place, outline_of, unless_failed
from slopejax.analysis.stability import Solved, search_code, solved_at_means
from slopejax.analysis.study import Analysis
from slopejax.equilibrium.methods import Prepared
from slopejax.equilibrium.softening import drawn_factors
from slopejax.model.parts import Model
from slopejax.model.paths import numbers, variables
from slopejax.model.uncertainty import by_moments, is_deferred, normals_by_path, realise
from slopejax.numerics import divide, norm, varying
from slopejax.probability import fields
from slopejax.probability.distributions import from_normal
from slopejax.pytree import evolve, node, take
from slopejax.reliability.first_order import FARTHEST, is_design_point, iterate
from slopejax.reliability.second_order import Curved, correct_for_curvature
from slopejax.search.critical import Found, find
from slopejax.search.envelope import optimum_gradient
from slopejax.search.refine import Score
from slopejax.search.site import Site

_SEARCH_STEPS, _SEARCH_TOLERANCE = 8, 0.02


class Mode(NamedTuple):
    """FORM on one surface. Unless `converged`, `beta` is only good for ranking."""

    beta: Array
    converged: Array
    u: Array
    alpha: Array
    steepness: Array  # |grad g|


class Least(NamedTuple):
    """The least index, in local coordinates. `modes` and `outlines` go by the search's starts."""

    beta: Array
    solved: Solved
    mode: Mode
    trial: Array | None
    modes: Mode
    outlines: SlipSurface
    design_point: dict[str, Array]  # mean, least and greatest along the surface
    importance: dict[str, Array]
    gradient: Problem | None


@node
class FirstOrder(Outcome):
    beta: Array
    pf: Array
    factor_of_safety: Array
    surface: SlipSurface
    design_point: dict[str, Array]
    importance: dict[str, Array]
    residual_factor: Array | None
    code: Array
    _gradient: Model

    @property
    def sensitivities(self) -> dict[str, Array]:
        """d beta / d value, for every number of the model. For a batch, use `jax.grad`."""
        return sensitivities_of(self._gradient)


def sensitivities_of(gradient: Model) -> dict[str, Array]:
    return {path: value for path, value in numbers(gradient) if not path.startswith("search.")}


def limit_state(
    slope: Slope, trial: Array | None, *, clip: bool = False
) -> Callable[[Array], Array]:
    """g(u) = F - 1 on one surface; NaN where F does not exist."""
    fixed = None if slope.recuts else slope.prepare(trial)

    def g(u: Array) -> Array:
        values = realise(slope.joint, u, clip=clip)
        solution = slope.solve(fixed or slope.prepare(trial, values), values)
        stands = clip & (solution.code == status.NO_DRIVING_FORCE)
        return jnp.where(
            solution.code == status.OK, solution.factor - 1, jnp.where(stands, 99.0, jnp.nan)
        )

    return g


def _mode(slope: Slope, trial: Array | None, final: Array, linear: bool) -> Mode:
    origin = jnp.zeros(slope.joint.space.dimension)
    steps = 1 if linear else jnp.where(final, 200, _SEARCH_STEPS)
    state, at_origin = iterate(
        limit_state(slope, trial), origin, steps, jnp.where(final, 0.0, _SEARCH_TOLERANCE)
    )
    converged = jnp.isfinite(state.beta) if linear else is_design_point(state, at_origin)
    # A surface that cannot be made safe must win the search and be refused, not be passed over.
    far = jnp.sign(at_origin) * jnp.maximum(
        jnp.nan_to_num(abs(state.beta), nan=FARTHEST), norm(state.u)
    )
    beta = jnp.where(converged, state.beta, jnp.where(jnp.isnan(far), jnp.inf, far))
    return Mode(beta, converged, state.point, state.alpha, norm(state.gradient))


def _search(slope: Slope, linear: bool) -> Found:
    def objective(trial: Array, final: Array) -> Score:
        mode = _mode(slope, jax.lax.stop_gradient(trial), final, linear)
        beta = mode.beta
        if slope.search.shape == "polyline":  # its polish follows the gradient
            beta += varying(
                jnp.nan_to_num(divide(limit_state(slope, trial)(mode.u), mode.steepness))
            )
        return Score(beta, jnp.array(jnp.inf, float), mode)

    zero, vector = jnp.zeros(()), jnp.zeros(slope.joint.space.dimension)
    return find(
        objective, slope.site, slope.search, Mode(zero, jnp.array(False), vector, vector, zero)
    )


def _design_values(
    slope: Slope, mode: Mode, trial: Array | None, solved: Solved
) -> dict[str, Array]:
    normals, points, found = normals_by_path(slope.joint, mode.u), solved.surface.polyline, {}
    for path, distribution in variables(slope.joint.model).items():
        if is_deferred(distribution):
            values = realise(slope.joint, mode.u, clip=False)
            estimates = slope.prepare(trial)[0].estimates
            value = drawn_factors(estimates, values).get(
                path[len("soils.") : path.rindex(".")], jnp.nan
            )
        elif distribution.field is None:
            value = from_normal(distribution, normals[path])
        else:
            field = fields.expanded(
                slope.joint.bases[path], normals[path], fields.pointwise(distribution)
            )
            value = field.at(*points.T)
        found[path] = jnp.array([jnp.mean(value), jnp.min(value), jnp.max(value)])
    return found


def _importance(slope: Slope, alpha: Array) -> dict[str, Array]:
    """Squared cosines against the variables' own normals, so that their order does not matter."""
    joint = slope.joint
    if joint.cholesky is not None:
        joint = evolve(joint, cholesky=jnp.linalg.inv(joint.cholesky).T)
    squares = {
        path: sum(jnp.sum(block**2) for block in jax.tree.leaves(part))
        for path, part in normals_by_path(joint, alpha).items()
    }
    return {path: divide(square, sum(squares.values())) for path, square in squares.items()}


def _least(problem: Problem, linear: bool) -> Least:
    slope = Slope(evolve(problem, model=by_moments(problem.model)) if linear else problem)
    trial = None
    if problem.searches:
        found = _search(slope, linear)
        modes = found.details
        best = modes.beta.argmin()
        mode, trial = take(modes, best), found.trials[best]
        slips = jax.vmap(lambda start: slope.place(start).slip)(found.trials)
        code = search_code(found)
    else:
        mode, code = _mode(slope, None, jnp.array(True), linear), jnp.asarray(status.OK)
        modes, slips = take((mode, slope.place(None).slip), None)
    solved = solved_at_means(slope, trial, code)
    # Beta does not wait on the solve at mean values, which `jit` can then leave out.
    code = first_fault(
        slope.input_code, code, jnp.where(mode.converged, status.OK, status.NO_DESIGN_POINT)
    )
    solved = solved._replace(code=first_fault(solved.code, code))
    outlines = jax.vmap(lambda slip: outline_of(Prepared(slope.section, slip, None, {})))(slips)

    def bind(live: Problem) -> tuple[Site, Callable[[Any], Array]]:
        moved = Slope(live)
        return moved.site, lambda placed: divide(limit_state(moved, placed)(mode.u), mode.steepness)

    gradient = None
    if not linear and trial is None:
        gradient = jax.grad(lambda live: bind(live)[1](None))(problem)
    elif not linear:
        gradient = optimum_gradient(
            bind, problem, slope.search, found.trials[best], found.families[best]
        )
    beta, point, importance, gradient = unless_failed(
        code,
        (
            mode.beta,
            _design_values(slope, mode, trial, solved),
            _importance(slope, mode.alpha),
            gradient,
        ),
    )
    return Least(beta, solved, mode, trial, modes, outlines, point, importance, gradient)


@Kernel
def least_index(problem: Problem) -> Least:
    return _least(problem, linear=False)


@Kernel
def least_moment_index(problem: Problem) -> Least:
    return _least(problem, linear=True)


@Kernel
def second_order(problem: Problem, trial: Array | None, u: Array, beta: Array) -> Curved:
    return correct_for_curvature(limit_state(Slope(problem), trial), u, beta)


def form(
    model: Model,
    *,
    method: str = "bishop",
    surface: Any = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> FirstOrder:
    """FORM on the surface with the least reliability index, or on `surface`.

    Works under `jit`, `vmap`, `grad` and `jacfwd`. `beta` and `pf` have first derivatives, through
    the search and the design point; the other attributes have none.
    """
    settings = Analysis(type="form", method=method, slices=slices, interslice=interslice)
    problem, origin = pose(model, settings, surface)
    least = held(least_index, problem)
    beta = with_gradient(least.beta, problem, lambda _, gradient: gradient, least.gradient)
    return FirstOrder(
        beta,
        ndtr(-beta),
        least.solved.factor,
        in_place(least.solved.surface, origin),
        {path: values[0] for path, values in least.design_point.items()},
        least.importance,
        least.solved.residual_factor,
        least.solved.code,
        least.gradient.model,
    )
