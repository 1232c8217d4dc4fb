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
from slopejax.pytree import take
from slopejax.search.critical import shape_of
from slopejax.search.grid import grid_of, two_stages
from slopejax.search.site import Site, ground_marks

# (inputs, offsets of any further coordinates) to the site and the objective of a trial on it
Bind = Callable[[Any, Array], tuple[Site, Callable[[Any], Array]]]

_PROBE = 1e-3  # of a slide's span: far enough to bracket an optimum that was left a little off
_HELD = 3 * _PROBE  # nothing that a probe could cross is left free
_ON_THE_MARK = 1e-4
_SMOOTH = 2e-3  # slopes of F that vary less than this among the probes show no kink
_DEPENDENT = 0.02  # the sine of the angle below which a condition repeats earlier ones
_UNCANCELLED = 0.1  # of F for a move of one span
_GENTLE, _FALLING_FAST = 0.3, 1.0  # likewise
_ASTRAY = 1.01  # times the optimum's value: probes all above this are not around it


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


def _mixture(slopes: Array, steepness: Array) -> Array:
    """Weights that sum to 1 and cancel the slopes [probes, coordinates].

    They stay near even, but a probe far steeper than the rest is on a wall, and gets little.
    """
    trust = 1 / (1 + (steepness / (_GENTLE + 2 * steepness.min())) ** 2)
    usual = trust / trust.sum()
    mean, leeway = matmul(usual, slopes), jnp.sqrt(trust)
    rows = jnp.hstack([((slopes - mean[None]) * leeway[:, None]).T, _SMOOTH * np.eye(len(mean))])
    return usual + leeway * _least_norm(rows, -mean[:, None], 0.0)[: len(usual), 0]


def _holding_ends(site: Site, trial: Array) -> Callable[[Site, Array], Array]:
    """Puts the ends of any trial on the marks of the ground that those of this one lie on.

    They come before all else: beside an outcrop, the bulge that touches the layer goes with the
    square root of the distance, which is too steep to hold by.
    """
    offsets, span = trial[:2, None] - ground_marks(site)[None], abs(trial[1] - trial[0])
    nearest = abs(offsets).argmin(axis=1)
    offset = offsets[np.arange(2), nearest]
    is_held = abs(offset) < _PROBE * span

    def with_ends(moved: Site, other: Array) -> Array:
        ends = jnp.where(is_held, ground_marks(moved)[nearest] + offset, other[:2])
        return jnp.append(ends, other[2:])

    return with_ends


