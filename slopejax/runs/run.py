"""Running a study."""

import dataclasses
import platform
import time
from importlib import import_module
from typing import Any

import jax
import numpy as np
from jax import Array

from slopejax.errors import InputError, refuse
from slopejax.hardware import default_device
from slopejax.model.model import Model
from slopejax.model.outline import at_means
from slopejax.numerics import float_type
from slopejax.probability.joint import Space
from slopejax.pytree import is_traced
from slopejax.runs.shared import observations
from slopejax.runs.shared.job import Monitor, job_for, on_its_shape
from slopejax.study.checks import design_faults, input_warnings
from slopejax.study.results import Finding, Result, joined
from slopejax.study.study import (
    FORMAT,
    TYPES,
    Analysis,
    Study,
    config_hash,
    posed_analysis,
    remarks_on,
)
from slopejax.study.surfaces import GivenSurface, as_given
from slopejax.version import SOLVER, __version__


def _provenance(study: Study, seconds: float) -> dict[str, Any]:
    device, analysis = default_device(), study.analysis
    versions = {"slopejax": __version__, "jax": jax.__version__, "numpy": np.__version__}
    return {
        "versions": versions | {"python": platform.python_version()},
        "solver": SOLVER,
        "device": device.platform,
        "device_kind": device.device_kind,
        "devices": jax.device_count(device.platform),
        "processes": jax.process_count(),
        "precision": 8 * float_type().itemsize,
        "seed": analysis.seed or 0 if TYPES[analysis.type].samples else None,
        "config_hash": config_hash(study),
        "seconds": round(seconds, 3),
    }


def execute(study: Study, monitor: Monitor, space: Space | None = None) -> Result:
    """`run`, with someone watching, and perhaps with KL terms shared among several studies."""
    start = time.perf_counter()
    if not isinstance(study, Study):
        raise InputError(
            f"study is a {type(study).__name__}: give slopejax.load(...) or Study(model)"
        )
    if is_traced(study):
        raise InputError(
            "study holds traced values: only stability, form, line_sampling, limit_state, "
            "yield_acceleration and newmark work under jit, vmap and grad"
        )
    study = dataclasses.replace(study, surface=as_given(study.surface))
    job, analysis = job_for(study, monitor, space), study.analysis
    refuse(design_faults(study))
    job = on_its_shape(job, space)
    monitor.solving_on(job.problem.shape)
    own = import_module(f"slopejax.runs.{analysis.type}")
    warnings, notes = input_warnings(study), [*remarks_on(study).notes, *monitor.notes]
    before = [Finding(warnings=warnings, notes=notes), *observations.findings(job)]
    keys, arrays = joined([*before, *own.findings(job)])
    head = {"format": FORMAT, "title": study.title, "type": analysis.type}
    head |= {
        "method": job.problem.method.name,
        "shape": job.problem.shape,
        "units": study.model.units,
    }
    head |= {"status": None, "warnings": None, "notes": None}
    head |= {"factor_of_safety": None, "surface": None}
    if study.model.model_factor is not None and posed_analysis(study).type != "factor_of_safety":
        head["model_factor"] = at_means(study.model.model_factor)
    provenance = _provenance(study, time.perf_counter() - start)
    return Result(head | keys | {"provenance": provenance}, study, arrays)


def run(study: Study) -> Result:
    """Do what a study's `analysis` asks. Bad input raises `InputError`; check `status`.

    Args:
        study: From `load`, or built as `Study(model, Analysis(...))`.
    """
    return execute(study, Monitor())


def _sample(kind: str, model: Model, surface: Any, **settings: Any) -> Result:
    if isinstance(surface, str):
        surface, settings = None, settings | {"surface": surface}
    return run(Study(model, Analysis(kind, **settings), surface))


def monte_carlo(
    model: Model,
    *,
    samples: int | None = None,
    seed: int | Array = 0,
    method: str | None = None,
    surface: GivenSurface | str | None = None,
    **settings: str | float | None,
) -> Result:
    """The probability of failure by Monte Carlo. It does not work under JAX's transforms.

    Args:
        model: With at least one random value.
        samples: How many; 10,000 by default.
        seed: A whole number or a JAX key. The same seed gives the same samples.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface`, a result's surface, or "mean_critical". Without one, each sample
            searches as `model.search` says.
        settings: Any other keys of `Analysis`, such as `slices` or `target_cov`.
    """
    chosen = settings | {"samples": samples, "seed": seed, "method": method}
    return _sample("monte_carlo", model, surface, **chosen)


def subset_simulation(
    model: Model,
    *,
    samples: int | None = None,
    seed: int | Array = 0,
    method: str | None = None,
    surface: GivenSurface | str | None = None,
    **settings: str | float | None,
) -> Result:
    """A small probability of failure by subset simulation. It does not work under transforms.

    Args:
        model: With at least one random value.
        samples: How many on each level; 10,000 by default.
        seed: A whole number or a JAX key. The same seed gives the same samples.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface`, a result's surface, or "mean_critical". Without one, each sample
            searches as `model.search` says.
        settings: Any other keys of `Analysis`, such as `slices` or `target_cov`.
    """
    chosen = settings | {"samples": samples, "seed": seed, "method": method}
    return _sample("subset_simulation", model, surface, **chosen)
