"""The forces of reinforcement on the slices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.capacity import held_by
from slopejax.equilibrium.forces import Forces, Pull
from slopejax.equilibrium.piercing import Piercings
from slopejax.equilibrium.profiles import sides
from slopejax.equilibrium.slicer import Cut
from slopejax.extrema import maximum, minimum
from slopejax.model.elements import which
from slopejax.model.model import Values
from slopejax.model.reinforcement import action_of
from slopejax.model.section import Section
from slopejax.numerics import divide, folded, matmul, positive, total
from slopejax.pytree import take


def _onto_slices(x: Array, met: Piercings, force: Array) -> Array:
    """[3, slices, ...]: the vertical and horizontal forces, and their moments about the exit."""
    rate = force * divide(1.0, met.high - met.low)
    amounts = jnp.stack([rate * own for own in (met.vertical, met.horizontal, met.moment)], axis=1)
    start, stop = sides(x)

    def widths(low: Array, high: Array) -> Array:
        return positive(minimum(stop, high[None]) - maximum(start, low[None]))

    if x.ndim > 1:  # a batch of samples shares each surface's widths, which makes it a product
        shared = jax.vmap(widths, out_axes=1)(met.low, met.high)[..., 0]
        return jax.vmap(matmul, 2, 1)(shared, amounts).transpose(2, 0, 1, 3)

    def of_one(row: tuple[Array, Array, Array]) -> Array:
        return row[0][:, None] * widths(*row[1:])[None]

    return folded(jnp.add, of_one, (amounts, met.low, met.high), jnp.zeros((3, len(start))))


def _pull_of(sliced: Cut, forces: Forces, force: Array, chosen: np.ndarray) -> Pull:
    met: Any = sliced.piercings
    if not chosen.all():
        met, force = take((met, force), np.flatnonzero(chosen))
    (vertical, horizontal, moment), bases = _onto_slices(sliced.x, met, force), forces.bases
    across, up = sliced.direction[None] * bases.x - sliced.x[:1], bases.y - sliced.y[:1]
    moment += vertical * across - horizontal * up
    shear = vertical * bases.sin + horizontal * bases.cos
    return Pull(vertical, horizontal, moment, shear * bases.arm - moment * sliced.curvature[None])


def pulls_on(section: Section, sliced: Cut, forces: Forces, values: Values) -> dict[str, Pull]:
    """Those of the "active" elements and of the "passive" ones, if there are any."""
    if sliced.piercings is None:
        return {}
    force = held_by(section, sliced.piercings, values).force
    is_active = which(values.reinforcement, lambda table: action_of(table) == "active")
    groups = {"active": is_active, "passive": ~is_active}
    return {name: _pull_of(sliced, forces, force, own) for name, own in groups.items() if own.any()}


def punching(forces: Forces, pulls: dict[str, Pull]) -> Array | None:
    """Above 0 where some elements drive a slide more than all else does.

    That is a plate pressed into the ground, and with a force at a point, any small one fails.
    """
    if not pulls:
        return None
    driving = sum(total(positive(pull.turning)) for pull in pulls.values())
    return divide(driving, total(abs(forces.shear))) - 1
