"""What the failed samples of a sampling run look like."""

from collections import Counter
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.analysis.cautions import limits_reached
from slopejax.analysis.compiling import UNOPTIMISED, Kernel
from slopejax.analysis.evaluator import Evaluator
from slopejax.analysis.findings import Findings
from slopejax.analysis.problem import Problem, Slope
from slopejax.analysis.results import in_place, outline_of
from slopejax.analysis.sweeping import Catalogue
from slopejax.model.paths import variables
from slopejax.model.uncertainty import normals_by_path, outside_range, realise
from slopejax.numerics import float_type
from slopejax.probability import fields
from slopejax.pytree import take

SHOWN = 128


@partial(Kernel, options=UNOPTIMISED)
def _slides(problem: Problem, trials: Array | None, u: Array) -> tuple:
    """The slides of some samples, their ends, what was clipped, and the fields of the first."""
    slope = Slope(problem)

    def slide(trial: Array | None, point: Array) -> tuple:
        site = (
            slope.site_for(realise(slope.joint, point, clip=True)) if slope.recuts else slope.site
        )
        slip = slope.place(trial, site).slip
        return outline_of(site.section, slip), jnp.stack([slip.exit, slip.entry])

    normals, found = normals_by_path(slope.joint, u[:1].T), variables(problem.model)
    first = {
        path: (
            fields.pointwise(found[path])(fields.on_nodes(basis, normals[path])).reshape(
                basis.nodes
            ),
            basis.box,
        )
        for path, basis in slope.joint.bases.items()
    }
    return *jax.vmap(slide)(trials, u), outside_range(slope.joint, u.T), first


def slides_ahead(problem: Problem, catalogue: Catalogue) -> None:
    assert problem.space is not None
    u = np.zeros((SHOWN, problem.space.dimension), float_type())
    _slides.ahead(problem, catalogue.vectors[np.zeros(SHOWN, int)], u)


def record_slides(
    findings: Findings, evaluator: Evaluator, winners: np.ndarray, u: Any
) -> np.ndarray:
    """Keep where failed samples slide, and warn if many of them lie against a limit.

    Gives the number of them in which each variable was clipped.
    """
    if not (count := len(winners)):
        return np.zeros(len(variables(findings.study.model)), int)
    rows, searches = np.resize(np.arange(count), SHOWN), evaluator.problem.searches
    trials = evaluator.catalogue.vectors[winners[rows]] if searches else None
    outlines, ends, clipped, first = jax.device_get(
        _slides(evaluator.problem, trials, np.asarray(u)[rows])
    )
    outlines, origin = in_place(outlines, findings.origin), findings.origin
    findings.arrays["failed_surfaces"] = outlines.polyline[:count]
    if first:
        findings.arrays["field_paths"] = np.array(list(first))
        for k, (values, box) in enumerate(first.values()):
            findings.arrays |= {f"field_{k}": values, "field_box": box + origin}
    model = findings.study.model
    reached = Counter(
        limit
        for k in range(count * searches)
        for limit in limits_reached(model, take(outlines, k), ends[k] + origin)
    )
    findings.warnings += [
        f"The critical surface of {times / count:.0%} of failed samples lies on {limit}"
        for limit, times in reached.items()
        if times >= max(0.1 * count, 3)
    ]
    return clipped[:count].sum(axis=0)
