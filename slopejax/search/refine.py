"""Continuous refinement of trial surfaces.

F has kinks and steps where a surface meets a corner or a layer, and optima tend to lie on them, so
the main method needs no gradient: an evolution strategy that learns the covariance of good steps.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.numerics import divide, epsilon, matmul, norm, positive, root, select
from slopejax.search.reinforced import is_on_a_brink
from slopejax.search.site import Site


class Score(NamedTuple):
    """`value` is infinite where a surface has no solution; `unsolved` is then a rough one."""

    value: Array
    unsolved: Any = np.inf


Objective = Callable[[Array], Score]


def scored(objective: Objective, trials: Array, usable: Array) -> Score:
    """Score a batch. Inadmissible trials are swapped for a sound one, so that none holds it up."""
    sound = jnp.where(usable[:, None], trials, trials[jnp.argmax(usable)][None])
    score = jax.vmap(objective)(sound)
    return Score(*(jnp.where(usable & ~jnp.isnan(part), part, jnp.inf) for part in score))


def off_the_brinks(shape: ModuleType, site: Site, trial: Array, value: Array) -> Array:
    """A value made a little worse on the very edge of a step in F, where a search would creep.

    The next kernel to solve that surface might round it to the other side.
    """
    if site.section.elements is None:
        return value
    slip = jax.lax.stop_gradient(shape.slip(site.section, trial))
    return value * jnp.where(is_on_a_brink(site.section, slip), 1 + 3e-3 * jnp.sign(value), 1.0)


class Population(NamedTuple):
    """The evolution from one start."""

    centre: Array
    marks: Array  # of the centre
    # Coordinates are scaled and signed by the first steps: a mirrored section takes the same path.
    units: Array
    factor: Array  # square root of the covariance of the steps, in those units
    best: Array
    value: Array
    family: Array
    age: Array  # in generations
    settled: Array  # the last generation's parents differed by rounding alone


def founded(
    shape: ModuleType, start: Array, value: Array, family: Array, marks: Array
) -> Population:
    first = shape.first_steps(start)
    units = norm(first) * jnp.sign(jnp.diagonal(first))
    factor, age = divide(first, units[:, None]), jnp.zeros((), int)
    return Population(start, marks, units, factor, start, value, family, age, jnp.array(False))


def fixed_noise(shape: ModuleType, dimension: int) -> np.ndarray:
    """[generations, population, dimension]: always the same, so that searches repeat."""
    sizes = shape.GENERATIONS, shape.POPULATION // 2, dimension
    half = np.random.default_rng(0).standard_normal(sizes)
    return np.concatenate([half, -half], axis=1)


def offspring(population: Population, noise: Array) -> Array:
    return population.centre[None] + matmul(noise, population.factor.T) * population.units[None]


def _cholesky(matrix: Array) -> Array:
    """By columns. For matrices this small, loading LAPACK would cost more than the whole search."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(len(rest)) >= k, divide(rest[k], root(rest[k, k])), 0.0)
        return rest - column[:, None] * column[None], column

    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1].T


@partial(jax.jit, static_argnames="shape")
def advanced(
    shape: ModuleType, old: Population, trials: Array, marks: Array, values: Array
) -> Population:
    """The next generation: centred on the best quarter, with steps more like theirs."""
    count = len(values) // 4
    weights = np.log(count + 0.5) - np.log(np.arange(1, count + 1))
    least, order = jax.lax.top_k(-values, count)
    # The weight of parents that have no solution goes to the best so far.
    share = jnp.where(jnp.isfinite(least), weights / weights.sum(), 0.0)
    parents = trials[order]
    best = jnp.where(-least[0] < old.value, parents[0], old.best)
    steps = jax.vmap(shape.step_from, (None, None, 0, 0))
    moves = divide(steps(old.centre, old.marks, parents, marks[order]), old.units[None])
    covariance = (1 - shape.LEARNING_RATE) * matmul(old.factor, old.factor.T)
    covariance += shape.LEARNING_RATE * matmul(moves.T * share[None], moves)
    # Some spread is kept in every direction, so that a start can leave a bound it has settled on.
    identity = np.eye(len(best))
    factor = _cholesky(covariance + (shape.ROUNDNESS * jnp.trace(covariance) + 1e-14) * identity)
    value = jnp.minimum(old.value, -least[0])
    return old._replace(
        centre=best + matmul(share, parents - best[None]),
        marks=matmul(share, marks[order]),
        factor=factor,
        best=best,
        value=value,
        age=old.age + 1,
        settled=-least[-1] - value < max(10 * epsilon(), 1e-10) * abs(value),
    )


class _Descent(NamedTuple):
    trial: Array
    value: Array
    gradient: Array
    inverse: Array  # of the Hessian


def polish(
    objective: Objective,
    shape: ModuleType,
    site: Site,
    start: Array,
    value: Array,
    family: Array,
    steps: int,
) -> tuple[Array, Array]:
    """Quasi-Newton steps on autodiff gradients, each trying many lengths in a batch."""
    first = shape.first_steps(start)
    lengths = 2.0 ** -np.arange(-2, 14)

    def evaluate(trial: Array) -> tuple[Array, Array]:
        trial, usable, _ = shape.project(site, trial, family)
        value = objective(jnp.where(usable, trial, start)).value
        value = off_the_brinks(shape, site, trial, value)
        return jnp.where(usable & ~jnp.isnan(value), value, jnp.inf), trial

    def step(_: Array, state: _Descent) -> _Descent:
        trial, best, gradient, inverse = state
        tried = trial[None] - lengths[:, None] * matmul(inverse, gradient)[None]
        (values, trials), gradients = jax.vmap(jax.value_and_grad(evaluate, has_aux=True))(tried)
        chosen, better = values.argmin(), values.min() < best
        new_gradient = jnp.nan_to_num(gradients[chosen])
        moved, change = trials[chosen] - trial, new_gradient - gradient
        rho = positive(divide(1.0, jnp.sum(moved * change)))
        left = jnp.eye(len(trial)) - rho * moved[:, None] * change[None]
        inverse = matmul(matmul(left, inverse), left.T) + rho * moved[:, None] * moved[None]
        # A failed step still brings back the gradient from just beyond the kink that stopped it.
        taken = _Descent(trials[chosen], values[chosen], new_gradient, inverse)
        return select(better, taken, _Descent(trial, best, new_gradient, fresh))

    fresh = 10 * matmul(first, first.T)
    return jax.lax.fori_loop(0, steps, step, _Descent(start, value, 0 * start, fresh))[:2]
