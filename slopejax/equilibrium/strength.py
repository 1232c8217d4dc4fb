"""Mohr-Coulomb strength on each slice's base."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.slicer import Bases
from slopejax.keys import Affects, keys_of
from slopejax.model.model import Values
from slopejax.model.outline import layers_of
from slopejax.model.parts import Soil
from slopejax.numerics import Number, positive
from slopejax.probability.fields import read
from slopejax.probability.spatial import Grid
from slopejax.pytree import node


@node
class Strength:
    cohesion: Number
    tan_phi: Number


def peak_and_residual(soil: Values, x: Array, y: Array) -> tuple[Strength, Strength]:
    def at(value: Any, otherwise: Number) -> Number:
        return otherwise if value is None else read(value, x, y)

    cohesion, tan_phi = at(soil.cohesion, 0.0), at(soil.tan_phi, 0.0)
    if soil.cohesion_gradient is not None:
        gain = read(soil.cohesion_gradient, x, y) * positive(soil.cohesion_datum - y)
        cohesion += jnp.where(gain < -positive(cohesion), -positive(cohesion), gain)
    residual = Strength(at(soil.residual_cohesion, cohesion), at(soil.residual_tan_phi, tan_phi))
    return Strength(cohesion, tan_phi), residual


def keeps_cohesion_linear(soil: Values) -> bool:
    """Whether a concrete soil's strength is its `cohesion` plus what does not depend on that."""
    cohesive = {name for name, key in keys_of(Soil).items() if key.affects is Affects.COHESION}
    others = cohesive - {"cohesion", "cohesion_gradient", "cohesion_datum"}
    is_plain = all(getattr(soil, name) is None for name in others)
    gradient = soil.cohesion_gradient
    return is_plain and not isinstance(gradient, Grid) and (gradient or 0) >= 0


def softened(soil: Values, x: Array, y: Array, factor: Any = None) -> Strength:
    """Peak strength moved toward residual by `factor`, or else by the soil's own."""
    peak, residual = peak_and_residual(soil, x, y)
    if soil.residual_factor is None:
        return peak
    factor = read(soil.residual_factor, x, y) if factor is None else factor
    return Strength(
        peak.cohesion + factor * (residual.cohesion - peak.cohesion),
        peak.tan_phi + factor * (residual.tan_phi - peak.tan_phi),
    )


def strength_on(bases: Bases, values: Values, factors: Mapping[str, Array]) -> Strength:
    """A base that crosses layers takes each soil by its share of the length.

    `factors` holds the residual factors that this surface decides.
    """
    cohesion = tan_phi = jnp.zeros_like(bases.x)
    names = [layer.soil for layer in layers_of(values)]
    for name in dict.fromkeys(names):
        share = sum(part for soil, part in zip(names, bases.shares, strict=True) if soil == name)
        own = softened(values.soils[name], bases.x, bases.y, factors.get(name))
        cohesion, tan_phi = cohesion + share * own.cohesion, tan_phi + share * own.tan_phi
    return Strength(cohesion, tan_phi)
