"""The physical range of each number, by its key."""

import math
from typing import NamedTuple

from slopejax.numerics import Number


class Range(NamedTuple):
    low: Number
    high: Number
    open_low: bool = False

    def holds(self, value: Number) -> Number:
        return (value > self.low if self.open_low else value >= self.low) & (value <= self.high)

    def __str__(self) -> str:
        start = f"above {self.low:g}" if self.open_low else f"at least {self.low:g}"
        return start if self.high == math.inf else f"{start} and at most {self.high:g}"


ANY = Range(-math.inf, math.inf)
_POSITIVE = Range(0.0, math.inf, open_low=True)
_NOT_NEGATIVE = Range(0.0, math.inf)

RANGES = {
    "height": _POSITIVE,
    "angle": Range(0.0, 90.0, open_low=True),
    "run": _NOT_NEGATIVE,
    "depth": _NOT_NEGATIVE,
    "toe_width": _NOT_NEGATIVE,
    "crest_width": _POSITIVE,
    "unit_weight": _POSITIVE,
    "saturated_unit_weight": _POSITIVE,
    "cohesion": _NOT_NEGATIVE,
    "residual_cohesion": _NOT_NEGATIVE,
    "friction_angle": Range(0.0, 89.0),
    "residual_friction_angle": Range(0.0, 89.0),
    "tan_phi": Range(0.0, 57.0),
    "residual_tan_phi": Range(0.0, 57.0),
    "ru": Range(0.0, 1.0),
    "residual_factor": Range(0.0, 1.0),
    "pressure": _NOT_NEGATIVE,
    "force": _NOT_NEGATIVE,
    "kh": Range(0.0, 2.0),
    "kv": Range(-0.99, 2.0),
    "water_depth": _NOT_NEGATIVE,
    "rho": Range(-1.0, 1.0),
    "min_depth": _NOT_NEGATIVE,
    "cov": _POSITIVE,
    "std": _POSITIVE,
    "autocorrelation_distance": _POSITIVE,
    "scale_of_fluctuation": _POSITIVE,
}


def key_of(path: str) -> str:
    """The config key that a path's number belongs to, past list indices and `mean`."""
    return next(key for key in path.split(".")[::-1] if not key.isdecimal() and key != "mean")


def is_a_position(path: str) -> bool:
    """Whether a number places something, such as a level or a load, that a slide can miss."""
    return key_of(path) in (
        "base",
        "bottom",
        "table",
        "depth",
        "water_depth",
        "x",
        "cohesion_datum",
    )


def range_of(path: str) -> Range | None:
    return RANGES.get(key_of(path))
