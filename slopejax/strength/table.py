"""An envelope that is given by its points."""

import jax.numpy as jnp
from jax import Array

from slopejax.model.model import Values
from slopejax.numerics import divide, interval_of
from slopejax.pytree import node
from slopejax.strength.lines import Line, Place


@node
class Table:
    points: Array

    @property
    def start(self) -> float:
        return -jnp.inf

    def tangent(self, stress: Array, least: Array, is_rough: bool) -> Line:
        stresses, strengths = self.points.T
        slopes = divide(jnp.diff(strengths), jnp.diff(stresses))
        k = interval_of(stress, stresses)
        return Line((strengths[:-1] - slopes * stresses[:-1])[k], slopes[k])


def envelope(soil: Values, place: Place) -> Table:
    return Table(jnp.asarray(soil.envelope))