def _holding(shape: Any, site: Site, trial: Array) -> Callable[[Site, Array], Array]:
    """From a moved site and an offset, the trial that keeps to whatever this one lies on."""
    units, with_ends = shape.units_of(trial), _holding_ends(site, trial)

    def linearised(on: Site, at: Array) -> tuple[Array, Array]:
        def gaps_at(offset: Array) -> tuple[Array, Array]:
            return (gaps := shape.gaps(on, with_ends(on, at + units * offset))), gaps

        normals, gaps = jax.jacfwd(gaps_at, has_aux=True)(0 * at)
        return jnp.nan_to_num(normals), gaps

    normals, gaps = linearised(site, trial)
    distances = jnp.nan_to_num(abs(divide(gaps, norm(normals), 1.0)), nan=1.0)
    # Nearest first: where conditions conflict, the one that is truly met prevails.
    nearness, held = jax.lax.top_k(-distances, min(len(gaps), 2 * len(trial) + 2))
    is_held = nearness > -_HELD
    # A search creeps to the very brink of a step in F, where probes would spill over it.
    wanted = jnp.where(nearness > -_ON_THE_MARK, 0.0, gaps[held])

    def inverse_of(normals: Array) -> Array:
        scale = is_held * divide(1.0, norm(normals[held]))
        return _least_norm(normals[held] * scale[:, None], jnp.diag(scale), _DEPENDENT)

    def step_back(inverse: Array, gaps: Array) -> Array:
        return units * matmul(inverse, jnp.where(is_held, gaps[held] - wanted, 0.0))

    free = np.eye(len(trial)) - matmul(inverse_of(normals), normals[held])

    def place(moved: Site, offset: Array) -> Array:
        probe = shape.drifted(site, moved, trial) + units * matmul(free, offset)
        still, start = jax.lax.stop_gradient((moved, probe))

        def newton(at: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            normals, gaps = linearised(still, at)
            return at - step_back(inverse := inverse_of(normals), gaps), (at, inverse)

        # F can be very steep across a mark, so the last step is from a probe already on it.
        settled, inverse = take(jax.lax.scan(newton, start, length=3)[1], -1)
        is_near = norm(divide(settled - start, units)) < 10 * _HELD
        probe += jnp.where(is_near, settled - start, jnp.nan)
        probe -= step_back(inverse, shape.gaps(moved, with_ends(moved, probe)))
        return with_ends(moved, probe)

    return place


def _probes(dimension: int) -> np.ndarray:
    """The optimum itself, then opposite pairs, so that their mean is there."""
    pairs = min(dimension + 4, 40)
    half = np.random.default_rng(0).standard_normal((pairs, dimension))
    return _PROBE * np.concatenate([0 * half[:1], half, -half]).clip(-2, 2)


def optimum_gradient(bind: Bind, inputs: Any, optimum: Optimum | None, further: int = 0) -> Any:
    """The gradient of an objective that is least over surfaces, and in `further` coordinates."""
    own, place = 0, None
    if optimum is not None and optimum.search.strategy == "auto":
        site = bind(inputs, jnp.zeros(further))[0]
        own, place = len(optimum.trial), _holding(shape_of(optimum.search), site, optimum.trial)

    def value(live: Any, offset: Array, unheld: Array) -> Array:
        """`unheld` is zero, and there to give the slope of F across what is held."""
        site, objective = bind(live, offset[own:])
        if optimum is None:
            return objective(None)
        if place is None:
            grid = grid_of(site, two_stages(optimum.search).points)
            return objective(grid.vectors[optimum.family])
        trial = jnp.where((offset == 0).all(), optimum.trial, place(site, offset[:own]))
        return objective(trial + shape_of(optimum.search).units_of(optimum.trial) * unheld)

    if not own + further:
        return jax.grad(value)(inputs, jnp.zeros(0), jnp.zeros(0))
    probed = jax.vmap(jax.value_and_grad(value, (0, 1, 2)), (None, 0, None))(
        inputs, _probes(own + further), jnp.zeros(own)
    )
    at_optimum = probed[0][0]
    values, (gradients, slopes, across) = take(probed, slice(1, None))
    steepness = norm(jnp.hstack([slopes, across]))
    valid = jnp.isfinite(values) & jnp.isfinite(steepness)
    lowest = jnp.where(valid, values, jnp.inf).min()
    size = jnp.maximum(lowest, 0.1)
    slopes = jnp.where(valid[:, None], slopes / size, 0.0)
    weights = _mixture(slopes, jnp.where(valid, steepness / size, jnp.inf))
    is_around = lowest < _ASTRAY * jnp.maximum(at_optimum, 0.1)
    # Where F is still falling fast as it ends, a mixture would reach for an optimum beyond that.
    is_around &= valid.all() | (norm(slopes.sum(axis=0)) < _FALLING_FAST * valid.sum(dtype=float))
    trusted = is_around & (norm(matmul(weights, slopes)) < _UNCANCELLED)

    def mixed(parts: Array) -> Array:
        usable = valid.reshape(-1, *(1,) * (parts.ndim - 1))
        mixture = matmul(weights, jnp.where(usable, parts, 0.0))
        return jnp.where(trusted, mixture, jnp.nan)

    return jax.tree.map(mixed, gradients)
