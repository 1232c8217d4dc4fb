"""Fitting each kernel to ln qt of one sounding, and the soil that follows from the best."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from slopejax.errors import InputError
from slopejax.model.parts import MEGAPASCAL
from slopejax.model.site_data import Sounding
from slopejax.probability.fitting import Fit, fit
from slopejax.probability.kernels import KERNELS

_FEWEST, _MOST = 20, 600  # readings; the work goes with the cube of their number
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


def fit_sounding(sounding: Sounding, asked: Asked) -> Fitted:
    depth, qt = np.asarray(sounding.depth), np.asarray(sounding.qt)
    start = depth[0] if asked.start is None else asked.start
    stop = depth[-1] if asked.stop is None else asked.stop
    is_within, warnings, notes = (depth >= start) & (depth <= stop), [], []
    if dropped := np.sum(is_within & (qt <= 0)):
        warnings.append(f"{dropped:,} readings of qt are 0 or less, and are left out")
    used = np.flatnonzero(is_within & (qt > 0))
    if len(np.unique(depth[used])) < _FEWEST:
        raise InputError(
            f"--from {start:g} --to {stop:g} holds {len(used)} readings, and a fit needs "
            f"{_FEWEST}; give depths that rise, within {depth[0]:g} to {depth[-1]:g} m"
        )
    if (stride := -(-len(used) // _MOST)) > 1:
        notes.append(f"one reading in {stride} of {len(used):,} is used")
    depth, qt = depth[used[::stride]], qt[used[::stride]]
    if np.ptp(np.log(qt) - np.polyval(np.polyfit(depth, np.log(qt), 1), depth)) < 1e-9:
        raise InputError(f"--from {start:g} --to {stop:g}: qt has no scatter there; check the file")
    fits = {kernel: fit(kernel, depth, np.log(qt)) for kernel in KERNELS}
    fitted = Fitted(depth, qt, fits, None, warnings, notes)
    fitted = fitted._replace(strength=_strength(fits[fitted.best], depth, asked))
    return fitted._replace(warnings=[*warnings, *_warnings(fitted)])
