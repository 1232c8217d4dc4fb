"""What every type of analysis says of a model's observations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slopejax.model.expansions import field_box
from slopejax.numerics import Number
from slopejax.probability.spatial import Nodal
from slopejax.pytree import take
from slopejax.runs.shared.fields import on_the_section
from slopejax.runs.shared.job import Job
from slopejax.study.problem import reshapes
from slopejax.study.results import Finding
from slopejax.uncertainty.evidence import evidence_warnings
from slopejax.uncertainty.values import local_means


@dataclass(frozen=True)
class Used:
    of: str
    readings: int
    averages: int
    mean: Number


@dataclass(frozen=True)
class Conditioned(Finding):
    observations: list[Used]
    conditioned: dict[str, dict[str, Number]] | None  # the mean and std of each plain variable


def _maps(job: Job, fields: dict[str, Any]) -> dict[str, np.ndarray]:
    model = job.problem.model
    means = local_means(model, job.problem.origin)
    box = np.asarray(field_box(means, random_shape=reshapes(model)), float)
    arrays = {"conditioned_paths": np.array(list(fields)), "conditioned_box": box + job.origin}
    for k, (path, spread) in enumerate(fields.items()):
        for name in ("mean", "std"):
            values = getattr(spread, name).values
            arrays[f"conditioned_{name}_{k}"] = on_the_section(job, path, values, box)
    return arrays


def findings(job: Job) -> Iterator[Finding]:
    if (posterior := job.problem.posterior) is None:
        return
    model, used = job.study.model, []
    for k, observation in enumerate(model.observations):
        own = take(posterior.evidence, k)
        used.append(Used(observation.of, int(own.used), int(own.averages), own.mean))
    warnings = list(evidence_warnings(model, posterior, job.origin[1]))
    if not posterior.is_settled:  # as the status will say
        yield Conditioned(used, None, warnings=warnings)
        return
    fields = {p: own for p, own in posterior.spreads.items() if isinstance(own.mean, Nodal)}
    plain = {
        path: {"mean": float(own.mean), "std": float(own.std)}
        for path, own in posterior.spreads.items()
        if path not in fields
    }
    yield Conditioned(used, plain, warnings=warnings, arrays=_maps(job, fields) if fields else {})
