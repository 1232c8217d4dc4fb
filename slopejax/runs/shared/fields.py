"""A run's random fields: how well they are represented, and their values for a picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slopejax.errors import Grave
from slopejax.model.expansions import field_ratios
from slopejax.model.model import Model
from slopejax.model.paths import variables
from slopejax.probability.fields import box_in_own_axes, turn_of, turned
from slopejax.probability.joint import Space
from slopejax.probability.karhunen_loeve import energy_kept, plan
from slopejax.probability.spatial import with_trend
from slopejax.runs.shared.job import Job

_ROTATED_NODES = 301  # each way


@dataclass(frozen=True)
class FieldSummary:
    kernel: str
    autocorrelation_distance: tuple[float, float]
    scale_of_fluctuation: list[float]
    terms: int
    energy: float
    nodes: tuple[int, int]
    rotation: float | None = None


def field_summaries(model: Model, space: Space) -> dict[str, FieldSummary]:
    expansions: Any = dict(zip(variables(model), space.expansions, strict=True))
    return {
        path: FieldSummary(
            field.kernel,
            field._distances,
            [d * field._fluctuation_ratio for d in field._distances],
            expansions[path].terms,
            energy_kept(field.kernel, ratios, expansions[path]),
            expansions[path].nodes,
            None if field.rotation is None else float(field.rotation),
        )
        for path, (field, ratios) in (field_ratios(model) or {}).items()
    }


def field_warnings(model: Model, summaries: dict[str, FieldSummary]) -> Iterator[str]:
    for path, (field, ratios) in (field_ratios(model) or {}).items():
        terms, energy = summaries[path].terms, summaries[path].energy
        if field.terms is not None and terms < field.terms:
            yield (
                f"{path}.field.terms = {field.terms}: only {terms} exist above rounding, "
                "and all are kept"
            )
        usual = energy_kept(field.kernel, ratios, plan(field.kernel, ratios, None, None))
        if (field.energy or field.terms) and energy < max(field.energy or 0, usual - 0.03) - 1e-4:
            yield Grave(
                f"{path}.field keeps only {energy:.1%} of its variance in {terms} KL terms, "
                f"which can make Pf too low; raise its energy or terms, or leave them out"
            )
        if min(n / ratio for n, ratio in zip(summaries[path].nodes, ratios, strict=True)) < 2:
            yield Grave(f"{path}.field is finer than its mesh can follow; narrow the section")


def on_a_level_mesh(job: Job, path: str, values: np.ndarray, box: Any) -> np.ndarray:
    """Values on a field's own mesh, which may be rotated, as values over `box`."""
    distribution: Any = variables(job.study.model)[path]
    if (turn := turn_of(distribution.field, np)) is not None:
        from scipy.ndimage import map_coordinates

        across, up = np.linspace(box[0], box[1], _ROTATED_NODES).T
        x, y = np.meshgrid(across, up, indexing="ij")
        sides = zip(turned(turn, x, y), *box_in_own_axes(turn, box, np), values.shape, strict=True)
        places = [(at - low) / (high - low) * (count - 1) for at, low, high, count in sides]
        values = map_coordinates(values, places, order=1, mode="nearest")
    return values


def on_the_section(job: Job, path: str, values: np.ndarray, box: Any) -> np.ndarray:
    """As `on_a_level_mesh`, for the field's own values, which get their trend."""
    values, distribution = on_a_level_mesh(job, path, values, box), variables(job.study.model)[path]
    if distribution.trend is None:
        return values
    levels = np.linspace(box[0, 1], box[1, 1], values.shape[1])[None] + job.origin[1]
    return np.asarray(with_trend(values, distribution, 0.0).at(levels, levels))
