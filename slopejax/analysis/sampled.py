"""The results of Monte Carlo, subset simulation and line sampling."""

from typing import Any

import numpy as np

from slopejax import status
from slopejax.analysis import line_runs, monte_carlo, subset
from slopejax.analysis.cautions import random_base_cautions
from slopejax.analysis.devices import batch_size
from slopejax.analysis.evaluator import Evaluator, shapes_ahead, sweeps_ahead
from slopejax.analysis.findings import Findings
from slopejax.analysis.lines import needs_audit
from slopejax.analysis.monitor import Monitor
from slopejax.analysis.pool import screen_excess, uses_pool
from slopejax.analysis.slides import SHOWN, record_slides, slides_ahead
from slopejax.analysis.study import sample_count
from slopejax.errors import InputError
from slopejax.model.paths import variables
from slopejax.probability import streams
from slopejax.pytree import evolve
from slopejax.reliability.estimates import Estimate, binomial
from slopejax.reliability.subset import pooled
from slopejax.search.grid import two_stages

_SCREEN_TOLERANCE = 5e-4
_KEYS = ("beta", "pf", "pf_interval", "pf_cov", "samples", "evaluations")
_MONTE_CARLO_KEYS = ("failures", "unconverged", "fs_mean", "fs_std", "trial_surfaces")


def _record_estimate(findings: Findings, estimate: Any, samples: int) -> None:
    findings.data |= {key: getattr(estimate, key) for key in _KEYS if key != "samples"} | {
        "samples": samples
    }
    pf, (low, high), cov = estimate.pf, estimate.pf_interval, estimate.pf_cov
    target = findings.study.analysis.target_cov
    if pf == 0:
        findings.warnings.append(
            f"No sample failed. That bounds Pf below {high:.2g} (95%) and does not show it "
            "to be zero"
        )
    elif pf == 1 and low < 1:
        findings.warnings.append(f"Every sample failed. That bounds Pf above {low:.4g} (95%)")
    elif cov is not None and cov > (target or 0.3):
        missed = f", above target_cov = {target:g}" if target else ""
        findings.warnings.append(f"The COV of Pf is {cov:.2g}{missed}; raise analysis.samples")


def _clip_warning(path: str, where: str) -> str:
    return (
        f"{path} was outside its physical range, and was clipped, in {where}; "
        "a lognormal or truncated distribution avoids that"
    )


def _monte_carlo(findings: Findings, evaluator: Evaluator, monitor: Monitor) -> None:
    study, data = findings.study, findings.data
    sampling, space = study.analysis.sampling or "random", evaluator.problem.space
    assert space is not None
    normals = streams.sampler(sampling, study.analysis.seed or 0, space.labels)
    state, audit = monte_carlo.simulate(evaluator, study.analysis, normals, monitor)
    factors = findings.arrays["factor_of_safety"] = state["factor_of_safety"]
    if not (count := len(factors)):
        return
    failed, unconverged = np.flatnonzero(factors < 1), int(np.isnan(factors).sum())
    estimate = monte_carlo.estimate_of(factors, sampling)
    if unconverged:
        # Any of them may have failed.
        high = max(
            binomial(len(failed) + unconverged, count).pf_interval[1], estimate.pf_interval[1]
        )
        estimate = estimate._replace(pf_interval=(estimate.pf_interval[0], high))
        findings.warnings.append(
            f"{unconverged:,} samples have no solution; "
            "the top of pf_interval counts them as failed"
        )
    _record_estimate(findings, estimate, count)
    findings.data |= {"audit": audit} if audit else {}
    if unconverged > max(1e-3 * count, 0.1 * len(failed)):
        findings.fail(
            f"not converged: {unconverged:,} of {count:,} samples have no solution; "
            "try another method"
        )
    if audit is not None and audit["failures_missed"] > max(0.005 * len(failed), 1):
        findings.warnings.append(
            f"The pool may have missed about {audit['failures_missed']:.0f} failures; "
            'strategy = "entry_exit" misses none'
        )
    finite = factors[np.isfinite(factors)].astype(float)
    data |= {
        "failures": len(failed),
        "unconverged": unconverged,
        "trial_surfaces": _trial_count(evaluator),
    }
    if len(finite):
        data |= {
            "fs_mean": finite.mean(),
            "fs_std": finite.std(ddof=1) if len(finite) > 1 else None,
        }
    clipped = np.unpackbits(state["clipped"], axis=1, count=len(space.expansions)).sum(axis=0)
    data["clipped"] = {
        path: times for path, times in zip(variables(study.model), clipped, strict=True) if times
    }
    findings.warnings += [
        _clip_warning(path, f"{times:,} of {count:,} samples")
        for path, times in data["clipped"].items()
    ]
    if len(shown := failed[:SHOWN]):
        u = normals(np.resize(shown, max(SHOWN, evaluator.batch)))  # a shape already compiled
        record_slides(findings, evaluator, state["winner"][shown], u)


def _trial_count(evaluator: Evaluator) -> int:
    search = evaluator.problem.model.search
    if not evaluator.problem.searches:
        return 1
    if search.shape == "polyline":
        return int(evaluator.admissible.sum())
    stages = two_stages(search)
    return (
        stages.nominal_size
        if search.strategy == "improved_entry_exit"
        else int(np.prod(stages.points))
    )


def _record_tail(findings: Findings, evaluator: Evaluator, winners: np.ndarray, u: Any) -> None:
    clipped = record_slides(findings, evaluator, winners, u)
    findings.warnings += [
        _clip_warning(path, f"{times} of {len(winners)} failed samples looked at")
        for path, times in zip(variables(findings.study.model), clipped, strict=True)
        if times
    ]


