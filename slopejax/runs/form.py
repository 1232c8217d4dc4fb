"""The type "form"; and the search for the least index, which FOSM and SORM begin with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from math import erfc, sqrt
from typing import NamedTuple

import jax
import numpy as np

from slopejax.analysis.design_points import MATTERS
from slopejax.analysis.form import (
    Least,
    index_gradient,
    least_index,
    model_gradient,
    precompile_form,
    sensitivities_of,
)
from slopejax.errors import Grave
from slopejax.model.paths import variables
from slopejax.numerics import Number, float_type
from slopejax.pytree import take
from slopejax.reliability.system import series_probability
from slopejax.runs.at_means import least_at_means, reported
from slopejax.runs.departures import departures
from slopejax.runs.job import Job
from slopejax.runs.warnings import against_clipping
from slopejax.study.problem import is_small
from slopejax.study.results import Finding, warned
from slopejax.study.surfaces import SlipSurface, in_place

_ONE_OF_MANY = Grave(
    "Soil varies in space, so many surfaces can fail: the Pf of one surface understates the "
    'slope\'s. Use type = "line_sampling" or "monte_carlo" for that'
)


@dataclass(frozen=True)
class OnSurface:
    factor_of_safety: Number
    surface: SlipSurface


@dataclass(frozen=True)
class LeastFactor(Finding):
    least_factor_of_safety: OnSurface


@dataclass(frozen=True)
class Index(Finding):
    beta: Number | None
    pf: float | None
    importance: dict[str, Number] | None


@dataclass(frozen=True)
class AtDesignPoint(Finding):
    design_point: dict[str, Number] | None
    sensitivities: dict[str, Number] | None


@dataclass(frozen=True)
class Mode:
    beta: Number
    pf: float
    surface: SlipSurface


@dataclass(frozen=True)
class System(Finding):
    modes: list[Mode]
    system_pf: float


class LeastIndex(NamedTuple):
    job: Job  # which keeps to one surface, if the study asks for that
    least: Least
    least_factor: Number  # 1 on a given surface
    is_brief: bool  # its kernels would not repay optimising
    findings: list[Finding]


def _probability(beta: Number) -> float:
    return erfc(float(beta) / sqrt(2)) / 2


def index_of(job: Job, beta: Number, importance: dict[str, Number]) -> Index:
    warnings = [_ONE_OF_MANY] if job.problem.random_space.fields else []
    return Index(beta, _probability(beta), importance, warnings=warnings)


def _is_brief(job: Job) -> bool:
    # A design has compiled the optimised kernel already.
    is_new = job.study.analysis.type != "design"
    return is_new and is_small(job.problem) and not job.problem.random_space.fields


def search(job: Job) -> LeastIndex:
    job.monitor.stage("Searching for the least reliability index")
    factor: Number = np.ones((), float_type())
    checks = list[Finding]()
    if job.problem.searches:
        weakest, found, checks = least_at_means(job)
        job, factor = job.as_surface_asks(found), weakest.factor
        checks.append(LeastFactor(OnSurface(factor, in_place(weakest.surface, job.origin))))
    is_brief = _is_brief(job)
    least = jax.device_get(least_index.unoptimised_if(is_brief)(job.problem))
    return LeastIndex(job, least, factor, is_brief, checks)


def _other_modes(job: Job, least: Least) -> Iterator[Finding]:
    modes, least_chance = least.modes, MATTERS * _probability(least.beta)
    matter = [k for k, beta in enumerate(modes.beta) if _probability(beta) > least_chance]
    kept = [k for k in matter if modes.converged[k]]
    if stalled := [modes.beta[k] for k in matter if k not in kept]:
        yield warned(
            Grave(
                "FORM did not converge on another failure mode, whose beta is at most "
                f'{stalled[0]:.2f}; check beta with type = "line_sampling"'
            )
        )
    if len(kept) < 2:
        return
    outlines = in_place(least.outlines, job.origin)
    system = series_probability(modes.beta[kept].astype(float), modes.alpha[kept].astype(float))
    listed = [Mode(modes.beta[k], _probability(modes.beta[k]), take(outlines, k)) for k in kept]
    yield System(listed, system)
    yield warned(
        Grave(
            f"{len(kept)} distinct failure modes matter. beta and pf are for the first; "
            f"the probability that any fails, system_pf, is {system:.3g}"
        )
    )


def sensitivities_at(job: Job, least: Least) -> dict[str, Number]:
    gradient = model_gradient(job.study.model, job.problem, index_gradient(job.problem, least))
    return sensitivities_of(jax.device_get(gradient))


def _design_point(job: Job, least: Least) -> Iterator[Finding]:
    slopes = sensitivities_at(job, least)
    yield AtDesignPoint(least.design_point, slopes)
    yield departures(job, least.modes.beta[0] * least.modes.alpha[0])
    if any(np.isnan(slope).any() for slope in slopes.values()):
        yield warned(
            "The sensitivities cannot be trusted, and are left out: F does not level off around "
            "the critical surface, as happens where a method's solutions end. Take differences of "
            "beta, or use another method"
        )
    if np.isnan(least.solved.factor):
        yield warned(
            "The surface that fails at the design point does not fit the section at mean values, "
            "so it has no factor_of_safety, and is drawn only roughly"
        )
    for path, own in compress(variables(job.study.model).items(), least.clipped):
        yield warned(
            f"At the design point {path} would pass outside its physical range, and is held at the "
            f"limit, so Pf is rough; {against_clipping(own)}"
        )


def _first_order(found: LeastIndex) -> Iterator[Finding]:
    yield index_of(found.job, found.least.beta, found.least.importance)


def findings(
    job: Job, index: Callable[[LeastIndex], Iterator[Finding]] = _first_order
) -> Iterator[Finding]:
    if job.study.analysis.surface != "mean_critical":  # whose problem is yet to be posed
        precompile_form(job.problem, _is_brief(job))
    found = search(job)
    yield from found.findings
    yield (surface := reported(job, found.least.solved))
    if surface.status != "ok":
        yield from (Index.blank(), AtDesignPoint.blank())
        return
    yield from _design_point(found.job, found.least)
    yield from _other_modes(job, found.least)
    yield from index(found)
