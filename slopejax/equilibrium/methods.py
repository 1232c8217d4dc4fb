"""The methods by name, and the way from a surface to its factor of safety."""

from collections.abc import Callable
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
from slopejax.model.model import Values
from slopejax.model.section import Section
from slopejax.numerics import positive

INTERSLICE = ("half_sine", "constant")
DEFAULT_SLICES = 40
_PENALTY = 3.0


class Traits(NamedTuple):
    """What the rest of the code needs to know of a method. The defaults are slow but safe."""

    # Of (forces, strength, slices, half_sine); axes after the first broadcast. None has no slices.
    solve: Callable[[Forces, Strength, Cut, bool], Solution] | None
    needs_circle: bool = True
    is_rigorous: bool = False  # it finds the shear between slices
    screen: str | None = None  # the method whose equation ranks surfaces exactly as this one does
    slices_push: bool = True  # on each other; the table of slices finds those forces from F
    correction: Callable[[Forces, Strength, Cut], Array] | None = None  # F over that of equilibrium


METHODS = {
    "bishop": Traits(simplified.bishop, screen="bishop"),
    "ordinary": Traits(ordinary.solve, screen="ordinary", slices_push=False),
    "spoke": Traits(None),
    "spencer": Traits(rigorous.solve, needs_circle=False, is_rigorous=True),
    "morgenstern_price": Traits(rigorous.solve, needs_circle=False, is_rigorous=True),
    "janbu": Traits(simplified.janbu, needs_circle=False, screen="janbu"),
    "janbu_corrected": Traits(
        simplified.janbu, needs_circle=False, screen="janbu", correction=simplified.janbu_correction
    ),
}


class Method(NamedTuple):
    name: str
    slices: int
    half_sine: bool

    @property
    def traits(self) -> Traits:
        return METHODS[self.name]

    @property
    def has_slices(self) -> bool:
        return self.traits.solve is not None


def estimates_on(sliced: Cut, means: Values) -> dict[str, Array]:
    """The residual factors that progressive failure gives a surface, at mean values."""
    return estimated_factors(forces_on(sliced, means), means) if progressive_soils(means) else {}


def loaded(sliced: Cut, values: Values, estimates: dict[str, Array]) -> tuple[Forces, Strength]:
    forces = forces_on(sliced, values)
    return forces, strength_on(forces.bases, values, drawn_factors(estimates, values))


def solve_slices(method: Method, sliced: Cut, forces: Forces, strength: Strength) -> Solution:
    assert method.traits.solve is not None
    solution = method.traits.solve(forces, strength, sliced, method.half_sine)
    if (correction := method.traits.correction) is None:
        return solution
    return solution._replace(factor=solution.factor * correction(forces, strength, sliced))


class Prepared(NamedTuple):
    """A surface with everything done that soil values, loads and a level table do not change."""

    section: Section
    slip: Slip
    sliced: Cut | None
    estimates: dict[str, Array]


def prepare(method: Method, section: Section, slip: Slip, means: Values) -> Prepared:
    if not method.has_slices:
        return Prepared(section, slip, None, {})
    sliced = cut(section, slip, method.slices)
    return Prepared(section, slip, sliced, estimates_on(sliced, means))


def solve(method: Method, surface: Prepared, values: Values) -> Solution:
    if surface.sliced is None:
        assert isinstance(surface.slip, Arc)
        return spoke.solve(surface.section, surface.slip, values)
    return solve_slices(method, surface.sliced, *loaded(surface.sliced, values, surface.estimates))


def or_infinity(solution: Solution) -> Array:
    """F for a search: a surface with no solution never wins."""
    sound = (solution.code == status.OK) & ~jnp.isnan(solution.factor)
    if solution.doubt is not None:
        sound &= solution.doubt <= 0
    return jnp.where(sound, solution.factor, jnp.inf)


def penalised(solution: Solution) -> Array:
    """As `or_infinity`, for a search's gradient: the limit of doubt is a kink, and not a wall.

    An optimum on that limit moves with it, which only probes on its far side can show.
    """
    if solution.doubt is None:
        return or_infinity(solution)
    factor = solution.factor * (1 + _PENALTY * positive(solution.doubt))
    return or_infinity(solution._replace(factor=factor, doubt=None))
