"""The design points of a slope: where its least F over all surfaces reaches 1 nearest the origin.

The work goes in rounds. Each holds u still and searches the slope as it is there, then finds the
design point of each surface that the search ended on.

1. Scouting rounds rank the seeds by a quick index, and so bring out modes whose F is high but
   uncertain. One is at the medians. Two more go with each variable that can have no effect there.
2. One round finds the least F at the medians.
3. The rest are at the design points so far, until a search at the nearest no longer moves it.
4. A polyline that is critical at one point is a poor guess at the next, so a few last rounds are
   spread around the design points. Their slides serve the whole slope's index.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from slopejax import status
from slopejax.analysis.limit_states import (
    following_limit_state,
    is_bridged,
    limit_state,
    margin_by,
    moved_along,
    ratio_to_janbu,
    slope_at,
    solver_on,
    straightened,
)
from slopejax.equilibrium.methods import or_infinity
from slopejax.model.paths import key_at, variables
from slopejax.numerics import divide, matmul, norm
from slopejax.pytree import take
from slopejax.reliability.first_order import LimitState
from slopejax.reliability.rays import Nearest, nearest_root
from slopejax.search.critical import find
from slopejax.search.multistart import Start, is_plain
from slopejax.search.refine import Score
from slopejax.study.problem import Slope

MATTERS = 0.01  # of the first mode's probability
_KEPT = 8  # modes
_SAME_MODE = 0.95  # correlation above which two design points fail together
_LEANS = 0.1  # a difference in one direction cosine
_MOST_VISITS, _PAIRS_AROUND = 16, 5
_STILL = 0.05  # a design point that a search moves less than this has been found
_AS_NEAR = 0.02
_CLEARLY_FAILED = 0.995
_FIRST_EFFORT = 0.375  # of the rounds at the medians


class Modes(NamedTuple):
    """Distinct design points, nearest first. Unused places have an infinite `beta`."""

    beta: Array
    alpha: Array
    converged: Array
    trial: Array  # on the slope as it is at `anchor`
    family: Array
    anchor: Array
    ratio: Array  # of its F there to Janbu's, or 0: see `is_bridged`
    visited: Array  # there has been a search at or near this point
    confirmed: Array  # which found that nothing has clearly failed, and left the point still

    @property
    def u(self) -> Array:
        return jnp.where(jnp.isfinite(self.beta), self.beta, 0.0)[..., None] * self.alpha


def _distinct(modes: Modes, axes: Array, handicap: Array | float = 0.0) -> Modes:
    leanings = matmul(modes.alpha, axes.T)

    def pick(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = remaining.argmin()
        alike = matmul(modes.alpha, modes.alpha[best]) > _SAME_MODE
        if len(axes):  # a level that only one of the two moves may yet bring that one nearer
            alike &= modes.visited | (abs(leanings - leanings[best][None]) < _LEANS).all(axis=1)
        return jnp.where(alike, jnp.inf, remaining), (best, jnp.isfinite(remaining[best]))

    # Of two that are as near, the one that converged stands.
    ranks = modes.beta + handicap + _AS_NEAR * ~modes.converged
    chosen, exists = jax.lax.scan(pick, ranks, length=_KEPT)[1]
    return take(modes, chosen)._replace(beta=jnp.where(exists, modes.beta[chosen], jnp.inf))


def _position_axes(slope: Slope) -> Array:
    """[variables, dimension]: the way in u that moves each level, boundary, capacity or the like.

    These can have no effect at their medians, as a water table under the slide has none.
    """
    space, paths = slope.joint.space, list(variables(slope.joint.model))
    quantities = [key_at(paths[k]).quantity for k in space.plain]
    rows = [row for row, own in enumerate(quantities) if own.is_position or own.is_capacity]
    axes = jnp.eye(len(space.plain))
    if slope.joint.cholesky is not None and rows:
        axes = slope.joint.cholesky[np.ix_(space.plain, space.plain)]
    return jnp.pad(axes[np.array(rows, int)], ((0, 0), (0, space.dimension - len(space.plain))))


def _side_starts(axes: Array) -> Array:
    """From these, FORM on one surface meets what has no effect at the medians."""
    return jnp.vstack([reach * axes for reach in (-4, -2, 2, 4)])


def _quick_index(g: LimitState, start: Array, is_free: Array) -> Array:
    """Roughly how far the free coordinates must go from `start` to failure: two Newton steps."""

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        u, index = state
        value, gradient = jax.value_and_grad(g)(u)
        gradient = jnp.where(is_free, gradient, 0.0)
        steepness = norm(gradient)
        # With nothing left to move, the order is that of g itself.
        left = jnp.where(steepness > 1e-6, divide(value, steepness), 50 * jnp.sign(value) + value)
        move = -jnp.clip(left, -5.0, 5.0) * divide(gradient, steepness)
        estimate = jnp.where(index < 0, -1, 1) * norm(u - start) + left
        has_value = jnp.isfinite(estimate)
        return (jnp.where(has_value, u + move, u), jnp.where(has_value, estimate, index)), None

    return jax.lax.scan(step, (start, jnp.array(jnp.inf, float)), length=2)[0][1]


class _Round(NamedTuple):
    u: Array
    scouts: Array
    is_median: Array
    effort: Array
    kept: Start


def _search_at(slope: Slope, plan: _Round, axes: Array) -> tuple[Modes, Array]:
    """The design point of each surface that a search ends on, and its value there."""
    values, site = there = slope_at(slope, plan.u)
    is_free = ~(abs(axes) > 0.5).any(axis=0)

    def objective(trial: Array) -> Score:
        solve = solver_on(slope, site, trial)
        value = jax.lax.cond(
            plan.scouts,
            lambda: _quick_index(straightened(margin_by(slope, solve)), plan.u, is_free),
            lambda: or_infinity(solve(values)),
        )
        return Score(value)

    found = find(objective, site, slope.search, plan.effort, plan.kept)
    # The least-F surface gets every start that it would if it were given.
    sides, count = _side_starts(axes), len(found.values)
    chosen = jnp.append(jnp.arange(count), jnp.full(len(sides), found.best))
    trials, families, least = take((found.trials, found.families, found.values), chosen)
    wanted = jnp.isfinite(least) & (plan.is_median | (np.arange(len(chosen)) < count))
    anchors = jnp.broadcast_to(plan.u, (len(chosen), len(plan.u)))

    ratios = jnp.zeros(len(chosen))
    if is_bridged(slope):
        factors = jnp.where(plan.scouts, 0.0, least)  # a scout's values are not F
        ratios = jax.vmap(partial(ratio_to_janbu, slope, there))(trials, factors)

    def design_point(trial: Array, ratio: Array, start: Array, is_wanted: Array) -> Nearest:
        g = following_limit_state(slope, site, trial, ratio if is_bridged(slope) else None)
        return nearest_root(straightened(g), start, jnp.where(is_wanted, 120, 0))

    points = jax.vmap(design_point)(trials, ratios, jnp.vstack([anchors[:count], sides]), wanted)
    no = jnp.zeros_like(wanted)
    return Modes(*points[:3], trials, families, anchors, ratios, no, no), least


def _is_stuck(modes: Modes) -> Array:
    """Such a point is searched for again from nearer the origin."""
    return modes.confirmed & ~modes.converged & (modes.beta > 0)


def _matters(modes: Modes) -> Array:
    shares = log_ndtr(-jnp.minimum(modes.beta, 30.0)) - log_ndtr(-jnp.minimum(modes.beta[0], 30.0))
    # A mode's first index is from a coarse surface, and may yet fall.
    return (shares > np.log(MATTERS)) | (modes.beta < 1.1 * modes.beta[0])


def _next_to_visit(modes: Modes) -> tuple[Array, Array]:
    """The number of a mode that needs a search at its design point, and whether there is one."""
    nearest = ~modes.confirmed[0] | _is_stuck(modes)[0]
    wanted = (_matters(modes) & ~modes.visited).at[0].set(nearest)
    wanted &= jnp.isfinite(modes.beta)
    return wanted.argmax(), wanted.any()


def _merged(
    old: Modes, new: Modes, visited: Array, is_visit: Array, least: Array, axes: Array
) -> Modes:
    """The modes so far, with those of a round that was perhaps a visit to mode `visited`."""
    here = take(old, visited)
    # Past failure the index is that of the worst surface, and others may have failed too.
    stands = is_visit & ((least > _CLEARLY_FAILED) | (here.beta < 0))
    holds, is_here = stands & ~_is_stuck(here), is_visit & (jnp.arange(_KEPT) == visited)
    is_still = norm(new.u - here.u[None]) < _STILL * jnp.maximum(here.beta / 3, 1)
    is_alike = is_visit & (matmul(new.alpha, here.alpha) > _SAME_MODE)
    new = new._replace(visited=is_alike, confirmed=holds & is_still)
    # On a kink no one surface settles; but a point that another reaches from inside has.
    has_returned = is_here & stands & _is_stuck(here) & is_still.any()
    old = old._replace(
        converged=old.converged | has_returned,
        visited=old.visited | is_here,
        confirmed=old.confirmed | is_here & holds,
    )
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), old, new)
    # The surface found last is the critical one at its own design point, as its gradient needs.
    return _distinct(both, axes, 1e-3 * (is_here.any() & (jnp.arange(len(both.beta)) < _KEPT)))


def _offsets(slope: Slope) -> np.ndarray:
    """[rounds, dimension]: opposite ways from a design point, where polylines need them."""
    dimension = slope.joint.space.dimension
    pairs = _PAIRS_AROUND * (slope.search.shape == "polyline" and dimension > 1)
    ways = np.random.default_rng(0).standard_normal((pairs, dimension))
    return np.vstack([ways, -ways])


def _around(mode: Modes, offset: Array) -> Array:
    """As far aside as a sample would be, and just short of failure."""
    aside = offset - jnp.sum(offset * mode.alpha) * mode.alpha
    return 0.9 * mode.u + divide(aside, norm(aside)) * (len(offset) - 1) ** 0.5


class _Rounds(NamedTuple):
    modes: Modes
    nearby: Modes  # the critical slide of each round around them, with its F as `beta`
    done: Any
    done_around: Any
    any_surface: Array


def searched_modes(slope: Slope) -> tuple[Modes, Modes, Array]:
    """The modes, the slides that are critical near them, and a status."""
    axes, origin = _position_axes(slope), jnp.zeros(slope.joint.space.dimension)
    ways = jnp.vstack([origin, origin, axes, -axes])  # the second is for the least F
    offsets = jnp.asarray(_offsets(slope), float)

    def plan_of(modes: Modes, number: Array, mode: Modes, u: Array) -> _Round:
        is_visit, is_median = number >= len(ways), number == 1
        reach = jnp.where(jnp.isfinite(modes.beta[0]), jnp.clip(0.8 * modes.beta[0], 1.0, 4.0), 3.0)
        u = jnp.where(is_visit, u, reach * ways[jnp.minimum(number, len(ways) - 1)])
        trial, usable = moved_along(slope, mode.trial, mode.anchor, u)
        is_refined = is_median | (number == 0) & jnp.logical_not(is_plain(slope.site))
        effort = jnp.where(is_visit, 1.0, is_refined * _FIRST_EFFORT)
        kept = Start(trial, mode.family, usable & is_visit)
        return _Round(u, ~is_visit & ~is_median, is_median, effort, kept)

    def may_visit(state: _Rounds) -> Array:
        visits = state.done - state.done_around - len(ways)
        return _next_to_visit(state.modes)[1] & (visits < _MOST_VISITS + state.done_around)

    def one_round(state: _Rounds) -> _Rounds:
        modes, nearby, number, around, any_surface = state
        k, is_late = _next_to_visit(modes)[0], number >= len(ways)
        is_around = is_late & ~may_visit(state)
        inside = jnp.where(_is_stuck(take(modes, k)), 0.8 + 0.04 * (number % 5), 1.0)
        u = inside * modes.u[k]
        if len(offsets):
            has_its_turn = (around % 3 == 2) & _matters(modes)[1]
            k = jnp.where(is_around, has_its_turn, k)
            u = jnp.where(is_around, _around(take(modes, k), offsets[around]), u)
        new, values = _search_at(slope, plan_of(modes, number, take(modes, k), u), axes)
        if len(offsets):
            best = take(new._replace(beta=values), values.argmin())
            place = jnp.where(is_around, around, len(offsets))
            nearby = jax.tree.map(
                lambda old, one: old.at[place].set(one, mode="drop"), nearby, best
            )
        modes = _merged(modes, new, k, is_late & ~is_around, values.min(), axes)
        any_surface |= values.min() < jnp.inf
        return _Rounds(modes, nearby, number + 1, around + is_around, any_surface)

    def unfinished(state: _Rounds) -> Array:
        goes_around = (state.done_around < len(offsets)) & jnp.isfinite(state.modes.beta[0])
        return (state.done < len(ways)) | may_visit(state) | goes_around

    def none(count: int) -> Modes:
        no, points = jnp.zeros(count, bool), jnp.zeros((count, len(origin)))
        trials, far = jnp.zeros((count, slope.shape.DIMENSION)), jnp.full(count, jnp.inf, float)
        return Modes(far, points, no, trials, no.astype(int), points, jnp.zeros(count), no, no)

    first = _Rounds(none(_KEPT), none(len(offsets)), 0, 0, jnp.array(False))
    modes, nearby, *_, any_surface = jax.lax.while_loop(unfinished, one_round, first)
    return modes, nearby, jnp.where(any_surface, _code_of(modes), status.NO_SURFACE)


def modes_of_one_surface(slope: Slope) -> tuple[Modes, Modes, Array]:
    """As `searched_modes`, for the given surface."""
    axes, g = _position_axes(slope), straightened(limit_state(slope, None))
    starts = jnp.vstack([jnp.zeros(axes.shape[1]), _side_starts(axes)])
    points = jax.vmap(lambda start: nearest_root(g, start))(starts)
    yes, no_trial = jnp.ones(len(starts), bool), starts[:, :0]
    modes = _distinct(
        Modes(*points[:3], no_trial, yes.astype(int), starts, 0.0 * yes, yes, yes), axes
    )
    return modes, take(modes, slice(0)), _code_of(modes)


def _code_of(modes: Modes) -> Array:
    found = jnp.isfinite(modes.beta[0]) & modes.converged[0]
    code = jnp.where(modes.confirmed[0], status.OK, status.UNCONFIRMED)
    return jnp.where(found, code, status.NO_DESIGN_POINT)
