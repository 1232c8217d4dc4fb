"""Each key's value against the type and the choices that it is declared with."""

from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any

import numpy as np

from slopejax import limits
from slopejax.errors import shown, suggest
from slopejax.keys import RECORD, Real, keys_of
from slopejax.model.parts import (
    Direction,
    Factor,
    Line,
    MovingLine,
    OneOrTwo,
    Pair,
    Points,
    Several,
    ShiftedLine,
    SoilValue,
    Value,
)
from slopejax.probability.distributions import Distribution, Lengths
from slopejax.probability.spatial import Grid

_VALUE = ("a number", "a distribution")
_FORMS: dict[Any, tuple[str, ...]] = {
    Real | None: ("a number",),
    Value | None: _VALUE,
    SoilValue | None: (*_VALUE, "a grid"),
    Factor | None: (*_VALUE, "a grid"),
    Points | None: ("points",),
    Line | None: (*_VALUE, "points"),
    MovingLine | None: (*_VALUE, "points", "a shifted line"),
    OneOrTwo | None: (*_VALUE, "a pair"),
    Several | None: (*_VALUE, "a pair", "a list of them"),
    Direction | None: _VALUE,
    Lengths | None: ("a number", "a pair"),
    Pair | None: ("a pair",),
}


def choice_faults(path: str, value: Any, choices: Any) -> Iterator[str]:
    if not isinstance(value, str) or value not in choices:
        yield f"{path} = {shown(value)}: not a choice; {suggest(value, choices)}"


def count_faults(path: str, value: Any, low: int, high: int) -> Iterator[str]:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and low <= value <= high):
        yield f"{path} = {shown(value)}: give a whole number from {low:,} to {high:,}"


def form_of(value: Any) -> str:
    if isinstance(value, Distribution):
        return "a distribution"
    if isinstance(value, Grid | ShiftedLine):
        return "a grid" if isinstance(value, Grid) else "a shifted line"
    if isinstance(value, tuple):
        inner = {form_of(item) for item in value}
        if not inner or not inner <= set(_VALUE):
            return "other"
        return "a pair" if len(value) == 2 else "a list of them"
    if not isinstance(value, float) and not hasattr(value, "dtype"):
        return "other"
    shape = np.shape(value)
    if len(shape) == 2 and shape[1] == 2:
        return "points"
    return {(): "a number", (2,): "a pair"}.get(shape, "other")


def switch_faults(path: str, value: Any) -> Iterator[str]:
    if not isinstance(value, bool | np.bool_):
        yield f"{path} = {shown(value)}: give true or false"


def form_faults(path: str, value: Any, *forms: str, most: int = limits.POINTS) -> Iterator[str]:
    if form_of(value) not in forms:
        yield f"{path} = {shown(value)}: give {' or '.join(forms)}"
    elif form_of(value) == "points" and not 2 <= len(value) <= most:
        yield f"{path} has {len(value):,} points: give from 2 to {most:,}"


def key_faults(prefix: str, table: Any) -> Iterator[str]:
    for name, key in keys_of(type(table)).items():
        path, value, forms = prefix + name, getattr(table, name), _FORMS.get(key.type | None)
        if value is None and key.default is None:
            continue
        if key.choices and (isinstance(value, str) or not forms):
            yield from choice_faults(path, value, key.choices)
        elif value is None and key.default is MISSING:
            yield f"{path} is missing: give it"
        elif key.range and key.type == int | None:
            yield from count_faults(path, value, *key.range[:2])
        elif key.type == bool | None:
            yield from switch_faults(path, value)
        elif forms:
            most = limits.CSV_ROWS if key.quantity is RECORD else limits.POINTS
            yield from form_faults(path, value, *forms, most=most)
