"""Readings that are closer than a field's mesh can tell apart, which are averaged in runs."""

from typing import Any

import numpy as np

from slopejax.model.expansions import field_ratios
from slopejax.model.outline import library
from slopejax.model.parts import METRE
from slopejax.model.paths import variables
from slopejax.model.site_data import Observation
from slopejax.model.tables import Tables
from slopejax.numerics import Number
from slopejax.probability.distributions import Field
from slopejax.probability.fields import turn_of, turned
from slopejax.probability.karhunen_loeve import Expansion
from slopejax.pytree import is_traced

FEW_POINTS = 200  # a table of no more is taken point by point
_CELLS_IN_A_DISTANCE = 10


def cell_of(field: Field, expansion: Expansion, ratios: Number) -> tuple[Number, Number]:
    """The sides of the cell within which readings are averaged, along the field's own axes."""
    xp = library(ratios)
    sides = zip(field._distances, ratios, expansion.nodes, strict=True)
    across, up = (
        distance * ratio / xp.minimum(nodes - 1, xp.maximum(_CELLS_IN_A_DISTANCE * ratio, 8))
        for distance, ratio, nodes in sides
    )
    return across, up


def cells_apart(field: Field, cell: tuple, across: Number, up: Number, xp: Any) -> Number:
    """How many cells each step is."""
    first, second = turned(turn_of(field, xp), across, up)
    return xp.hypot(first / cell[0], second / cell[1])


def readings_in(observation: Any) -> int:
    return len(observation.points if observation.cpt is None else observation.cpt.depth)


def _count(model: Tables, observation: Any, fields: dict[str, tuple]) -> int:
    if variables(model)[observation.of].field is None:
        return 1
    field, ratios = fields[observation.of]
    cell = cell_of(field, dict(model._expansions or ())[observation.of], np.array(ratios))
    if observation.cpt is not None:
        down = np.diff(observation.cpt.depth) * METRE[model.units]
        steps = cells_apart(field, cell, 0 * down, down, np)
        diagonal = np.hypot(*np.array(ratios) * field._distances)
        height = ratios[1] * field._distances[1] if field.rotation is None else diagonal
        most = cells_apart(field, cell, 0.0, height, np)
        return int(min(np.minimum(steps, 1).sum(), most)) + 1
    if len(points := np.asarray(observation.points)) <= FEW_POINTS:
        return len(points)
    across, up = np.diff(points[:, :2], axis=0).T
    return int(np.minimum(cells_apart(field, cell, across, up, np), 1).sum()) + 1


def _places_are_traced(observation: Observation) -> bool:
    return is_traced((observation.points, getattr(observation.cpt, "depth", None)))


def remembered_averages(model: Tables) -> tuple[int, ...] | None:
    """How many each observation makes: as its places decide, or as the last model had it."""
    if not model.observations:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            fields = field_ratios(model)
            if fields is None or any(map(_places_are_traced, model.observations)):
                return model._averages
            return tuple(_count(model, own, fields) for own in model.observations)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, StopIteration):
        return None  # a faulty model can be built; the checks name its faults when it is used


def averages(model: Tables) -> tuple[int, ...]:
    known, found = model._averages or (), variables(model)
    if len(known) != len(model.observations):
        known = tuple(map(readings_in, model.observations))

    def count(observation: Observation, remembered: int) -> int:
        if found[observation.of].field is None:
            return 1
        is_few = observation.cpt is None and readings_in(observation) <= FEW_POINTS
        return readings_in(observation) if is_few else min(remembered, readings_in(observation))

    return tuple(map(count, model.observations, known))
