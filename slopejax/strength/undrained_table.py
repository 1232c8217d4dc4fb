"""Undrained strength from a table against the vertical effective stress."""

import jax.numpy as jnp

from slopejax.extrema import clip
from slopejax.model.model import Values
from slopejax.section.section import interpolate
from slopejax.strength.lines import Line, Place


def envelope(soil: Values, place: Place) -> Line:
    stresses, strengths = jnp.asarray(soil.strength_table).T
    stress = clip(place.overburden, stresses[0], stresses[-1])
    return Line(interpolate(stress, stresses, strengths), 0.0)
