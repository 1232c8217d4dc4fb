"""The Ordinary method (Fellenius): moments about the centre, no net force between slices."""

import jax.numpy as jnp
from jax import Array

from slopejax.forces.forces import Forces
from slopejax.numerics import divide, positive, total
from slopejax.solvers.solution import Solution, is_driven, verdict
from slopejax.strength import Strength


def resistance(forces: Forces, strength: Strength) -> Array:
    bases = forces.bases
    strength_along = strength.cohesion * bases.length + positive(forces.normal) * strength.tan_phi
    moment = bases.arm * strength_along
    return moment if forces.passive is None else moment - forces.passive.turning


def solve(forces: Forces, strength: Strength, *_: object) -> Solution:
    driving = total(forces.turning)
    factor = divide(total(resistance(forces, strength)), driving)
    code = verdict(is_driven(forces, driving), jnp.isfinite(factor))
    return Solution(factor, code, jnp.zeros_like(factor))
