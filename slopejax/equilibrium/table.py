"""The forces on every slice of a solved surface."""

from collections import OrderedDict

import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium import rigorous
from slopejax.equilibrium.forces import forces_on
from slopejax.equilibrium.methods import Method, Prepared, loaded
from slopejax.equilibrium.slicer import bases_of
from slopejax.equilibrium.softening import failed_shares
from slopejax.equilibrium.solution import LEAST_FACTOR, Solution
from slopejax.extrema import maximum
from slopejax.model.model import Values
from slopejax.model.outline import layers_of
from slopejax.numerics import divide, positive, total
from slopejax.probability.fields import read


def slice_table(
    method: Method, surface: Prepared, means: Values, solution: Solution
) -> dict[str, Array]:
    """Columns by name, from exit to entry. Forces between slices are on each one's entry side."""
    sliced = surface.sliced
    if sliced is None:
        return {}
    forces, strength = loaded(sliced, means, surface.estimates)
    bases, factor = forces.bases, maximum(solution.factor, LEAST_FACTOR)
    if method.traits.correction is not None:
        factor /= method.traits.correction(forces, strength, sliced)
    balance = rigorous.balance_of(forces, strength, sliced.x, sliced.y, method.half_sine)
    *rises, m_alpha = rigorous.increments(balance, 1 / factor, solution.interslice)
    thrust, drag = (rise * total(abs(forces.shear)) for rise in rises)
    normal = forces.normal - thrust * bases.sin + drag * bases.cos
    if not method.traits.slices_push:
        thrust, drag, normal = 0 * thrust, 0 * drag, positive(forces.normal)
    pore_pressure = forces.pore_pressure + forces.ambient
    columns = {
        "x": bases.x,
        "y": bases.y,
        "width": bases.width,
        "base_angle": jnp.degrees(jnp.arctan2(bases.sin, bases.cos)),
        "base_length": bases.length,
        "weight": forces.weight,
        "vertical_force": forces.vertical + forces.ambient * bases.width,
        "horizontal_force": forces.horizontal - forces.ambient * bases.length * bases.sin,
        "pore_pressure": pore_pressure,
        "cohesion": strength.cohesion,
        "friction_angle": jnp.degrees(jnp.arctan(strength.tan_phi)),
        "normal_force": normal + pore_pressure * bases.length,
        "effective_normal_force": normal,
        "shear_force": divide(strength.cohesion * bases.length + normal * strength.tan_phi, factor),
        "interslice_normal": jnp.cumsum(thrust),
        "interslice_shear": jnp.cumsum(drag),
        "m_alpha": m_alpha / jnp.hypot(1.0, solution.interslice),
    }
    if surface.estimates:
        columns["failed"] = failed_shares(forces_on(sliced, means), means)
    return OrderedDict(columns)  # JAX would sort the keys of a plain dictionary


def mean_residual_factor(surface: Prepared, means: Values) -> Array | None:
    """The residual factor at mean values, averaged along the part of a surface that can soften."""
    layers = layers_of(means)
    factors = [surface.estimates.get(k.soil, means.soils[k.soil].residual_factor) for k in layers]
    if all(factor is None for factor in factors):
        return None
    if surface.sliced is None:
        return factors[0]
    bases = bases_of(surface.sliced)
    pairs = zip(factors, bases.shares, strict=True)
    lengths = [(factor, bases.length * part) for factor, part in pairs if factor is not None]
    softened = sum(total(read(factor, bases.x, bases.y) * length) for factor, length in lengths)
    return divide(softened, sum(total(length) for _, length in lengths))
