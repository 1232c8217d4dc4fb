"""The type "investigation": line sampling, and then the places where a sounding would help most."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slopejax.analysis.boreholes import failure_directions, measurable, variance_removed
from slopejax.errors import InputError
from slopejax.model.model import Model
from slopejax.model.outline import bounding_box
from slopejax.model.paths import variables
from slopejax.numerics import Number, float_type
from slopejax.probability.distributions import Distribution, mean_of, std_of
from slopejax.runs import line_sampling
from slopejax.runs.line_sampling import Followed
from slopejax.runs.shared.job import Job
from slopejax.sampling.evaluator import Evaluator
from slopejax.study.results import Finding, warned

_DIRECTIONS = 256
_OVER_THE_SECTION, _OVER_THE_SLIDES = 21, 41  # places


@dataclass(frozen=True)
class Borehole:
    x: float
    variance_removed: Number


@dataclass(frozen=True)
class Ranked(Finding):
    boreholes: list[Borehole] | None
    measured: list[str] | None


def _shared_cov(model: Model, path: str) -> float:
    """The next sounding's cone factor is as uncertain as those of the ones so far."""
    factors: Any = [own.cone_factor for own in model.observations if own.of == path and own.cpt]
    covs = [std_of(own) / mean_of(own) if isinstance(own, Distribution) else 0 for own in factors]
    return float(np.mean(covs or 0))


def _places(model: Model, slides: np.ndarray) -> np.ndarray:
    """Over the whole section, and closer where it slides."""
    (first, _), (last, _) = np.asarray(bounding_box(model))
    whole = np.linspace(first, last, _OVER_THE_SECTION)
    left, right = np.clip([np.nanmin(slides[..., 0]), np.nanmax(slides[..., 0])], first, last)
    near, step = np.linspace(left, right, _OVER_THE_SLIDES, retstep=True)
    return np.union1d(near, whole[(whole < left - step / 2) | (whole > right + step / 2)])


def _directions(job: Job, evaluator: Evaluator, followed: Followed) -> np.ndarray:
    """At crossings into failure, each drawn as often as its line adds to Pf."""
    modes, masses = followed.state["mode"], followed.state["mass"].astype(float)
    shares = np.cumsum(masses / np.bincount(modes)[modes])
    numbers = np.searchsorted(shares, shares[-1] * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS)
    trials = followed.state["trial"][numbers] if job.problem.searches else None
    points = line_sampling.crossings(job, followed, numbers).astype(float_type())
    return np.asarray(failure_directions(evaluator.problem, trials, points))


def _ranked(job: Job, evaluator: Evaluator, followed: Followed) -> Iterator[Finding]:
    model, paths = job.study.model, measurable(job.study.model)
    if followed.slides is None or not (directions := _directions(job, evaluator, followed)).any():
        yield Ranked.blank("no ranking: no line passes from safety into failure")
        return
    job.monitor.stage("Ranking places for a sounding")
    places = _places(model, followed.slides)
    local = np.resize(places - job.origin[0], _OVER_THE_SECTION + _OVER_THE_SLIDES)
    shared = {path: np.asarray(_shared_cov(model, path), float_type()) for path in paths}
    shares = variance_removed(evaluator.problem, directions, local.astype(float_type()), shared)
    if not np.isfinite(shares := np.asarray(shares)[: len(places)]).all():
        yield Ranked.blank("no ranking: it is lost in rounding; use --precision 64")
        return
    yield Ranked(
        [Borehole(places[k], shares[k]) for k in np.argsort(-shares, kind="stable")], paths
    )
    if not any(variables(model)[path].field for path in paths):
        yield warned(
            "No strength is a field, so one sounding anywhere in a soil is taken to settle all of "
            "it; give the soil a field to tell places apart"
        )


def findings(job: Job) -> Iterator[Finding]:
    if not measurable(job.study.model):
        raise InputError(
            'analysis.type = "investigation": no soil has a random cohesion or friction for a '
            "sounding to measure; give one a distribution with a field"
        )
    return line_sampling.findings(job, _ranked, (Ranked,))
