"""The force that each reinforcing element can give, and those forces on the slices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium import grip
from slopejax.equilibrium.forces import Forces, Pull
from slopejax.equilibrium.piercing import Piercings
from slopejax.equilibrium.profiles import sides
from slopejax.equilibrium.slicer import Cut
from slopejax.extrema import clip, maximum, minimum
from slopejax.model.elements import column, which
from slopejax.model.model import Values
from slopejax.model.reinforcement import action_of
from slopejax.model.section import Section
from slopejax.numerics import divide, folded, matmul, positive, total
from slopejax.pytree import take

LIMITS = "none", "tensile", "pullout", "head", "shear", "soil"
_UNLIMITED = 1e20


class Held(NamedTuple):
    """By each element."""

    force: Array  # for each unit length of slope, before a passive one is divided by F
    governs: Array  # its number in `LIMITS`


class _Columns:
    """The elements' values, shaped to broadcast with their piercings."""

    def __init__(self, tables: Any, in_batch: bool) -> None:
        self.tables, self.in_batch = tables, in_batch

    def shaped(self, part: Any) -> Any:
        return part.reshape(len(part), 1, -1) if self.in_batch else part

    def value(self, name: str, default: float = 0.0) -> Array:
        return self.shaped(column(self.tables, name, default, jnp))

    def along(self, name: str, default: float = 0.0) -> Array:
        """As `value`, to broadcast with the soil along them."""
        own = self.value(name, default)
        return (own[:, 0] if self.in_batch else own)[None]

    def have(self, *names: str) -> np.ndarray:
        def has(table: Any) -> bool:
            return any(getattr(table, name) is not None for name in names)

        return self.shaped(which(self.tables, has))


def _from_the_soil(
    section: Section, values: Values, given: _Columns, share: Array
) -> tuple[Array, Array]:
    """What a unit length of each holds: from its head to a share of its length, and in all."""
    along, rates = grip.soil_along(section, values, in_batch=given.in_batch), 0.0
    if given.have("interaction").any():
        rates += 2 * given.along("interaction") * along.friction
    if given.have("diameter").any():
        sizes = given.along("diameter"), given.along("spacing", 1.0)
        rates += (sizes[0] > 0) * grip.pressure_on_piles(along, *sizes)
    return grip.summed_to(rates, share)


def _limits(
    section: Section, values: Values, given: _Columns, distance: Array, length: Array
) -> dict[str, Array]:
    """On the force in one element, by name: those that any element has."""
    limits, to_head, to_tip = {}, 0.0, 0.0
    if given.have("bond_strength").any():
        bonded = minimum(given.value("bond_length", _UNLIMITED), length)
        beyond, bond = clip(length - distance, 0.0, bonded), given.value("bond_strength")
        to_head, to_tip = bond * (bonded - beyond), bond * beyond
    if given.have("interaction", "diameter").any():
        before, whole = _from_the_soil(section, values, given, distance / length)
        to_head += length * positive(before)
        to_tip += length * positive(whole - before)
    if given.have("tensile_capacity").any():
        limits["tensile"] = given.value("tensile_capacity", _UNLIMITED)
    if (has_bond := given.have("bond_strength", "interaction")).any():
        limits["pullout"] = jnp.where(has_bond, to_tip, _UNLIMITED)
    if given.have("head_capacity").any():
        limits["head"] = given.value("head_capacity", _UNLIMITED) + to_head
    if given.have("shear_capacity").any():
        limits["shear"] = given.value("shear_capacity", _UNLIMITED)
    if (has_diameter := given.have("diameter")).any():
        limits["soil"] = jnp.where(has_diameter, to_head, _UNLIMITED)
    return limits


def held_by(section: Section, met: Piercings, values: Values) -> Held:
    elements: Any = section.elements
    given = _Columns(values.reinforcement, met.distance.ndim > 1)
    length = given.shaped(elements.lengths)
    crosses = met.distance < length
    limits = _limits(section, values, given, jnp.where(crosses, met.distance, 0.0), length)
    force, governs = _UNLIMITED, 0
    for name, limit in limits.items():
        force, governs = (
            minimum(force, limit),
            jnp.where(limit < force, LIMITS.index(name), governs),
        )
    return Held(jnp.where(crosses, force, 0.0) / given.value("spacing", 1.0), governs * crosses)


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
