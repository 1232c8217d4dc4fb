"""What the pure calls share: posing a model, on circles or on polylines as the slope needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.analysis.shapes import is_open, only_if, wants_polylines, with_shape
from slopejax.model.model import Model
from slopejax.numerics import Number
from slopejax.pytree import evolve, is_traced
from slopejax.study.outcome import Asked, differentiable_in
from slopejax.study.problem import Problem, pose
from slopejax.study.study import Analysis

Solve = Callable[[Model, Problem, Number, Asked], Any]  # the third is the origin


def _padded(part: Array, rows: int, mode: str) -> Array:
    return jnp.pad(part, [(0, max(rows - len(part), 0))] + [(0, 0)] * (part.ndim - 1), mode)


def _fitted(outcome: Any, other: Any) -> Any:
    """With the structure of an outcome on the other shape. What is added has no length."""
    surface, circle = outcome.surface, outcome.surface.circle
    points = _padded(surface.polyline, len(other.surface.polyline), "edge")
    circle = jnp.full(3, jnp.nan, points.dtype) if circle is None else circle
    outcome = evolve(outcome, surface=evolve(surface, circle=circle, polyline=points))
    if not hasattr(outcome, "slices"):
        return outcome
    count = len(other.slices["x"])
    columns = {name: _padded(own, count, "constant") for name, own in outcome.slices.items()}
    return evolve(outcome, slices=type(outcome.slices)(columns))


def answered(
    solve: Solve,
    model: Model,
    analysis: Analysis,
    surface: Any,
    differentiable: tuple[str, ...] | None,
) -> Any:
    """An outcome, of which only the `differentiable` parts have derivatives; all, if None."""

    def on(model: Model, posed: tuple[Problem, Number]) -> Any:
        return solve(model, *posed, Asked.of(model, analysis, posed[0]))

    def on_polylines(model: Model) -> Any:
        return on(model, pose(with_shape(model, "polyline"), analysis))

    posed = pose(model, analysis, surface)
    governs = is_open(model, analysis, surface) and wants_polylines(posed[0])
    if not is_traced(governs):
        outcome = on_polylines(model) if governs else on(model, posed)
    else:
        line = only_if(governs, on_polylines, model)
        arc = only_if(~governs, lambda own: on(own, pose(own, analysis)), model)
        both = _fitted(line, arc), _fitted(arc, line)
        outcome = jax.tree.map(lambda *parts: jnp.where(governs, *parts), *both)
    if differentiable is None:
        return outcome
    return differentiable_in(outcome, posed[0], *differentiable)
