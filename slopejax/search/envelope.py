"""The gradient of a least value over surfaces, by the envelope theorem.

At a smooth optimum it is the gradient on the critical surface, held still. But optima often lie on
a bound, a kink or a jump of F, which moves with the inputs. Those that the geometry foretells, such
as a toe or a layer that is touched, are held: the surface moves with all of them at once. Any
others show among probes around the optimum, whose gradients are mixed in the proportion that
cancels the slope of F. If no mixture does, the gradient cannot be trusted, and is NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.parts import Search
from slopejax.numerics import divide, matmul, norm
from slopejax.search.critical import shape_of
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.site import Site

# (inputs, offsets of any further coordinates) to the site and the objective of a trial on it
Bind = Callable[[Any, Array], tuple[Site, Callable[[Any], Array]]]

_PROBE = 1e-3  # of a slide's span: far enough to bracket an optimum that was left a little off
_HELD = 3 * _PROBE  # nothing that a probe could cross is left free
_ON_THE_MARK = 1e-4
_SMOOTH = 2e-3  # slopes of F that vary less than this among the probes show no kink
_DEPENDENT = 0.02  # the sine of the angle below which a condition repeats earlier ones
_UNCANCELLED = 0.1  # of F for a move of one span


class Optimum(NamedTuple):
    search: Search
    trial: Array
    family: Array  # for a grid strategy, the trial's number


def _least_norm(rows: Array, right: Array, negligible: float) -> Array:
    """The least x with rows @ x = right, by Gram-Schmidt, skipping rows that add too little."""

    def eliminate(state: tuple, k: Array) -> tuple[tuple, None]:
        rows, right, solution = state
        length = norm(rows[k])
        scale = jnp.where(length > negligible, divide(1.0, length), 0.0)
        unit, wanted = rows[k] * scale, right[k] * scale
        overlap = matmul(rows, unit)[:, None]
        solution += unit[:, None] * wanted[None]
        return (rows - overlap * unit[None], right - overlap * wanted[None], solution), None

    start = rows, right, jnp.zeros((rows.shape[1], right.shape[1]))
    return jax.lax.scan(eliminate, start, jnp.arange(len(rows)))[0][2]


def _mixture(slopes: Array, valid: Array) -> Array:
    """Weights that sum to 1, stay near even, and cancel the slopes [probes, coordinates]."""
    even = valid / valid.sum(dtype=slopes.dtype)
    mean = matmul(even, slopes)
    spread = (slopes - mean[None]) * valid[:, None]
    rows = jnp.hstack([spread.T, _SMOOTH * np.eye(len(mean))])
    return even + _least_norm(rows, -mean[:, None], 0.0)[: len(even), 0]


def _holding(shape: Any, site: Site, trial: Array) -> Callable[[Site, Array], Array]:
    """From a moved site and an offset, the trial that keeps to whatever this one lies on."""
    units = shape.units_of(trial)

    def gaps_at(offset: Array) -> tuple[Array, Array]:
        return (gaps := shape.gaps(site, trial + units * offset)), gaps

    normals, gaps = jax.jacfwd(gaps_at, has_aux=True)(0 * trial)
    lengths = norm(normals)
    distances = jnp.nan_to_num(abs(divide(gaps, lengths, 1.0)), nan=1.0)
    # Nearest first: where conditions conflict, the one that is truly met prevails.
    nearness, held = jax.lax.top_k(-distances, min(len(gaps), 2 * len(trial) + 2))
    scale = jnp.where(nearness > -_HELD, divide(1.0, lengths[held]), 0.0)
    rows = jnp.nan_to_num(normals[held]) * scale[:, None]
    inverse = _least_norm(rows, jnp.diag(scale), _DEPENDENT)
    free = np.eye(len(trial)) - matmul(inverse, jnp.nan_to_num(normals[held]))

    # A search creeps to the very brink of a step in F, where probes would spill over it.
    wanted = jnp.where(nearness > -_ON_THE_MARK, 0.0, gaps[held])

    def place(moved: Site, offset: Array) -> Array:
        probe = shape.drifted(site, moved, trial) + units * matmul(free, offset)
        drift = jnp.where(scale > 0, shape.gaps(moved, probe)[held] - wanted, 0.0)
        return probe - units * matmul(inverse, drift)

    return place


def _probes(dimension: int) -> np.ndarray:
    """Opposite pairs, so that their mean is at the optimum."""
    pairs = min(dimension + 4, 40)
    half = np.random.default_rng(0).standard_normal((pairs, dimension))
    return _PROBE * np.concatenate([half, -half]).clip(-2, 2)


def optimum_gradient(bind: Bind, inputs: Any, optimum: Optimum | None, further: int = 0) -> Any:
    """The gradient of an objective that is least over surfaces, and in `further` coordinates."""
    own, place = 0, None
    if optimum is not None and optimum.search.strategy == "auto":
        site = bind(inputs, jnp.zeros(further))[0]
        own, place = len(optimum.trial), _holding(shape_of(optimum.search), site, optimum.trial)

    def value(live: Any, offset: Array) -> Array:
        site, objective = bind(live, offset[own:])
        if optimum is None:
            return objective(None)
        if place is None:
            return objective(
                grid_of(site, two_stages(optimum.search).points).vectors[optimum.family]
            )
        return objective(place(site, offset[:own]))

    if not own + further:
        return jax.grad(value)(inputs, jnp.zeros(0))
    values, (gradients, slopes) = jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0))(
        inputs, _probes(own + further)
    )
    valid = jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)
    size = jnp.maximum(jnp.where(valid, values, jnp.inf).min(), 0.1)
    slopes = jnp.where(valid[:, None], slopes / size, 0.0)
    weights = _mixture(slopes, valid)
    trusted = valid.any() & (norm(matmul(weights, slopes)) < _UNCANCELLED)

    def mixed(parts: Array) -> Array:
        usable = valid.reshape(-1, *(1,) * (parts.ndim - 1))
        mixture = jnp.tensordot(weights, jnp.where(usable, parts, 0.0), 1, precision="highest")
        return jnp.where(trusted, mixture, jnp.nan)

    return jax.tree.map(mixed, gradients)
