"""The methods by name, and the way from a surface to its factor of safety."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.equilibrium import ordinary, rigorous, simplified, spoke
from slopejax.equilibrium.forces import Forces, forces_on
from slopejax.equilibrium.slicer import Cut, cut
from slopejax.equilibrium.slips import Arc, Slip
from slopejax.equilibrium.softening import drawn_factors, estimated_factors, progressive_soils
from slopejax.equilibrium.solution import Solution
from slopejax.equilibrium.strength import Strength, strength_on
from slopejax.model.parts import Model
from slopejax.model.section import Section

CIRCLE_METHODS = ("bishop", "ordinary", "spoke")
POLYLINE_METHODS = ("spencer", "morgenstern_price", "janbu", "janbu_corrected")
METHODS = CIRCLE_METHODS + POLYLINE_METHODS
INTERSLICE = ("half_sine", "constant")
DEFAULT_SLICES = 40


class Method(NamedTuple):
    name: str
    slices: int
    half_sine: bool

    @property
    def is_rigorous(self) -> bool:
        return self.name in ("spencer", "morgenstern_price")


def estimates_on(sliced: Cut, means: Model) -> dict[str, Array]:
    """The residual factors that progressive failure gives a surface, at mean values."""
    return estimated_factors(forces_on(sliced, means), means) if progressive_soils(means) else {}


def loaded(sliced: Cut, values: Model, estimates: dict[str, Array]) -> tuple[Forces, Strength]:
    forces = forces_on(sliced, values)
    return forces, strength_on(forces.bases, values, drawn_factors(estimates, values))


def solve_slices(method: Method, sliced: Cut, forces: Forces, strength: Strength) -> Solution:
    """Any method of slices. Axes after the first broadcast."""
    if method.is_rigorous:
        return rigorous.solve(forces, strength, sliced, method.half_sine)
    if method.name == "ordinary":
        return ordinary.solve(forces, strength)
    if method.name == "bishop":
        return simplified.solve(simplified.bishop_terms(forces), forces, strength)
    solution = simplified.solve(simplified.janbu_terms(forces), forces, strength)
    if method.name == "janbu":
        return solution
    correction = simplified.janbu_correction(forces, strength, sliced.x, sliced.y)
    return solution._replace(factor=solution.factor * correction)


class Prepared(NamedTuple):
    """A surface with everything done that soil values, loads and a level table do not change."""

    section: Section
    slip: Slip
    sliced: Cut | None
    estimates: dict[str, Array]


def prepare(method: Method, section: Section, slip: Slip, means: Model) -> Prepared:
    if method.name == "spoke":
        return Prepared(section, slip, None, {})
    sliced = cut(section, slip, method.slices)
    return Prepared(section, slip, sliced, estimates_on(sliced, means))


def solve(method: Method, surface: Prepared, values: Model) -> Solution:
    if surface.sliced is None:
        assert isinstance(surface.slip, Arc)
        return spoke.solve(surface.section, surface.slip, values)
    return solve_slices(method, surface.sliced, *loaded(surface.sliced, values, surface.estimates))


def or_infinity(solution: Solution) -> Array:
    """F for a search: a surface with no solution never wins."""
    sound = (solution.code == status.OK) & ~jnp.isnan(solution.factor)
    if solution.suspect is not None:
        sound &= ~solution.suspect
    return jnp.where(sound, solution.factor, jnp.inf)
