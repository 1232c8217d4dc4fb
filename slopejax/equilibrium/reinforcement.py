"""The forces of reinforcement on the slices."""

from typing import Any

import jax
import numpy as np
from jax import Array

from slopejax.equilibrium.capacity import held_by
from slopejax.extrema import maximum, minimum
from slopejax.forces.forces import Forces, Pull
from slopejax.model.model import Values
from slopejax.model.reinforcement import action_of
from slopejax.numerics import divide, matmul, positive, total
from slopejax.pytree import take
from slopejax.section.elements import which
from slopejax.section.section import Section
from slopejax.slices.piercing import Piercings
from slopejax.slices.profiles import sides
from slopejax.slices.slicer import Cut


def _onto_slices(x: Array, met: Piercings, force: Array) -> list[Array]:
    """On each: the vertical and horizontal forces, and their moment about the exit."""
    rate, (start, stop) = force * divide(1.0, met.high - met.low), sides(x)
    widths = positive(
        minimum(stop[None], met.high[:, None]) - maximum(start[None], met.low[:, None])
    )

    def summed(amounts: Array) -> Array:
        if x.ndim == 1:
            return matmul(amounts, widths)
        # A batch of samples shares each surface's widths.
        return jax.vmap(matmul, (2, 1), 1)(widths[..., 0].swapaxes(0, 1), amounts)

    return [summed(rate * own) for own in (met.vertical, met.horizontal, met.moment)]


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
