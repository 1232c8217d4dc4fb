"""The results of FOSM, FORM and SORM."""

from math import erfc, sqrt
from typing import Any

import jax
import numpy as np

from slopejax.analysis.findings import Findings
from slopejax.analysis.form import (
    Least,
    least_index,
    least_moment_index,
    second_order,
    sensitivities_of,
)
from slopejax.analysis.problem import is_small
from slopejax.analysis.results import in_place
from slopejax.errors import InputError
from slopejax.model.ranges import range_of
from slopejax.pytree import evolve, take
from slopejax.reliability.first_order import Moments
from slopejax.reliability.system import series_probability

_SAME_MODE = 0.95  # correlation above which two surfaces fail together
_MATTERS = 0.01  # of the first mode's probability
_SORM_DIMENSION = 5_000


def probability(beta: Any) -> float:
    return erfc(float(beta) / sqrt(2)) / 2


def _modes(findings: Findings, least: Least) -> None:
    modes, kept = least.modes, list[int]()
    for k in np.argsort(modes.beta):
        matters = modes.converged[k] and probability(modes.beta[k]) > _MATTERS * probability(
            least.beta
        )
        if matters and all(modes.alpha[k] @ modes.alpha[other] < _SAME_MODE for other in kept):
            kept.append(k)
    if len(kept) < 2:
        return
    findings.data["modes"] = [
        {
            "beta": modes.beta[k],
            "pf": probability(modes.beta[k]),
            "surface": in_place(take(least.outlines, k), findings.origin),
        }
        for k in kept
    ]
    system = series_probability(modes.beta[kept].astype(float), modes.alpha[kept].astype(float))
    findings.data["system_pf"] = system
    findings.warnings.append(
        f"{len(kept)} distinct failure modes matter. beta and pf are for the first; "
        "the probability "
        f"that any fails, system_pf, is {system:.3g}"
    )


def _design_point(findings: Findings, least: Least) -> None:
    findings.data["design_point"] = {path: values[0] for path, values in least.design_point.items()}
    findings.data["sensitivities"] = sensitivities_of(least.gradient.model)  # type: ignore[union-attr]
    for path, (_, lowest, highest) in least.design_point.items():
        bounds = range_of(path)
        if bounds and (lowest < bounds.low or highest > bounds.high):
            findings.warnings.append(
                f"At the design point {path} is {lowest if lowest < bounds.low else highest:.4g}, "
                "outside its physical range, so beta is doubtful; use a lognormal or a truncated "
                "distribution"
            )


def analyse(findings: Findings) -> None:
    kind, data = findings.study.analysis.type, findings.data
    space = findings.problem.space
    assert space is not None
    if kind == "sorm" and space.dimension > _SORM_DIMENSION:
        raise InputError(
            f'analysis.type = "sorm": the fields have {space.dimension:,} KL terms, and the limit '
            f'is {_SORM_DIMENSION:,}; lower their energy, or use "line_sampling"'
        )
    data |= dict.fromkeys(("beta", "pf", "importance"))
    data |= dict.fromkeys(() if kind == "fosm" else ("design_point", "sensitivities"))
    searched = findings.problem.searches
    if searched:
        weakest, found = findings.at_means()
        assert found is not None
        outline = in_place(weakest.surface, findings.origin)
        data["least_factor_of_safety"] = {"factor_of_safety": weakest.factor, "surface": outline}
        if findings.study.analysis.surface == "mean_critical":
            findings.problem = evolve(findings.problem, trial=found.trials[found.best])
    kernel, once = least_moment_index if kind == "fosm" else least_index, kind != "design"
    once &= is_small(findings.problem) and not space.fields
    least = jax.device_get((kernel.once if once else kernel)(findings.problem))
    if not findings.show(least.solved, searched=searched):
        return
    data |= {"beta": least.beta, "importance": least.importance}
    if kind == "fosm":
        moments = Moments(least.beta * least.mode.steepness, least.mode.steepness)
        data |= {
            "beta_lognormal": moments.beta_lognormal,
            "fs_mean": 1 + moments.mean,
            "fs_std": moments.std,
        }
    else:
        _design_point(findings, least)
        _modes(findings, least)
    if kind == "sorm":
        kernel = second_order.once if once else second_order
        curved = kernel(findings.problem, least.trial, least.mode.u, least.beta)
        data |= {"beta": curved.beta, "beta_form": least.beta}
        if not curved.converged:
            findings.fail("SORM does not apply: the limit state is too curved; use line sampling")
    data["pf"] = probability(data["beta"])
    if space.fields:
        findings.warnings.append(
            "Soil varies in space, so many surfaces can fail: "
            "the Pf of one surface understates the "
            'slope\'s. Use type = "line_sampling" or "monte_carlo" for that'
        )
