"""The limit state on one surface: g(u) is F over the model factor, less 1.

Values are clipped to their physical ranges.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.equilibrium import methods
from slopejax.equilibrium.solution import Solution
from slopejax.model.model import Values
from slopejax.model.outline import is_random
from slopejax.model.uncertainty import realise
from slopejax.numerics import select
from slopejax.reliability.first_order import LimitState
from slopejax.search.site import Site
from slopejax.study.problem import Slope

STANDS = 99.0  # g where nothing drives the mass


def _relative(solution: Solution, values: Values) -> Solution:
    """With F over the model factor in place of F."""
    if values.model_factor is None:
        return solution
    return solution._replace(factor=solution.factor / values.model_factor)


def _margin(solution: Solution) -> Array:
    otherwise = jnp.where(solution.code == status.NO_DRIVING_FORCE, STANDS, jnp.nan)
    return jnp.where(solution.code == status.OK, solution.factor - 1, otherwise)


def _margin_of_a_trial(solution: Solution) -> Array:
    """A root that could not win a search cannot fail the slope either."""
    return _margin(methods.without_doubt(solution))


def is_bridged(slope: Slope) -> bool:
    """A rigorous method's critical polyline often lies where its root is about to end, though the
    slides beside it go on. Janbu's F, in proportion, carries such a trial past that end.
    """
    return slope.search.shape == "polyline" and slope.method.traits.is_rigorous


def _by_janbu(slope: Slope, surface: methods.Prepared, values: Values) -> Solution:
    return _relative(methods.solve(slope.method._replace(name="janbu"), surface, values), values)


def _bridged(
    slope: Slope, surface: methods.Prepared, values: Values, solution: Solution, ratio: Array | None
) -> Solution:
    """`ratio` is F over Janbu's, where the trial was critical; or 0, to leave it as it is."""
    if ratio is None:
        return solution
    rough = _by_janbu(slope, surface, values)
    rough = solution._replace(factor=ratio * rough.factor, code=rough.code, doubt=0 * ratio)
    return select(jnp.isinf(methods.or_infinity(solution)) & (ratio > 0), rough, solution)


def limit_state(
    slope: Slope, trial: Array | None, ratio: Array | None = None, *, clip: bool = True
) -> LimitState:
    """On a trial of the mean geometry, or the given surface; NaN where F does not exist."""
    fixed = None if slope.recuts else slope.prepare(trial)

    def g(u: Array) -> Array:
        values = realise(slope.joint, u, clip=clip)
        prepared = fixed or slope.prepare(trial, values)
        solution = _relative(slope.solve(prepared, values), values)
        solution = _bridged(slope, prepared[0], values, solution, ratio)
        return (_margin if trial is None else _margin_of_a_trial)(solution)

    return g


def straightened(g: LimitState) -> LimitState:
    """With the same roots, and near log F, which is more nearly linear in u than F is."""
    return lambda u: 2 * (value := g(u)) / (value + 2)


class Realisation(NamedTuple):
    """The slope as it is at one u."""

    values: Values
    site: Site


def moves(slope: Slope) -> bool:
    """Whether anything that a critical surface may lie against is random."""
    return slope.recuts or is_random(tuple(load.x for load in slope.problem.model.loads))


def slope_at(slope: Slope, u: Array) -> Realisation:
    values = realise(slope.joint, u, clip=True)
    return Realisation(values, slope.site_for(values) if moves(slope) else slope.site)


def _prepared(slope: Slope, site: Site, trial: Array) -> methods.Prepared:
    slip = slope.shape.slip(site.section, trial)
    return methods.prepare(slope.method, site.section, slip, slope.means)


def solver_on(slope: Slope, site: Site, trial: Array) -> Callable[[Values], Solution]:
    """Slice a trial of `site` once, to solve it for any values. F is over the model factor."""
    surface = _prepared(slope, site, trial)
    return lambda values: _relative(methods.solve(slope.method, surface, values), values)


def margin_by(slope: Slope, solve: Callable[[Values], Solution]) -> LimitState:
    """g on a surface that is already sliced."""
    return lambda u: _margin_of_a_trial(solve(realise(slope.joint, u, clip=True)))


def followed(slope: Slope, site: Site, other: Site, trial: Array) -> tuple[Array, Array]:
    """A critical trial of one site on another, and whether it is admissible there."""
    return slope.shape.follow(site, other, trial) if moves(slope) else (trial, jnp.array(True))


def moved_along(slope: Slope, trial: Array, anchor: Array, u: Array) -> tuple[Array, Array]:
    """`followed`, from the slope as it is at `anchor` to the slope at u."""
    return followed(slope, slope_at(slope, anchor).site, slope_at(slope, u).site, trial)


def ratio_to_janbu(slope: Slope, at: Realisation, trial: Array, factor: Array) -> Array:
    """Of a trial's F there; 0 if either has none."""
    rough = methods.or_infinity(_by_janbu(slope, _prepared(slope, at.site, trial), at.values))
    return jnp.nan_to_num(factor / rough, posinf=0.0)


def following_limit_state(
    slope: Slope, site: Site, trial: Array, ratio: Array | None = None
) -> LimitState:
    """On a critical trial of `site`, which keeps to what it touches as the geometry changes.

    Held still, a circle that touches a strong layer would gain nothing as that layer sinks.
    """
    fixed = None if moves(slope) else _prepared(slope, site, trial)

    def g(u: Array) -> Array:
        values, there = slope_at(slope, u)
        moved, usable = followed(slope, site, there, trial)
        surface = fixed or _prepared(slope, there, moved)
        solution = _relative(methods.solve(slope.method, surface, values), values)
        solution = _bridged(slope, surface, values, solution, ratio)
        return jnp.where(usable, _margin_of_a_trial(solution), jnp.nan)

    return g
