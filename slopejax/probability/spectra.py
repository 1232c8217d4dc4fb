"""Correlated fields whose kernels or lengths differ.

Their KL modes are unlike, so correlating coefficients would give a weak correlation, and one that
changes from place to place. They are expanded in the same sines and cosines instead, of a period
longer than the section. A correlation between coefficients is then one between values, the same
everywhere, times the overlap of the two spectra. No stationary pair can be more correlated.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from slopejax.numerics import Number
from slopejax.probability.kernels import KERNELS


def period_for(members: Iterable[tuple[str, float]]) -> float:
    """In sides of the box, for kernels with their ratios. 0 where they are alike, and need none."""
    (kernel, ratio), *others = members = list(members)
    if all(name == kernel and math.isclose(own, ratio, rel_tol=0.02) for name, own in others):
        return 0.0
    least = 1 + max(KERNELS[name].reach / own for name, own in members)
    return 2 ** (math.ceil(2 * math.log2(least)) / 2)


def _frequencies(count: int, period: float) -> np.ndarray:
    return 2 * np.pi / period * ((np.arange(count) + 1) // 2)


def harmonic_shares(kernel: str, ratio: Number, count: int, period: float, xp: Any) -> Number:
    """Of the variance, in a constant and then in each cosine and sine."""
    return KERNELS[kernel].density(xp, _frequencies(count, period) / ratio) / (ratio * period)


def harmonics(
    kernel: str, ratio: Number, count: int, at: Number, period: float, xp: Any
) -> tuple[Number, Number]:
    """As `karhunen_loeve.modes`."""
    shares, order = harmonic_shares(kernel, ratio, count, period, xp), np.arange(count)
    phase = at[:, None] * _frequencies(count, period)[None]
    waves = xp.cos(phase - np.pi / 2 * ((order > 0) & (order % 2 == 0))[None])
    return waves * xp.sqrt(np.minimum(order + 1, 2) * shares + 1e-30)[None], shares


def overlap(first: Any, second: Any, xp: Any) -> Number:
    """The greatest correlation that two fields can have at a point: 1 if they are alike."""
    found, frequencies = 1.0, np.geomspace(1e-4, 1e4, 321)  # over the mean of two distances
    for one, other in zip(first._distances, second._distances, strict=True):
        apart = xp.sqrt(one / other)
        a = KERNELS[first.kernel].density(xp, frequencies * apart) * frequencies
        b = KERNELS[second.kernel].density(xp, frequencies / apart) * frequencies
        found *= xp.sum(xp.sqrt(a * b + 1e-30)) / xp.sqrt(xp.sum(a) * xp.sum(b))
    return found
