"""The yield acceleration, and Newmark's displacement, at mean values."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.analysis.asking import answered
from slopejax.analysis.stability import Solved, least_with_gradient
from slopejax.model.model import Model
from slopejax.model.outline import library
from slopejax.model.parts import GRAVITY
from slopejax.numerics import Number, float_type
from slopejax.pytree import node
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.solvers import yielding
from slopejax.solvers.newmark import displacement
from slopejax.study.outcome import Asked, Outcome, unless_failed
from slopejax.study.problem import Problem
from slopejax.study.study import Analysis
from slopejax.study.surfaces import GivenSurface, SlipSurface, in_place, slices_in_place

_DIFFERENTIABLE = "yield_acceleration", "displacement", "reversed_displacement"


@node
class Yielding(Outcome):
    """What `yield_acceleration` and `newmark` give. Unless `ok`, its numbers are NaN.

    Attributes:
        yield_acceleration: The kh at which F is 1, or the model factor, as a share of gravity.
        displacement: Of the block, from `newmark` alone (m or ft).
        reversed_displacement: Likewise, with the record's sign changed.
        factor_of_safety: On this surface, with no earthquake. Another may have a lower one.
        surface: The given one, or that with the least yield acceleration.
        slices: Columns by name, at the yield acceleration.
    """

    yield_acceleration: Array
    displacement: Array | None
    reversed_displacement: Array | None
    factor_of_safety: Array
    surface: SlipSurface
    slices: dict[str, Array]
    code: Array
    _asked: Asked


def code_of(solved: Solved) -> Array:
    return status.first_fault(
        solved.code, jnp.where(solved.factor > 1, status.OK, status.FAILS_AT_REST)
    )


def record_of(model: Any) -> tuple[Number, Number]:
    """Its steps of time, taken before any rounding; and its accelerations."""
    record = model.seismic.record
    steps = library(record).diff(record[:, 0])
    return steps.astype(float_type()), record[:, 1].astype(float_type())


@partial(Kernel, options=UNOPTIMISED)
def displacements(record: tuple[Array, Array], accelerations: Array, gravity: Array) -> Array:
    """For each of some yield accelerations."""
    return gravity * jnp.vectorize(partial(displacement, *record))(accelerations)


def gravity_in(model: Model) -> Number:
    return np.asarray(GRAVITY[model.units], float_type())


def _at_yield(model: Model, problem: Problem, origin: Number, asked: Asked) -> Yielding:
    solved, score = least_with_gradient(problem.at_means)
    code, least = code_of(solved), yielding.acceleration(score)
    slid: list[Array | None] = [None, None]
    if asked.analysis.type == "newmark":
        record = record_of(model)
        is_sound = (record[0] >= 0).all() & jnp.isfinite(record[1]).all()
        code = status.first_fault(jnp.where(is_sound, status.OK, status.OUT_OF_RANGE), code)
        either_way = ((record[0], sign * record[1]) for sign in (1, -1))
        slid = [displacements(shaking, least, gravity_in(model)) for shaking in either_way]
    least, slid, at_rest = unless_failed(code, (least, slid, solved.at_rest))
    surface, table = in_place(solved.surface, origin), slices_in_place(solved.slices, origin)
    return Yielding(least, slid[0], slid[1], at_rest, surface, table, code, asked)


def _yielding(model: Model, settings: Analysis, surface: Any) -> Yielding:
    differentiable = _DIFFERENTIABLE if surface is None else None
    return answered(_at_yield, model, settings, surface, differentiable)


def yield_acceleration(
    model: Model,
    *,
    method: str | None = None,
    surface: GivenSurface | None = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> Yielding:
    """The least kh that fails the slope at mean values. It takes the place of `seismic.kh`.

    Works under `jit`, `vmap` and `grad`: `yield_acceleration` has first derivatives. `run` gives
    its distribution as well.

    Args:
        model: Its distributions are taken at their means.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface` or a result's surface. Without one, it searches as `model.search` says.
        slices: Their number; 40 by default.
        interslice: For Morgenstern-Price, "half_sine" (the default) or "constant".

    Returns:
        A `Yielding`, with `yield_acceleration` and `surface`. Check its `status`.
    """
    return _yielding(model, Analysis("yield_acceleration", method, interslice, slices), surface)


def newmark(
    model: Model,
    *,
    method: str | None = None,
    surface: GivenSurface | None = None,
    slices: int | None = None,
    interslice: str | None = None,
) -> Yielding:
    """As `yield_acceleration`, with how far a rigid block slides under `seismic.record`.

    Works under `jit`, `vmap` and `grad`: both displacements have derivatives, in the record too.

    Args:
        model: With a `seismic.record`. Its distributions are taken at their means.
        method: Of limit equilibrium, as in `Analysis`.
        surface: A `Surface` or a result's surface. Without one, it searches as `model.search` says.
        slices: Their number; 40 by default.
        interslice: For Morgenstern-Price, "half_sine" (the default) or "constant".

    Returns:
        A `Yielding`, with `displacement`, `yield_acceleration` and `surface`. Check its `status`.
    """
    return _yielding(model, Analysis("newmark", method, interslice, slices), surface)
