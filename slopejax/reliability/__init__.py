"""Reliability methods on any JAX function g(u) of independent standard normals.

Failure is g < 0. Nothing here knows about slopes.
"""

from slopejax.reliability.first_order import form, fosm
from slopejax.reliability.samplers import line_sampling, subset_simulation
from slopejax.reliability.second_order import sorm

__all__ = ["form", "fosm", "line_sampling", "sorm", "subset_simulation"]
