"""Maximum likelihood for values along a line: a straight trend, a stationary field and a nugget.

The trend and the variance have closed forms, and one eigendecomposition at a scale of fluctuation
serves every nugget. Intervals are the extent of the region within 1.92 of the best log-likelihood.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from slopejax.probability.kernels import KERNELS, correlation_at

_DROP = 1.92  # half the 95% point of chi-squared with one degree of freedom
_NUGGETS = np.geomspace(1e-8, 1e3, 881)  # over the field's variance
_FIRST_SCALES, _SCALES_WITHIN = 13, 7

Interval = tuple[float, float]


class Fit(NamedTuple):
    """An interval of the scale that reaches 0 or infinity is one that the data do not close."""

    log_likelihood: float
    scale_of_fluctuation: float
    scale_interval: Interval
    std: float  # of the field
    std_interval: Interval
    nugget_std: float
    middle: float  # the trend's value at the mean position
    middle_interval: Interval
    gradient: float
    gradient_interval: Interval


class _Profile(NamedTuple):
    """At one scale, for each of the nuggets."""

    log_likelihood: np.ndarray
    variance: np.ndarray
    trend: np.ndarray  # [nuggets, 2]
    trend_variance: np.ndarray  # likewise


def correlation(kernel: str, lags: np.ndarray, scale: float) -> np.ndarray:
    return correlation_at(kernel, lags * KERNELS[kernel].fluctuation_ratio / scale, np)


def expected_scatter(kernel: str, at: np.ndarray, found: Fit) -> float:
    """The root mean square, about their own straight line, that a fit gives values at `at`."""
    field = found.std**2 * correlation(
        kernel, abs(at[:, None] - at[None]), found.scale_of_fluctuation
    )
    covariance = field + found.nugget_std**2 * np.eye(len(at))
    line = np.linalg.qr(np.column_stack([np.ones(len(at)), at - at.mean()]))[0]
    return np.sqrt((np.trace(covariance) - np.trace(line.T @ covariance @ line)) / len(at))


def _profile(kernel: str, at: np.ndarray, values: np.ndarray, scale: float) -> _Profile:
    matrix = correlation(kernel, abs(at[:, None] - at[None]), scale)
    shares, vectors = np.linalg.eigh(np.where(matrix < 1e-30, 0.0, matrix))
    columns = vectors.T @ np.column_stack(
        [np.ones(len(at)), at - at.mean(), values - values.mean()]
    )
    spreads = np.maximum(shares, 0)[None] + _NUGGETS[:, None]
    products = np.tensordot(1 / spreads, columns[:, :, None] * columns[:, None], 1)
    inverse = np.linalg.inv(products[:, :2, :2])
    trend = np.einsum("nij,nj->ni", inverse, products[:, :2, 2])
    variance = ((columns[:, 2] - trend @ columns[:, :2].T) ** 2 / spreads).mean(axis=1)
    best = -(len(at) * (np.log(2 * np.pi * variance) + 1) + np.log(spreads).sum(axis=1)) / 2
    errors = variance[:, None] * np.diagonal(inverse, axis1=1, axis2=2)
    return _Profile(best, variance, trend + np.array([values.mean(), 0.0]), errors)


def _intervals(profiles: list[_Profile], least: float, count: int) -> list[Interval]:
    """Of the field's spread and the trend's two numbers, where the likelihood reaches `least`."""
    from scipy.special import lambertw

    every = _Profile(*map(np.concatenate, zip(*profiles, strict=True)))
    own = _Profile(*(part[every.log_likelihood > least] for part in every))
    room = 2 * (own.log_likelihood - least) / count
    # At r times the best variance, the log-likelihood falls by count (log r + 1 / r - 1) / 2.
    low, high = (np.sqrt(-own.variance / lambertw(-np.exp(-1 - room), k).real) for k in (-1, 0))
    reach = np.sqrt(own.trend_variance * count * np.expm1(room)[:, None])
    ends = zip((own.trend - reach).min(axis=0), (own.trend + reach).max(axis=0), strict=True)
    return [(np.nanmin(low), np.nanmax(high)), *ends]


def fit(kernel: str, at: np.ndarray, values: np.ndarray) -> Fit:
    """`at` rises. Scales from half its spacing to ten times its length are tried."""
    from scipy.optimize import brentq, minimize_scalar

    profile = cache(lambda log_scale: _profile(kernel, at, values, np.exp(log_scale)))

    def height(log_scale: float) -> float:
        return profile(log_scale).log_likelihood.max()

    length = at[-1] - at[0]
    tried = np.linspace(np.log(length / len(at) / 2), np.log(10 * length), _FIRST_SCALES).tolist()
    k = int(np.argmax([*map(height, tried)]))
    around = tried[max(k - 1, 0)], tried[min(k + 1, len(tried) - 1)]
    found = minimize_scalar(lambda s: -height(s), bounds=around, options={"xatol": 2e-3}).x
    best = max(found, tried[k], key=height)
    least, tried = height(best) - _DROP, sorted({*tried, best})
    inside = [k for k, own in enumerate(tried) if height(own) > least]

    def end(k: int, beyond: int) -> float:
        if not 0 <= beyond < len(tried):
            return np.inf * (beyond - k)
        return brentq(lambda s: height(s) - least, tried[k], tried[beyond], xtol=5e-3)

    low, high = end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)
    even = np.linspace(max(low, tried[0]), min(high, tried[-1]), _SCALES_WITHIN + 2)[1:-1]
    within = [*even.tolist(), best, *(tried[k] for k in inside)]
    std, middle, gradient = _intervals([*map(profile, within)], least, len(at))
    own, k = profile(best), int(profile(best).log_likelihood.argmax())
    return Fit(
        height(best), np.exp(best), (np.exp(low), np.exp(high)),
        np.sqrt(own.variance[k]), std, np.sqrt(own.variance[k] * _NUGGETS[k]),
        own.trend[k, 0], middle, own.trend[k, 1], gradient,
    )  # fmt: skip