def _audit_screen(findings: Findings, evaluator: Evaluator, points: np.ndarray) -> None:
    whole = evaluator.plan(evaluator.admissible)
    excess, _ = screen_excess(evaluator, whole, points.__getitem__)
    findings.data["audit"] = {"screen_excess": excess}
    if excess > _SCREEN_TOLERANCE:
        findings.warnings.append(
            f"Where lines reach failure, the screen that ranks surfaces left F {excess:.2%} high, "
            'so Pf is low; use type = "subset_simulation", or strategy = "entry_exit"'
        )


def _subset(findings: Findings, evaluator: Evaluator, monitor: Monitor) -> None:
    runs, state, audit = subset.simulate(evaluator, findings.study.analysis, monitor)
    estimate: Estimate = pooled(runs)
    _record_estimate(findings, estimate, estimate.samples)
    findings.data |= {"audit": audit} if audit else {}
    if (unsolved := state["runs"][:, -1].max()) > 0.05:
        findings.fail(
            f"not converged: {unsolved:.0%} of the failed samples have no solution; "
            "try another method"
        )
    elif unsolved > 0:
        findings.warnings.append(
            f"Up to {unsolved:.1%} of the samples counted as failed have no solution"
        )
    findings.arrays |= {
        "factor_of_safety": state["factor_of_safety"],
        "run_pf": state["runs"][:, 1],
    }
    _record_tail(findings, evaluator, state["failed_winners"], state["failed_points"])


def _lines(findings: Findings, evaluator: Evaluator, monitor: Monitor) -> None:
    estimate, directions, state, afresh = line_runs.simulate(
        evaluator, findings.study.analysis, monitor
    )
    if afresh:
        findings.warnings.append(
            "The checkpoint does not hold its lines' directions, and they could not be found "
            "again, so all the lines were followed afresh"
        )
    _record_estimate(findings, estimate, len(state["mode"]))
    used, problem = directions.shares > 0, evaluator.problem
    findings.data["direction_betas"] = directions.betas[used]
    if not estimate.converged:
        findings.fail(status.REASONS[status.UNRESOLVED_LINES])
    elif estimate.unresolved:
        findings.warnings.append(
            f"The crossing into failure is uncertain on {estimate.unresolved} of the lines"
        )
    chance = 1 - state["mass"] if directions.past_failure else state["mass"]
    findings.arrays |= {
        "line_pf": chance,
        "line_direction": state["mode"],
        "line_distance": state["distance"],
    }
    findings.arrays["factor_of_safety"] = state["factor_of_safety"]
    weightiest = np.argsort(-state["mass"], kind="stable")[: min(SHOWN, np.sum(state["mass"] > 0))]
    if not len(weightiest):
        return
    numbers = np.resize(weightiest, SHOWN)
    points = line_runs.crossing_points(problem, findings.study.analysis, directions, state, numbers)
    _record_tail(findings, evaluator, np.maximum(state["winner"][weightiest], 0), points)
    if needs_audit(problem):
        _audit_screen(findings, evaluator, points)


def analyse(findings: Findings, monitor: Monitor) -> None:
    analysis, problem = findings.study.analysis, findings.problem
    space, is_plain = problem.space, analysis.type == "monte_carlo"
    assert space is not None
    if is_plain and analysis.sampling == "sobol" and space.dimension > streams.SOBOL_DIMENSIONS:
        raise InputError(
            f'analysis.sampling = "sobol" has {streams.SOBOL_DIMENSIONS:,} dimensions and '
            "the fields "
            f'need {space.dimension:,}; lower their energy, or use "latin_hypercube"'
        )
    findings.data |= dict.fromkeys(_KEYS + _MONTE_CARLO_KEYS * is_plain)
    monitor.stage("Solving at mean values")
    batch = batch_size(space, analysis.batch_size)
    if problem.searches and analysis.surface != "mean_critical":
        shapes = shapes_ahead(problem)
        if analysis.type == "line_sampling":
            line_runs.lines_ahead(*shapes, analysis, batch)
        else:
            sweeps_ahead(*shapes, batch_size(space, None) if uses_pool(problem) else batch)
        slides_ahead(*shapes)
    solved, found = findings.at_means()
    if not findings.show(solved, searched=problem.searches):
        return
    if found is not None and analysis.surface == "mean_critical":
        problem = evolve(problem, trial=found.trials[found.best])
    if not problem.searches and space.fields:
        findings.warnings.append(
            "Soil varies in space, so many surfaces can fail: "
            "the Pf of one surface understates the slope's"
        )
    evaluator = Evaluator(problem, found, solved.factor, batch)
    if problem.searches and problem.model.search.shape == "polyline":
        findings.warnings.append(
            f"Each sample searches a fixed pool of {_trial_count(evaluator):,} polylines, "
            "not every "
            "shape, so Pf may be somewhat low"
        )
    if problem.searches:
        findings.warnings += random_base_cautions(findings.study.model)
    {"monte_carlo": _monte_carlo, "subset_simulation": _subset, "line_sampling": _lines}[
        analysis.type
    ](findings, evaluator, monitor)
    if findings.status != "ok":
        findings.data |= dict.fromkeys(("beta", "pf", "pf_cov"))
    elif monitor.interrupted and (done := findings.data["samples"] or 0) < sample_count(analysis):
        findings.fail(f"interrupted after {done:,} of {sample_count(analysis):,} samples")
