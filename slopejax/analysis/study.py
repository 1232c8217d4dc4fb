"""A study: a model, and what to ask of it."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import KW_ONLY, InitVar
from typing import Any

import numpy as np

from slopejax import limits
from slopejax.equilibrium.methods import DEFAULT_SLICES, INTERSLICE, METHODS, Method
from slopejax.errors import Remarks, shown, suggest
from slopejax.model.checks import cautions
from slopejax.model.checks.structure import choice_faults, count_faults
from slopejax.model.parts import Model, Surface
from slopejax.model.paths import as_data, children, numbers
from slopejax.probability.streams import SAMPLINGS
from slopejax.pytree import node, static
from slopejax.reliability.lines import LEAST_LINES
from slopejax.reliability.subset import LEAST_SAMPLES

FORMAT = 1  # of configs, results and checkpoints
FIRST_ORDER_TYPES = ("fosm", "form", "sorm", "design")
DEFAULT_SAMPLES = {"monte_carlo": 10_000, "line_sampling": 1_000, "subset_simulation": 10_000}
TYPES = ("factor_of_safety", *FIRST_ORDER_TYPES, *DEFAULT_SAMPLES)
SURFACES = ("search", "mean_critical")
_LEAST_SAMPLES = {"line_sampling": LEAST_LINES, "subset_simulation": LEAST_SAMPLES}


@node
class Analysis:
    """The `[analysis]` table. None leaves a key at its default."""

    type: str = static(default="factor_of_safety")
    method: str = static(default="bishop")
    interslice: str | None = static(default=None)
    slices: int | None = static(default=None)
    samples: int | None = static(default=None)
    seed: int | None = static(default=None)
    sampling: str | None = static(default=None)
    target_cov: float | None = static(default=None)
    surface: str | None = static(default=None)
    batch_size: int | None = static(default=None)


@node
class Design:
    """The `[design]` table."""

    vary: dict[str, Any] = static()
    target_beta: float = static()
    maximise: str | None = static(default=None)
    minimise: str | None = static(default=None)


@node
class Study:
    model: Model
    analysis: Analysis = Analysis()
    surface: Surface | None = None
    design: Design | None = None
    title: str = ""
    _: KW_ONLY
    # How its files were read. As an InitVar it is copied by `replace` but is no part of the
    # pytree, so studies that differ only in this share their compiled code.
    _remarks: InitVar[Remarks | None] = None

    def __post_init__(self, _remarks: Remarks | None) -> None:
        vars(self)["_remarks"] = _remarks


def remarks_on(study: Study) -> Remarks:
    return vars(study).get("_remarks") or Remarks()


def input_warnings(study: Study) -> list[str]:
    """All that can be said of a valid study before it is run."""
    return [*remarks_on(study).warnings, *cautions(study.model), *unused_settings(study)]


def config_of(study: Study) -> dict[str, Any]:
    """The config that loads as this study."""
    tables = as_data(study)
    return {"format": FORMAT, "title": tables.pop("title"), **tables.pop("model"), **tables}


def config_hash(study: Study) -> str:
    return hashlib.sha256(json.dumps(config_of(study), sort_keys=True).encode()).hexdigest()[:16]


def method_of(analysis: Analysis) -> Method:
    half_sine = analysis.method == "morgenstern_price" and analysis.interslice != "constant"
    return Method(analysis.method, analysis.slices or DEFAULT_SLICES, half_sine)


def sample_count(analysis: Analysis) -> int:
    return analysis.samples or DEFAULT_SAMPLES[analysis.type]


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return is_real and abs(value) <= limits.MAGNITUDE


def analysis_faults(analysis: Analysis) -> Iterator[str]:
    choices = {"type": TYPES, "method": METHODS, "interslice": INTERSLICE}
    choices |= {"sampling": SAMPLINGS, "surface": SURFACES}
    counts = {"slices": (4, limits.SLICES), "seed": (0, 2**32 - 1), "batch_size": (1, limits.BATCH)}
    counts["samples"] = _LEAST_SAMPLES.get(str(analysis.type), 1), limits.SAMPLES
    for key, value in children(analysis).items():
        if key in choices and (value is not None or key in ("type", "method")):
            yield from choice_faults(f"analysis.{key}", value, choices[key])
        elif key in counts and value is not None:
            yield from count_faults(f"analysis.{key}", value, *counts[key])
    if (cov := analysis.target_cov) is not None and not (_is_number(cov) and 0 < cov < 1):
        yield f"analysis.target_cov = {shown(cov)}: give a fraction between 0 and 1; 10% is 0.1"


def design_faults(study: Study) -> Iterator[str]:
    design = study.design
    if design is None:
        if study.analysis.type == "design":
            yield 'design: type = "design" needs this table, with vary, target_beta and maximise'
        return
    known = dict(numbers(study.model))
    if not design.vary:
        yield (
            'design.vary is empty: give a path and its bounds, such as "geometry.angle" = [15, 40]'
        )
    for path, bounds in design.vary.items():
        if path not in known or path.startswith("search."):
            yield (
                f"design.vary: {path!r} is not a number that the model gives; "
                f"{suggest(path, known)}"
            )
        is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
        if not (is_pair and all(map(_is_number, bounds)) and bounds[0] < bounds[1]):
            yield f"design.vary.{path} = {shown(bounds)}: give [low, high], with low below high"
    if not (_is_number(design.target_beta) and abs(design.target_beta) < 20):
        yield f"design.target_beta = {shown(design.target_beta)}: give an index such as 3.0"
    if (design.maximise is None) == (design.minimise is None):
        yield "design: give one of maximise and minimise, naming a path in vary"
    elif design.vary:
        key = "maximise" if design.minimise is None else "minimise"
        yield from choice_faults(f"design.{key}", getattr(design, key), design.vary)


def unused_settings(study: Study) -> Iterator[str]:
    """Warnings for what the study gives but its analysis has no use for."""
    analysis, search = study.analysis, study.model.search
    kind, sampled = analysis.type, analysis.type in DEFAULT_SAMPLES
    unused = [] if sampled else ["samples", "seed", "target_cov", "batch_size"]
    unused += ["sampling"] * (kind != "monte_carlo") + ["surface"] * (kind == "factor_of_safety")
    if given := [f"analysis.{key}" for key in unused if getattr(analysis, key) is not None]:
        yield f"{', '.join(given)}: not used by type = {kind!r}"
    if analysis.interslice is not None and analysis.method != "morgenstern_price":
        yield f"analysis.interslice: not used by method = {analysis.method!r}"
    if analysis.slices is not None and analysis.method == "spoke":
        yield "analysis.slices: not used by the Spoke model, which has none"
    if study.design is not None and kind != "design":
        yield f"design: not used by type = {kind!r}"
    default = children(type(search)())
    changed = [key for key, value in children(search).items() if value != default[key]]
    if study.surface is not None:
        changed = [f"search.{key}" for key in changed]
        changed += ["analysis.surface"] * (analysis.surface == "search")
        if changed:
            yield f"{', '.join(changed)}: not used, since a surface is given"
    elif search.strategy != "improved_entry_exit":
        if search.window is not None:
            yield f"search.window: not used by strategy = {search.strategy!r}"
        if search.coarse_points and (search.strategy != "auto" or search.points):
            yield "search.coarse_points: not used, since the search starts from search.points"
