"""What the results of the pure calls share: a status, and a way to plain data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.errors import InputError
from slopejax.model.model import Model
from slopejax.model.paths import children
from slopejax.pytree import evolve, is_traced, node, take
from slopejax.runtime.derivatives import not_differentiable
from slopejax.study.elements import rows_of
from slopejax.study.problem import Problem
from slopejax.study.results import HEADLINES, Result, notebook_page
from slopejax.study.study import Analysis, Study, method_name
from slopejax.study.surfaces import slice_rows


def unless_failed(code: Array, tree: Any) -> Any:
    """NaN, in values and in gradients, wherever there is no trustworthy answer."""
    valid = jnp.where(code == status.OK, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * valid, tree)


@node
class Asked:
    """What a pure call was given, kept so that its result can be drawn."""

    model: Model
    analysis: Analysis
    is_polyline: Any  # as it turned out, which may differ across a batch

    @classmethod
    def of(cls, model: Model, analysis: Analysis, problem: Problem) -> "Asked":
        arrays = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), model)
        # Results that differ only in what is left out here stay of one structure.
        return cls(
            evolve(arrays, _expansions=None, _averages=None),
            Analysis(analysis.type, analysis.method),
            np.asarray(problem.shape == "polyline"),
        )


class Outcome:
    """The status of a pure call. Where it is not "ok", the numbers are NaN."""

    code: Array
    _asked: Asked

    @property
    def ok(self) -> Array:
        """Usable under `jit` and `vmap`, where `status` is not."""
        return self.code == status.OK

    @property
    def status(self) -> Any:
        """The text "ok", or the reason; for a batch, a list of them."""
        reasons = np.vectorize(status.REASONS.get, otypes=[object])(np.asarray(self.code))
        return reasons.tolist()

    @property
    def shape(self) -> Any:
        """As used: "circle" or "polyline"; for a batch, a list of them."""
        return np.where(np.asarray(self._asked.is_polyline), "polyline", "circle").tolist()

    @property
    def method(self) -> Any:
        """As used; for a batch, a list of them."""
        return np.vectorize(partial(method_name, self._asked.analysis.method))(self.shape).tolist()

    def to_dict(self) -> Any:
        """Plain data with the JSON's keys, and None for NaN; for a batch, a list of them."""
        if is_traced(self):
            raise InputError("to_dict needs numbers: return the result from the transform first")
        on_host = jax.device_get(self)
        if np.ndim(self.code):
            return [take(on_host, k).to_dict() for k in range(len(self.code))]
        return as_result(on_host).to_dict()

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) or np.ndim(self.code) else notebook_page(as_result(self))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return f"{type(self).__name__}(<traced or batched, shape {np.shape(self.code)}>)"
        names = [name for name in HEADLINES if getattr(self, name, None) is not None]
        numbers = ", ".join(f"{name}={float(getattr(self, name)):.4g}" for name in names)
        return f"{type(self).__name__}(status={self.status!r}, {numbers})"


def differentiable_in(outcome: Any, problem: Problem, *names: str) -> Any:
    """With an error in place of the derivative of anything else."""
    outcome = evolve(outcome, surface=evolve(outcome.surface, _is_found=problem.searches))
    kept = {*names, "code", "_asked"}
    others = {name: part for name, part in vars(outcome).items() if name not in kept}
    return evolve(outcome, **not_differentiable(others, problem))


def element_rows(outcome: Any) -> list[dict[str, Any]] | None:
    if outcome._held is None:
        return None
    return getattr(as_result(outcome), "reinforcement", None)


def as_result(outcome: Outcome) -> Result:
    """One concrete outcome in the form that a run gives."""
    if is_traced(outcome) or np.ndim(outcome.code):
        raise InputError(
            "this result is traced or a batch; return it from the transform, and pick one with "
            "jax.tree.map(lambda leaf: leaf[0], result)"
        )
    outcome = jax.device_get(outcome)
    model = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), outcome._asked.model)
    analysis = outcome._asked.analysis
    data: dict[str, Any] = {"type": analysis.type, "method": outcome.method, "shape": outcome.shape}
    data |= {"units": model.units, "status": outcome.status} | children(outcome)
    data |= {"sensitivities": getattr(outcome, "sensitivities", None), "code": None}
    if (held := getattr(outcome, "_held", None)) is not None and outcome.code == status.OK:
        data["reinforcement"] = rows_of(model, held)
    if "slices" in data:
        data["slices"] = slice_rows(data["slices"])
    keys = {name: value for name, value in data.items() if value is not None}
    return Result(keys, Study(model, analysis), {})
