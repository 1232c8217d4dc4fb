"""Bringing an inexact screen nearer to the method, trial by trial.

A trial's `scale` is F by the method over F by the screen, at mean values. Its `drift` is how the
logarithm of that changes with each variable that recuts the slices, below its mean and above it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium import methods
from slopejax.equilibrium.rough import rough_factor
from slopejax.model.model import Values
from slopejax.numerics import divide, matmul, packed
from slopejax.sampling.screening import screens_roughly, sliced_for_screen
from slopejax.search.grid import Trials
from slopejax.slices.slicer import Cut
from slopejax.study.problem import Problem, recutting
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import mean_at, value_at

_CHUNK = 1024
_PROBES = np.array([-1.5, 1.5])  # standard normals


def _is_scaled(problem: Problem) -> bool:
    return problem.method.traits.screen != problem.method.name or screens_roughly(problem)


def _drifting(problem: Problem) -> list[str]:
    """A grid strategy has no use for a drift, since it solves every trial of such a model."""
    return recutting(problem.model) if problem.model.search.strategy == "auto" else []


def is_corrected(problem: Problem) -> bool:
    return _is_scaled(problem) or bool(_drifting(problem))


def _offsets(problem: Problem, values: dict[str, Any]) -> list[Array]:
    return [values[p] - mean_at(problem.model, problem.origin, p) for p in _drifting(problem)]


def _probes(problem: Problem) -> dict[str, Array]:
    """Rows of values: each variable in turn is low and then high, with the rest at their means."""
    model, origin, paths = problem.model, problem.origin, _drifting(problem)
    return {
        path: jnp.full(2 * len(paths), mean_at(model, origin, path), float)
        .at[2 * k : 2 * k + 2]
        .set(value_at(model, origin, path, _PROBES))
        for k, path in enumerate(paths)
    }


def _ratios(slope: Slope, trials: Trials, rows: dict[str, Array]) -> Array:
    """[rows, trials]: F by the method over F by the screen, or 0 where either has no solution."""
    order = packed(trials.admissible, _CHUNK)

    def on_chunk(vectors: Array) -> Array:
        screened = jax.vmap(lambda trial: sliced_for_screen(slope, trial))(vectors)

        def ratio(values: Values, trial: Array, sliced: Cut, estimates: dict[str, Array]) -> Array:
            own = methods.or_infinity(slope.solve(slope.prepare(trial, values), values))
            rough = rough_factor(slope.method, slope.section, sliced, estimates, values)
            return jnp.where((own < jnp.inf) & (rough < jnp.inf), divide(own, rough, 1.0), 0.0)

        def of_row(row: dict[str, Array]) -> Array:
            values = slope.means_but(row) if row else slope.means
            return jax.vmap(lambda *each: ratio(values, *each))(vectors, *screened)

        return jax.lax.map(of_row, rows) if rows else of_row({})[None]

    def chunk(number: Array, ratios: Array) -> Array:
        numbers = jax.lax.dynamic_slice(order, (number * _CHUNK,), (_CHUNK,))
        return ratios.at[:, numbers].set(on_chunk(trials.vectors[numbers]), mode="drop")

    zeros = jnp.zeros((max(map(len, rows.values()), default=1), len(trials.vectors)))
    return jax.lax.fori_loop(0, -(-trials.admissible.sum() // _CHUNK), chunk, zeros)


def scale_and_drift(slope: Slope, trials: Trials) -> tuple[Array | None, Array | None]:
    """[trials] and [trials, 2 x variables]; each None where the screen has no need of it."""
    problem, scale = slope.problem, None
    if not is_corrected(problem):
        return None, None
    rows = probes = _probes(problem)
    if _is_scaled(problem):
        means = {path: mean_at(problem.model, problem.origin, path) for path in probes}
        rows = {path: jnp.append(means[path], probes[path]) for path in probes}
    ratios = _ratios(slope, trials, rows)
    if _is_scaled(problem):
        scale, ratios = ratios[0], divide(ratios[1:], ratios[:1])
    if not probes:
        return scale, None
    steps = jnp.stack(_offsets(problem, probes)).sum(axis=0)  # one variable moves in each row
    return scale, divide(jnp.log(jnp.where(ratios > 0, ratios, 1.0)), steps[:, None]).T


def drifted(problem: Problem, drift: Array, drawn: dict[str, Any]) -> Array:
    """[trials, samples]: the factor by which each sample changes these trials' scales."""
    offsets = _offsets(problem, drawn)
    sides = [side(offset, 0.0) for offset in offsets for side in (jnp.minimum, jnp.maximum)]
    return jnp.exp(matmul(drift, jnp.stack(sides)))
