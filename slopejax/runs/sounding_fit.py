"""Fitting each kernel to ln qt of one sounding, and the soil that follows from the best."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from slopejax.errors import InputError
from slopejax.model.parts import MEGAPASCAL
from slopejax.model.site_data import Sounding
from slopejax.probability.fitting import Fit, expected_scatter, fit
from slopejax.probability.kernels import KERNELS

_FEWEST, _MOST = 20, 600  # readings; the work goes with the cube of their number
_STRIDES = 1, 2, 3, 4, 6, 8, 12, 16, 24
# Ratios between a fit's scatter and the readings' own: one that is wrong, and one that will do.
_FAR, _NEAR = 1.25, 1.1
_MIXED = 0.45  # a COV above this is seldom of one soil
_SAND = 3.0  # MPa


class Asked(NamedTuple):
    start: float | None  # depths, in m
    stop: float | None
    cone_factor: float
    unit_weight: float


class Strength(NamedTuple):
    """Undrained, in kPa."""

    mean: float  # at `depth`
    gradient: float
    depth: float
    cov: float


class Fitted(NamedTuple):
    depth: np.ndarray  # of the readings that were used
    qt: np.ndarray
    fits: dict[str, Fit]
    strength: Strength | None  # by the best
    warnings: list[str]
    notes: list[str]

    @property
    def best(self) -> str:
        return max(self.fits, key=lambda kernel: self.fits[kernel].log_likelihood)


def cov_of(log_std: Any) -> Any:
    return np.sqrt(np.expm1(np.minimum(np.square(log_std), 50)))


def median_at(own: Fit, depth: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The trend of qt, from a fit at the depths `fitted`."""
    return np.exp(own.middle + own.gradient * (depth - fitted.mean()))


def _strength(own: Fit, depth: np.ndarray, asked: Asked) -> Strength | None:
    """qt less the total stress keeps the spread of qt, so its COV is the larger."""
    qt = MEGAPASCAL["SI"] * median_at(own, depth, depth) * np.exp(own.std**2 / 2)
    net = qt - asked.unit_weight * depth
    gradient, mean = np.polyfit(depth - depth[0], net / asked.cone_factor, 1)
    if net.min() <= 0:
        return None
    if min(mean, mean + gradient * np.ptp(depth)) <= 0:  # too curved for a straight line
        gradient, mean = 0.0, net.mean() / asked.cone_factor
    return Strength(mean, gradient, depth[0], float(cov_of(own.std) * np.mean(qt / net)))


def _warnings(fitted: Fitted) -> Iterator[str]:
    own, length = fitted.fits[fitted.best], np.ptp(fitted.depth)
    if own.scale_interval[0] == 0:
        yield "The data do not bound the scale from below: they may be noise alone"
    if own.scale_interval[1] > length / 5:
        yield (
            f"{length:.3g} m of sounding is short beside the scale, so that and the COV tend to be "
            "too low; fit a longer stretch if the soil has one"
        )
    if (cov := cov_of(own.std)) > _MIXED:
        yield f"A COV of {cov:.2f} suggests several soils; fit each alone, with --from and --to"
    if (usual := np.median(fitted.qt)) > _SAND:
        yield f"A qt of {usual:.2g} MPa suggests sand, which has no undrained strength to speak of"
    if fitted.strength is None:
        yield "qt falls below the total stress, so no strength follows; check --unit-weight"
    elif (su := fitted.strength).gradient < 0:
        yield (
            f"The strength falls with depth, to 0 at {su.depth - su.mean / su.gradient:.3g} m; "
            "if the soil goes on below the fit, leave the trend out and lower the mean"
        )


def _scatter(depth: np.ndarray, qt: np.ndarray) -> float:
    """Of ln qt about its straight line."""
    return float(np.std(np.log(qt) - np.polyval(np.polyfit(depth, np.log(qt), 1), depth)))


def _at_a_sound_spacing(depth: np.ndarray, qt: np.ndarray) -> Fitted:
    """Readings that were smoothed, or lie closer than a cone can resolve, draw the likelihood to
    that smoothness and away from the soil's spread. So space them out until a fit has
    their scatter.
    """
    least, tried = -(-len(depth) // _MOST), {}
    for stride in (least * k for k in _STRIDES if k == 1 or len(depth) // (least * k) >= _FEWEST):
        at, readings = depth[::stride], qt[::stride]
        fits = {kernel: fit(kernel, at, np.log(readings)) for kernel in KERNELS}
        notes = [f"one reading in {stride} of {len(depth):,} is used"] * (stride > 1)
        notes += ["closer ones are too smooth to show the soil's spread"] * (stride > least)
        fitted = Fitted(at, readings, fits, None, [], ["; ".join(notes)] if notes else [])
        ratio = expected_scatter(fitted.best, at, fits[fitted.best]) / _scatter(depth, qt)
        tried[misfit := max(ratio, 1 / ratio)] = fitted
        if misfit < (_FAR if stride == least else _NEAR):
            break
    return tried[min(tried)]


def fit_sounding(sounding: Sounding, asked: Asked) -> Fitted:
    depth, qt = np.asarray(sounding.depth), np.asarray(sounding.qt)
    start = depth[0] if asked.start is None else asked.start
    stop = depth[-1] if asked.stop is None else asked.stop
    is_within, warnings = (depth >= start) & (depth <= stop), []
    if dropped := np.sum(is_within & (qt <= 0)):
        warnings.append(f"{dropped:,} readings of qt are 0 or less, and are left out")
    used = np.flatnonzero(is_within & (qt > 0))
    if len(np.unique(depth[used])) < _FEWEST:
        raise InputError(
            f"--from {start:g} --to {stop:g} holds {len(used)} readings, and a fit needs "
            f"{_FEWEST}; give depths that rise, within {depth[0]:g} to {depth[-1]:g} m"
        )
    if _scatter(depth[used], qt[used]) < 1e-9:
        raise InputError(f"--from {start:g} --to {stop:g}: qt has no scatter there; check the file")
    # Matrices this small gain nothing from threads, which stall each other on a busy machine.
    with threadpool_limits(1):
        fitted = _at_a_sound_spacing(depth[used], qt[used])
    fitted = fitted._replace(warnings=warnings + fitted.warnings)
    fitted = fitted._replace(strength=_strength(fitted.fits[fitted.best], fitted.depth, asked))
    return fitted._replace(warnings=[*fitted.warnings, *_warnings(fitted)])
