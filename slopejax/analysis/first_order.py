"""The results of FOSM, FORM and SORM."""

from math import erfc, sqrt
from typing import Any

import jax
import numpy as np

from slopejax import status
from slopejax.analysis.design_points import MATTERS
from slopejax.analysis.findings import Findings
from slopejax.analysis.form import (
    Least,
    index_gradient,
    least_index,
    second_order,
    sensitivities_of,
)
from slopejax.analysis.moments import least_moment_index
from slopejax.analysis.problem import is_small
from slopejax.analysis.results import in_place
from slopejax.errors import InputError
from slopejax.model.paths import variables
from slopejax.numerics import float_type
from slopejax.pytree import evolve, take
from slopejax.reliability.system import series_probability

_SORM_DIMENSION = 5_000
_OPTIMISTIC = 0.5  # how far above FORM's index FOSM's may be without a warning
_SMOOTH = 0.999  # the cosine between alpha and the normal of g, away from any kink


def probability(beta: Any) -> float:
    return erfc(float(beta) / sqrt(2)) / 2


def _modes(findings: Findings, least: Least) -> None:
    modes, least_chance = least.modes, MATTERS * probability(least.beta)
    matter = [k for k, beta in enumerate(modes.beta) if probability(beta) > least_chance]
    kept = [k for k in matter if modes.converged[k]]
    if stalled := [modes.beta[k] for k in matter if k not in kept]:
        findings.warnings.append(
            f"FORM did not converge on another failure mode, whose beta is at most "
            f'{stalled[0]:.2f}; check beta with type = "line_sampling"'
        )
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
        f"the probability that any fails, system_pf, is {system:.3g}"
    )


def _design_point(findings: Findings, least: Least) -> None:
    findings.data["design_point"] = least.design_point
    gradient = jax.device_get(index_gradient(findings.problem, least))
    slopes = findings.data["sensitivities"] = sensitivities_of(gradient.model)
    if np.isnan(list(slopes.values())).any():
        findings.warnings.append(
            "The sensitivities cannot be trusted, and are left out: F does not level off around "
            "the critical surface, as happens where a method's solutions end. Take differences of "
            "beta, or use another method"
        )
    if np.isnan(least.solved.factor):
        findings.warnings.append(
            "The surface that fails at the design point does not fit the section at mean values, "
            "so it has no factor_of_safety, and is drawn only roughly"
        )
    findings.warnings += [
        f"At the design point {path} would pass outside its physical range, and is held at the "
        "limit, so Pf is rough; use a lognormal or a truncated distribution"
        for path, is_clipped in zip(variables(findings.study.model), least.clipped, strict=True)
        if is_clipped
    ]


def _moments(findings: Findings, least: Least, least_factor: Any, once: bool) -> bool:
    has_point = least.solved.code == status.OK
    u = np.where(has_point, least.modes.u[0], np.nan).astype(least.beta.dtype)
    kernel = least_moment_index.once if once else least_moment_index
    moments, solved, importance = jax.device_get(kernel(findings.problem, least_factor, u))
    if not findings.show(solved, searched=findings.study.surface is None):
        return False
    if not np.isfinite(beta := float(moments.beta)):
        findings.fail("FOSM does not apply: no random input affects F at mean values; use FORM")
        return False
    findings.data |= {
        "beta": beta,
        "importance": importance,
        "beta_lognormal": moments.beta_lognormal,
        "fs_mean": 1 + moments.mean,
        "fs_std": moments.std,
    }
    if not has_point:
        findings.warnings.append(
            "FOSM sees F only at mean values, and FORM found no design point to check it by; "
            'check it with type = "subset_simulation"'
        )
    elif not min(least.beta / 2, least.beta - 1) < beta < least.beta + _OPTIMISTIC:
        findings.warnings.append(
            f"FORM gives beta = {least.beta:.2f}. FOSM sees F only at mean values, and so "
            'misjudges what brings this slope to failure; use type = "form"'
        )
    return True


def _curvature(findings: Findings, least: Least, once: bool) -> None:
    kernel = second_order.once if once else second_order
    curved, cosine = kernel(findings.problem, take(least.modes, 0))
    findings.data |= {"beta": curved.beta, "beta_form": least.beta}
    if not cosine > _SMOOTH:
        findings.data["beta"] = least.beta
        findings.warnings.append(
            "The design point is on a kink or an edge of the limit state, which has no curvature "
            'there, so beta is FORM\'s; check it with type = "line_sampling"'
        )
    elif not curved.converged:
        findings.fail("SORM does not apply: the limit state is too curved; use line sampling")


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
    least_factor: Any
    searched, least_factor = findings.problem.searches, np.ones((), float_type())
    if searched:
        weakest, found = findings.at_means()
        assert found is not None
        outline, least_factor = in_place(weakest.surface, findings.origin), weakest.factor
        data["least_factor_of_safety"] = {"factor_of_safety": weakest.factor, "surface": outline}
        if findings.study.analysis.surface == "mean_critical":
            findings.problem = evolve(findings.problem, trial=found.trials[found.best])
    once = kind != "design" and is_small(findings.problem) and not space.fields
    least = jax.device_get((least_index.once if once else least_index)(findings.problem))
    if kind == "fosm":
        if not _moments(findings, least, least_factor, once):
            return
    elif findings.show(least.solved, searched=searched):
        data |= {"beta": least.beta, "importance": least.importance}
        _design_point(findings, least)
        _modes(findings, least)
    else:
        return
    if kind == "sorm":
        _curvature(findings, least, once)
    data["pf"] = probability(data["beta"])
    if space.fields:
        findings.warnings.append(
            "Soil varies in space, so many surfaces can fail: "
            "the Pf of one surface understates the "
            'slope\'s. Use type = "line_sampling" or "monte_carlo" for that'
        )
