"""The limit state on one surface: g(u) is F over the model factor, less 1.

Values are clipped to their physical ranges. These are for kernels with a slicer of their own.
"""

import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.equilibrium import methods
from slopejax.physics.kernels import factor_or_nan, relative
from slopejax.reliability.first_order import LimitState
from slopejax.search.site import Site
from slopejax.study.problem import moves
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import realise


def limit_state(slope: Slope, trial: Array | None, *, clip: bool = True) -> LimitState:
    """On a trial of the mean geometry, or the given surface; NaN where F does not exist."""
    fixed = None if slope.recuts else slope.prepare(trial)

    def g(u: Array) -> Array:
        values = realise(slope.joint, u, clip=clip)
        surface, placed = fixed or slope.prepare(trial, values)
        solution = relative(slope.method, surface, values)
        solution = solution._replace(code=status.first_fault(placed, solution.code))
        return factor_or_nan(solution, is_trial=trial is not None) - 1

    return g


def site_at(slope: Slope, u: Array) -> Site:
    if not moves(slope.problem.model):
        return slope.site
    return slope.site_for(realise(slope.joint, u, clip=True))


def followed(slope: Slope, site: Site, other: Site, trial: Array) -> tuple[Array, Array]:
    """A critical trial of one site on another, and whether it is admissible there."""
    return (trial, jnp.array(True)) if site is other else slope.shape.follow(site, other, trial)


def following_limit_state(slope: Slope, site: Site, trial: Array) -> LimitState:
    """On a critical trial of `site`, which keeps to what it touches as the geometry changes."""

    def g(u: Array) -> Array:
        moved, usable = followed(slope, site, there := site_at(slope, u), trial)
        slip = slope.shape.slip(there.section, moved)
        surface = methods.prepare(slope.method, there.section, slip, slope.means)
        solution = relative(slope.method, surface, realise(slope.joint, u, clip=True))
        return jnp.where(usable, factor_or_nan(solution, is_trial=True) - 1, jnp.nan)

    return g
