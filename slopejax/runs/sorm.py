"""The type "sorm": FORM, with its index corrected for curvature."""

from collections.abc import Iterator
from dataclasses import dataclass

from slopejax.analysis.form import second_order
from slopejax.errors import InputError
from slopejax.numerics import Number
from slopejax.pytree import take
from slopejax.runs import form
from slopejax.runs.shared.job import Job
from slopejax.study.results import Finding, warned

_MOST_TERMS = 5_000
_SMOOTH = 0.999  # the cosine between alpha and the normal of g, away from any kink


@dataclass(frozen=True)
class Uncorrected(Finding):
    beta_form: Number


def _corrected(found: form.LeastIndex) -> Iterator[Finding]:
    job, least, kernel = found.job, found.least, second_order.unoptimised_if(found.is_brief)
    curved, cosine = kernel(job.problem, take(least.modes, 0))
    if not cosine > _SMOOTH:
        yield warned(
            "The design point is on a kink or an edge of the limit state, which has no curvature "
            'there, so beta is FORM\'s; check it with type = "line_sampling"'
        )
    elif not curved.converged:
        yield Finding(
            status="SORM does not apply: the limit state is too curved; use line sampling"
        )
    yield form.index_of(curved.beta if cosine > _SMOOTH else least.beta, least.importance)
    yield Uncorrected(least.beta)


def findings(job: Job) -> Iterator[Finding]:
    if (terms := job.problem.random_space.dimension) > _MOST_TERMS:
        raise InputError(
            f'analysis.type = "sorm": the fields have {terms:,} KL terms, and the limit is '
            f'{_MOST_TERMS:,}; lower their energy, or use "line_sampling"'
        )
    return form.findings(job, _corrected)
