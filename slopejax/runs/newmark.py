"""The type "newmark": the yield acceleration, and the displacement that follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from slopejax.analysis.earthquake import displacements, gravity_in, record_of
from slopejax.model.model import Model
from slopejax.numerics import Number, float_type
from slopejax.runs import yield_acceleration
from slopejax.runs.shared.job import Job
from slopejax.runs.yield_acceleration import Spread, spread_of
from slopejax.runtime.devices import batches
from slopejax.study.results import Finding

_KNOTS, _AT_ONCE = 1024, 16


@dataclass(frozen=True)
class Slid(Finding):
    displacement: Number | None
    reversed_displacement: Number | None  # with the record's sign changed
    displacement_distribution: Spread | None = None


def _exactly(model: Model, accelerations: np.ndarray, sign: float = 1.0) -> np.ndarray:
    steps, record = record_of(model)
    slid = [
        np.asarray(displacements((steps, sign * record), own, gravity_in(model)))[:real]
        for own, real in batches(accelerations.astype(float_type()), _AT_ONCE)
    ]
    return np.concatenate(slid)


def _of_samples(model: Model, each: np.ndarray) -> np.ndarray:
    """It is a smooth function of the yield acceleration alone, so many samples share a table."""
    slid, peak = np.where(each == 0, np.inf, 0 * each), record_of(model)[1].max()
    if not len(moving := each[(each > 0) & (each < peak)].astype(float)):
        return slid
    knots = np.unique(moving)
    if len(knots) > _KNOTS:  # as close toward either end as the samples are
        ends = np.log(knots[[0, -1]] / (peak - knots[[0, -1]]))
        knots = peak / (1 + np.exp(-np.linspace(ends[0], ends[1], _KNOTS)))
    slid[(each > 0) & (each < peak)] = np.interp(moving, knots, _exactly(model, knots))
    return slid


def _slid(model: Model, least: Number | None, each: np.ndarray | None) -> Iterator[Finding]:
    if least is None:
        yield Slid.blank()
        return
    forward, backward = (_exactly(model, np.array([least]), sign)[0] for sign in (1.0, -1.0))
    warnings = []
    if backward > 1.2 * forward + 1e-3:
        warnings.append(
            f"With the record's sign reversed the displacement is {backward:.3g}, against "
            f"{forward:.3g}. Unless its direction is known, use the larger"
        )
    arrays = {} if each is None else {"displacement": _of_samples(model, each)}
    spread = spread_of(arrays["displacement"]) if arrays else None
    yield Slid(forward, backward, spread, warnings=warnings, arrays=arrays)


def findings(job: Job) -> Iterator[Finding]:
    return yield_acceleration.findings(job, partial(_slid, job.study.model))
