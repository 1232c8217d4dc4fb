"""Running a study."""

import dataclasses
import platform
import time
from typing import Any

import jax
import numpy as np

from slopejax import __version__
from slopejax.analysis import design, first_order, sampled
from slopejax.analysis.compiling import default_device
from slopejax.analysis.findings import Findings
from slopejax.analysis.monitor import Monitor
from slopejax.analysis.problem import pose
from slopejax.analysis.results import Result, as_given
from slopejax.analysis.study import (
    DEFAULT_SAMPLES,
    FIRST_ORDER_TYPES,
    FORMAT,
    Analysis,
    Study,
    config_hash,
    design_faults,
    input_warnings,
    remarks_on,
)
from slopejax.errors import InputError, refuse
from slopejax.model.parts import Model
from slopejax.model.paths import replace
from slopejax.numerics import float_type
from slopejax.probability.joint import Space
from slopejax.pytree import is_traced


def _provenance(study: Study, seconds: float) -> dict[str, Any]:
    device, analysis = default_device(), study.analysis
    versions = {"slopejax": __version__, "jax": jax.__version__, "numpy": np.__version__}
    return {
        "versions": versions | {"python": platform.python_version()},
        "device": device.platform,
        "device_kind": device.device_kind,
        "devices": jax.device_count(device.platform),
        "processes": jax.process_count(),
        "precision": 8 * float_type().itemsize,
        "seed": analysis.seed or 0 if analysis.type in DEFAULT_SAMPLES else None,
        "config_hash": config_hash(study),
        "seconds": round(seconds, 3),
    }


def _designed(findings: Findings, monitor: Monitor) -> None:
    study = findings.study
    outcome = design.optimise(study, monitor)
    findings.data |= {"design": outcome.values, "design_history": outcome.history}
    if outcome.values is None:
        findings.data |= dict.fromkeys(
            ("beta", "pf", "design_point", "importance", "sensitivities")
        )
        findings.fail(str(outcome.remark))
        return
    findings.warnings += [outcome.remark] if outcome.remark else []
    findings.study = replace(study, outcome.values)
    findings.problem, findings.origin = pose(
        findings.study.model, study.analysis, study.surface, outcome.space
    )
    first_order.analyse(findings)


def execute(study: Study, monitor: Monitor, space: Space | None = None) -> Result:
    """`run`, with someone watching, and perhaps with KL terms shared among several studies."""
    start = time.perf_counter()
    if not isinstance(study, Study):
        raise InputError(
            f"study is a {type(study).__name__}: give slopejax.load(...) or Study(model)"
        )
    if is_traced(study):
        raise InputError(
            "study holds traced values: only stability, "
            "form and line_sampling work under jit, vmap "
            "and grad"
        )
    study = dataclasses.replace(study, surface=as_given(study.surface))
    kind = study.analysis.type
    findings = Findings(study, *pose(study.model, study.analysis, study.surface, space))
    refuse(design_faults(study))
    findings.warnings += input_warnings(study)
    if kind in DEFAULT_SAMPLES:
        sampled.analyse(findings, monitor)
    elif kind == "design":
        _designed(findings, monitor)
    elif kind in FIRST_ORDER_TYPES:
        monitor.stage("Searching for the least reliability index")
        first_order.analyse(findings)
    else:
        monitor.stage("Solving")
        findings.show(findings.at_means()[0], searched=findings.problem.searches)
    head = {"format": FORMAT, "title": study.title, "type": kind, "method": study.analysis.method}
    head |= {"units": study.model.units, "status": findings.status, "warnings": findings.warnings}
    head["notes"] = remarks_on(study).notes
    provenance = _provenance(study, time.perf_counter() - start)
    return Result(head | findings.data | {"provenance": provenance}, study, findings.arrays)


def run(study: Study) -> Result:
    """Do what the study's `[analysis]` asks. Bad input raises `InputError`; check `status`."""
    return execute(study, Monitor())


def _sample(kind: str, model: Model, surface: Any, settings: dict[str, Any]) -> Result:
    if isinstance(surface, str):
        surface, settings = None, settings | {"surface": surface}
    return run(Study(model, Analysis(kind, **settings), surface))


def monte_carlo(
    model: Model,
    *,
    samples: int | None = None,
    seed: int = 0,
    method: str = "bishop",
    surface: Any = None,
    **settings: Any,
) -> Result:
    """Monte Carlo. `surface` is a surface or "mean_critical"; `settings` are `[analysis]` keys."""
    return _sample(
        "monte_carlo",
        model,
        surface,
        settings | {"samples": samples, "seed": seed, "method": method},
    )


def subset_simulation(
    model: Model,
    *,
    samples: int | None = None,
    seed: int = 0,
    method: str = "bishop",
    surface: Any = None,
    **settings: Any,
) -> Result:
    """Subset simulation with `samples` on each level. Arguments are as for `monte_carlo`."""
    return _sample(
        "subset_simulation",
        model,
        surface,
        settings | {"samples": samples, "seed": seed, "method": method},
    )
