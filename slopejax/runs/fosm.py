"""The type "fosm", which is checked against FORM."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from slopejax import status
from slopejax.analysis.moments import least_moment_index
from slopejax.numerics import Number
from slopejax.runs.form import Index, index_of, search, whole_slope
from slopejax.runs.shared.at_means import reported
from slopejax.runs.shared.job import Job
from slopejax.study.results import Finding, warned

_OPTIMISTIC = 0.5  # how far above FORM's index FOSM's may be without a warning
_NO_EFFECT = "FOSM does not apply: no random input affects F at mean values; use FORM"


@dataclass(frozen=True)
class Scatter(Finding):
    beta_lognormal: Number
    fs_mean: Number
    fs_std: Number


def findings(job: Job) -> Iterator[Finding]:
    job, least, least_factor, is_brief, checks = search(job)
    has_point = least.solved.code == status.OK
    u = np.where(has_point, least.modes.u[0], np.nan).astype(least.beta.dtype)
    kernel = least_moment_index.unoptimised_if(is_brief)
    moments, solved, importance, of_factor = jax.device_get(kernel(job.problem, least_factor, u))
    yield from (*checks, surface := reported(job, solved))
    if surface.status != "ok" or not np.isfinite(beta := float(moments.beta)):
        yield Index.blank(_NO_EFFECT)
        return
    if not has_point:
        yield warned(
            "FOSM sees F only at mean values, and FORM found no design point to check it by; "
            'check it with type = "subset_simulation"'
        )
    elif not min(least.beta / 2, least.beta - 1) < beta < least.beta + _OPTIMISTIC:
        yield warned(
            f"FORM gives beta = {least.beta:.2f}. FOSM sees F only at mean values, and so "
            'misjudges what brings this slope to failure; use type = "form"'
        )
    if has_point:
        yield whole_slope(job, least)
    yield index_of(beta, importance)
    yield Scatter(moments.beta_lognormal, of_factor.mean, of_factor.std)
