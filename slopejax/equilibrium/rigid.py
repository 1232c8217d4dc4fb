"""Rigid soils, which a surface may touch but not enter."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax import status
from slopejax.equilibrium.strata import Layers
from slopejax.model.section import BOUNDARY_BAND, elevation
from slopejax.numerics import divide, select, total

_GRAZED = 2e-4  # of a surface's length


def beside(
    layers: Layers, middles: Any, shares: list[Array], code: Any
) -> tuple[list[Array], Array]:
    """Each base's shares of the soils that it may slide in; and the surface's status."""
    section, (x, y, direction) = layers.section, layers.slices
    band = BOUNDARY_BAND * section.size

    def rigid_part(of: list[Array]) -> Any:
        return sum(of[k] for k in section.rigid)

    # A base on a boundary takes the soil above; but along the underside of a wall, that below.
    under = layers.shares(middles, 3 * band)
    shares = select(rigid_part(under) < rigid_part(shares) - 1e-3, under, shares)
    rigid, length = rigid_part(shares), jnp.hypot(jnp.diff(x), jnp.diff(y))
    floor = elevation(section.base, direction * x)
    # A straight base may cut a corner off the floor that it follows.
    is_on_the_floor = (y - floor)[1:] + (y - floor)[:-1] < 4 * band
    entered = total(jnp.where(is_on_the_floor & (rigid < 0.95), 0.0, rigid * length))
    code = jnp.where(
        (code == status.OK) & (entered > _GRAZED * total(length)), status.ENTERS_RIGID, code
    )
    soft = jnp.maximum(1 - rigid, 0.05)
    return [
        0 * own if k in section.rigid else divide(own, soft) for k, own in enumerate(shares)
    ], code
