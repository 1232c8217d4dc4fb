"""One slope and one circle, with its slices by the plain NumPy reference."""

import numpy as np
import reference
from conftest import least

import slopejax as sj

GROUND = np.array([[-20.0, 0], [0, 0], [20, 10], [50, 10]])
CIRCLE = 5.0, 20.0, 25.0
SURFACE = sj.Surface(CIRCLE)
SLICES = reference.circle_slices(GROUND, CIRCLE, (-10, 5 + 525**0.5), 3000)
WEIGHT = 19 * SLICES.width * SLICES.height
TAN_PHI = np.tan(np.radians(28))


def slope(soil=None, **parts):
    soils = {"soil": soil or sj.Soil(19, 8, 28)} | parts.pop("soils", {})
    return sj.Model(sj.Geometry(GROUND, parts.pop("base", -12)), soils, **parts)


def factor(model, method="bishop", surface=SURFACE, **options):
    return float(least(model, method=method, surface=surface, **options))


def height(line):
    """Above each base of the reference."""
    return np.interp(SLICES.x, *np.transpose(line)) - SLICES.y


def mirrored(points):
    return np.asarray(points, float)[::-1] * [-1, 1]
