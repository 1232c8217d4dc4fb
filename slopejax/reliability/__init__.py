"""Reliability methods on any JAX function g(u) of independent standard normals.

Failure is g < 0. Nothing here knows about slopes.
"""

from slopejax.reliability.first_order import form, fosm
from slopejax.reliability.lines import line_sampling
from slopejax.reliability.second_order import sorm
from slopejax.reliability.subset import subset_simulation

__all__ = ["form", "fosm", "line_sampling", "sorm", "subset_simulation"]
