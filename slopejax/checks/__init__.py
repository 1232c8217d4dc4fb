"""Faults that make a model unusable, and slips that deserve a warning.

Each check yields messages that name the path, the value and the fix. Traced numbers cannot be
looked at and are passed over; `study.problem` guards them inside the computation.
"""

import jax

from slopejax.checks.arrays import array_faults
from slopejax.checks.history import history_faults, history_warnings
from slopejax.checks.layout import layout_faults, layout_warnings, line_order_faults
from slopejax.checks.loads import consolidation_faults, footing_faults, load_warnings
from slopejax.checks.randomness import correlation_faults, distribution_faults, term_faults
from slopejax.checks.reinforcement import placement_faults, reinforcement_warnings
from slopejax.checks.site_data import (
    observation_faults,
    observation_warnings,
    place_faults,
    state_faults,
    state_warnings,
)
from slopejax.checks.soils import placing_faults, soil_warnings
from slopejax.checks.spatial import spatial_warnings, trend_faults
from slopejax.checks.structure import structure_faults
from slopejax.checks.values import value_faults, value_warnings
from slopejax.checks.water import drawdown_faults, water_warnings
from slopejax.errors import prefixed
from slopejax.model.load_cases import AsSurvived
from slopejax.model.model import Model


def faults(model: Model, *, surveyed: bool = False) -> list[str]:
    """Every fault that can be judged. `surveyed` also requires polygons to reach the ground."""
    with jax.ensure_compile_time_eval():
        found = [*structure_faults(model)]
        if not isinstance(model, Model):
            return found
        found += [*array_faults(model), *value_faults(model), *distribution_faults(model)]
        if not any(fault.startswith(("soils:", "correlations")) for fault in found):
            found += correlation_faults(model, sound=not found)
        found += line_order_faults(model)
        # The rest can be judged only once every number and line is sound.
        found += [] if found else [*layout_faults(model, surveyed=surveyed), *term_faults(model)]
        found += [] if found else [*placing_faults(model), *drawdown_faults(model)]
        found += [] if found else [*footing_faults(model), *placement_faults(model)]
        found += [] if found else [*history_faults(model), *consolidation_faults(model)]
        found += [] if found else [*trend_faults(model), *observation_faults(model)]
        found += [] if found else [*place_faults(model), *state_faults(model, faults)]
    return found


def model_warnings(model: Model) -> list[str]:
    """Warnings about a concrete model that has no faults."""
    found = [*value_warnings(model), *soil_warnings(model), *water_warnings(model)]
    found += [*load_warnings(model), *layout_warnings(model), *spatial_warnings(model)]
    found += [*reinforcement_warnings(model), *history_warnings(model)]
    for k in range(len(model.survived)):
        past = [
            warning
            for warning in model_warnings(AsSurvived(k).apply(model))
            if warning not in found
        ]
        found += prefixed(f"survived.{k}: ", past)
    return [*found, *state_warnings(model), *observation_warnings(model)]
