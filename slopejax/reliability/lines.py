"""Line sampling along several directions.

Space is divided among the failure modes: a point belongs to the mode whose tangent plane it has
passed furthest. Each line counts the failure probability inside its own mode's part alone, so
nothing is counted twice and the parts add up to the whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from slopejax.numerics import converge, divide, epsilon, expect_shape, matmul, root, select, varying
from slopejax.reliability.directions import Branched, Directions
from slopejax.status import NO_CROSSING, OK, UNRESOLVED_LINES

LEAST_LINES = 100
_PAST_A_HOLE = 0.1
_LIKELY = 6.0  # standard deviations


class Crossing(NamedTuple):
    t: Array
    slope: Array  # of g along the line; zero where t is an end of the line and no root
    resolved: Array
    steps: Array


class Line(NamedTuple):
    """A line fails on (floor, t[1]) and on (t[0], t[2]); usually only t[0] is a root."""

    mode: Array
    floor: Array
    crossings: Crossing
    branch: Any
    at_foot: Array  # g on that branch, where the line passes nearest the origin

    @property
    def resolved(self) -> Array:
        return self.crossings.resolved.all(axis=-1)

    @property
    def evaluations(self) -> Array:
        return 1 + self.crossings.steps.sum(axis=-1)


class LineEstimate(NamedTuple):
    """`beta` and `pf` have derivatives. All is NaN unless `converged`.

    Where no line passes into failure there is still a `pf`, of 0, and its interval.
    """

    beta: Array
    pf: Array
    pf_interval: Array
    pf_cov: Array
    evaluations: Array
    unresolved: Array
    code: Array

    @property
    def converged(self) -> Array:
        return self.code == OK


class _Bracket(NamedTuple):
    crossing: Crossing
    safe: Array
    failed: Array
    is_real: Array  # g has a value at `failed`


def _cross(
    g: Callable[[Array], Array], start: Array, low: Array, high: Array, is_branch: bool = False
) -> Crossing:
    """Where a falling g passes zero on [low, high], by Newton's method inside a bracket.

    One branch of many fails from where it first has a failed value, if it has none before that.
    """

    def step(bracket: _Bracket) -> tuple[_Bracket, Array]:
        now, safe, failed, is_real = bracket
        value, slope = jax.jvp(g, (now.t,), (jnp.ones(()),))
        value = jnp.where(is_branch & is_real & jnp.isnan(value), jnp.inf, value)
        # Elsewhere a state with no value is taken as failed, and the line as unresolved.
        is_real = jnp.where(value > 0, is_real, value <= 0)
        safe, failed = jnp.where(value > 0, now.t, safe), jnp.where(value > 0, failed, now.t)
        newton = -divide(value, slope)
        usable = (slope < 0) & jnp.isfinite(newton)
        t = now.t + jnp.where(usable, jnp.clip(newton, -2, 2), jnp.where(value > 0, 2.0, -2.0))
        tolerance = max(epsilon() ** 0.5, 1e-6)
        found = usable & (abs(newton) < tolerance)
        is_inside = found | (t > safe) & (t < failed)
        t = jnp.clip(jnp.where(is_inside, t, (safe + failed) / 2), low, high)
        pinned = (safe >= high) | (failed <= low)
        done = found | pinned | (failed - safe < tolerance)
        slope = jnp.where(usable & ~pinned, slope, 0.0)
        resolved = done & (found | is_real | (safe >= high))
        return _Bracket(Crossing(t, slope, resolved, now.steps + 1), safe, failed, is_real), done

    no, far = jnp.array(False), 30 + jnp.maximum(abs(low), abs(high))
    first = Crossing(jnp.clip(start, low, high), 0 * start, no, jnp.array(0))
    return converge(step, _Bracket(first, -far, far, no), no, 60).value.crossing


def _geometry(directions: Directions, mode: Array, u: Array) -> tuple[Array, Array]:
    """A line's foot on the plane through the origin, and its direction."""
    alpha = directions.alphas[mode]
    return u - jnp.sum(u * alpha) * alpha, alpha


class _Track(NamedTuple):
    """A line's points are foot + t alpha, and it counts from t = floor to t = reach."""

    foot: Array
    alpha: Array
    floor: Array
    reach: Array

    def along(self, limit_state: Branched, branch: Any) -> Callable[[Array], Array]:
        return lambda t: limit_state.value(self.foot + t * self.alpha, branch)


def dealt(directions: Directions, u: Array, numbers: Array) -> tuple[Array, _Track]:
    """Each line's mode, and its track through that mode's part of space."""
    # The golden-ratio sequence, in integers, shares out any first n lines almost exactly.
    position = (numbers.astype(jnp.uint32) * jnp.uint32(2654435769) >> 8).astype(u.dtype) / 2**24
    used = jnp.sum(directions.shares > 0)
    modes = jnp.minimum(jnp.searchsorted(jnp.cumsum(directions.shares), position), used - 1)
    feet, alphas = jax.vmap(_geometry, (None, 0, 0))(directions, modes, u)
    betas = directions.betas[modes]
    lead = matmul(feet, directions.alphas.T) - directions.betas[None, :] + betas[:, None]
    apart = 1 - matmul(alphas, directions.alphas.T)
    reach = jnp.full(len(u), directions.reach)
    floors = jnp.clip(jnp.where(apart > 0.01, lead / apart, -jnp.inf).max(axis=1), -reach, reach)
    return modes, _Track(feet, alphas, floors, reach)


def _main_crossing(limit_state: Branched, track: _Track, branch: Any, start: Array) -> Crossing:
    g, is_branch = track.along(limit_state, branch), limit_state.choose is not None
    return _cross(g, start, track.floor, track.reach, is_branch)


class _Choice(NamedTuple):
    crossing: Crossing
    branch: Any
    settled: Array
    rounds: int


def _chosen_again(limit_state: Any, tracks: _Track, state: _Choice) -> tuple[_Choice, Array]:
    """Choose each line's branch where the line now fails, and find that branch's own crossing."""
    old, old_branch, settled, rounds = state
    # Where a branch lost its value before it failed, another must take over further on.
    start = jnp.minimum(old.t + _PAST_A_HOLE * rounds * ~old.resolved, tracks.reach)
    branch = limit_state.choose(tracks.foot + start[:, None] * tracks.alpha)
    new = jax.vmap(partial(_main_crossing, limit_state))(tracks, branch, start)
    new = new._replace(steps=new.steps + old.steps + 1)
    is_still = new.resolved & (abs(new.t - start) < 0.02)
    # The line fails where any branch does, so a rough choice must not undo an earlier root.
    stays = settled | old.resolved & (~new.resolved | (new.t > old.t))
    old = old._replace(steps=jnp.where(settled, old.steps, new.steps))
    # Nor must a branch with no value undo how far another was seen to stand.
    is_kept = stays | (rounds > 0) & ~new.resolved & (new.t < old.t)
    crossing, branch = jax.vmap(select)(is_kept, (old, old_branch), (new, branch))
    return _Choice(crossing, branch, stays | is_still, rounds + 1), stays | is_still


def _with_other_crossings(
    limit_state: Branched, track: _Track, branch: Any, found: Crossing, far: Array
) -> tuple[Crossing, Array]:
    """Failure again before the root, or safety again after it; and g at the foot.

    Safety is looked for at least as far out as `far`.
    """
    g, floor, reach = track.along(limit_state, branch), track.floor, track.reach
    probes = jnp.array([jnp.minimum(-found.t, found.t - 1), jnp.maximum(found.t + 1.5, far)])
    probes = jnp.clip(probes, floor, reach)
    at_probes = jax.vmap(g)(jnp.append(probes, 0.0))
    odd = jnp.array([at_probes[0] < 0, at_probes[1] > 0]) & (abs(probes - found.t) > 0.01)
    low = jnp.where(odd, jnp.array([floor, found.t + 0.005]), probes)
    high = jnp.where(odd, jnp.array([found.t - 0.005, reach]), probes)
    extra = jax.vmap(partial(_cross, lambda t: -g(t)))(probes, low, high)
    t = jnp.where(odd, extra.t, jnp.array([floor, reach]))
    slope = jnp.where(odd, -extra.slope, 0.0)
    extra = Crossing(t, slope, extra.resolved | ~odd, 1 + odd * extra.steps)
    return jax.tree.map(jnp.append, found, extra), at_probes[2]


def follow_lines(
    limit_state: Branched,
    directions: Directions,
    u: Array,
    numbers: Array,
    near: Array | None = None,
) -> Line:
    """Find where the lines through u fail, looking first `near` some t. Not differentiable."""
    expect_shape(u, len(numbers), directions.alphas.shape[1])
    modes, tracks = dealt(directions, u, numbers)
    start, far = directions.betas[modes], jnp.full(len(u), 3.0)
    if near is not None:
        start, far = jnp.clip(near, -_LIKELY, _LIKELY), jnp.maximum(far, near + 2)
    start, branch = jnp.clip(start, tracks.floor, tracks.reach), None
    if limit_state.choose is None:
        crossing = jax.vmap(partial(_main_crossing, limit_state))(tracks, None, start)
    else:
        no, blank = jnp.zeros(len(u), bool), jax.eval_shape(limit_state.choose, u)
        crossing = Crossing(start, 0 * start, no, jnp.zeros(len(u), int))
        first = _Choice(crossing, jax.tree.map(jnp.zeros_like, blank), no, 0)
        last = converge(partial(_chosen_again, limit_state, tracks), first, no, 8).value
        crossing = last.crossing._replace(resolved=last.crossing.resolved & last.settled)
        branch = last.branch
    others = jax.vmap(partial(_with_other_crossings, limit_state))
    crossings, at_feet = others(tracks, branch, crossing, far)
    return Line(modes, tracks.floor, crossings, branch, at_feet)


def roots_of(limit_state: Branched | None, directions: Directions, u: Any, line: Line) -> Array:
    """Given the limit state, they have the derivatives of the implicit function theorem."""
    t, slope = line.crossings.t, line.crossings.slope
    if limit_state is None:
        return t
    foot, alpha = _geometry(directions, line.mode, u)
    # Ends of the line are evaluated at the origin, where g and its gradient are surely finite.
    points = jnp.where(slope[:, None] == 0, 0.0, foot[None, :] + t[:, None] * alpha[None, :])
    values = jax.vmap(lambda point: limit_state.value(point, line.branch))(points)
    return t - divide(varying(jnp.nan_to_num(values)), slope)


def mass_between(low: Array, high: Array, log_unit: Array | float) -> Array:
    """The probability between two values of t, in that unit."""
    near, far = jnp.where(low > 0, -low, high), jnp.where(low > 0, -high, low)
    beyond = log_ndtr(near)
    return jnp.exp(jnp.where(high > low, beyond - log_unit, 0.0)) * jnp.where(
        high > low, -jnp.expm1(log_ndtr(far) - beyond), 0.0
    )


def line_mass(limit_state: Branched | None, directions: Directions, u: Array, line: Line) -> Array:
    """One line's failure probability; past failure, its safe one, which is then the precise one."""
    start, early, late = roots_of(limit_state, directions, u, line)
    failing = jnp.array([[line.floor, start], [early, late]])
    safe = jnp.array([[early, late], [start, directions.reach]])
    lows, highs = jnp.where(directions.past_failure, safe, failing)
    return mass_between(lows, highs, directions.log_unit).sum()


def _index_of(log_pf: Array) -> Array:
    """Beta, by Newton's method from a near value. The last step gives it its derivative."""
    fixed = jnp.minimum(jax.lax.stop_gradient(log_pf), -1e-7)
    asymptote = root(-2 * fixed - jnp.log(-4 * jnp.pi * fixed))
    beta = jnp.where(fixed > -50, -ndtri(jnp.exp(fixed)), asymptote)
    for target in (fixed, fixed + varying(log_pf)):
        value, slope = jax.jvp(lambda index: log_ndtr(-index), (beta,), (jnp.ones_like(beta),))
        beta += (target - value) / slope
    return beta


def summarise(
    directions: Directions, modes: Array, masses: Array, resolved: Array, evaluations: Array
) -> LineEstimate:
    """The stratified mean of the lines, with an interval that allows for their skewness."""
    members = (modes[None, :] == jnp.arange(len(directions.betas))[:, None]).astype(masses.dtype)
    sizes = jnp.maximum(members.sum(axis=1), 1)
    means = matmul(members, masses) / sizes
    mass = means.sum()
    scale = jax.lax.stop_gradient(jnp.where(mass > 0, mass, 1.0))
    deviations = jax.lax.stop_gradient((masses - means[modes]) / scale / sizes[modes])
    cov = root(jnp.sum(deviations**2 * sizes[modes] / jnp.maximum(sizes[modes] - 1, 1)))
    skewness = divide(jnp.sum(deviations**3), cov**3)
    # Hall's correction, applied to the side it widens; the constant is the roots' own tolerance.
    reach = cov * (2.0 + 1.45 * jnp.maximum(jnp.array([-skewness, skewness]), 0)) + 1e-4
    log_mass = jnp.log(jnp.where(mass > 0, mass, 1.0)) + directions.log_unit
    beta, chance = _index_of(log_mass), jnp.minimum(jnp.exp(log_mass), 1.0)
    interval = jnp.minimum(jnp.exp(log_mass + jnp.array([-1, 1]) * reach), 1.0)
    bound = jnp.array([0, 1 - 0.025 ** (1 / len(masses))])
    chance, interval = select(mass > 0, (chance, interval), (0 * chance, bound))
    beta, pf, interval, cov = select(
        directions.past_failure,
        (-beta, 1 - chance, 1 - interval[::-1], cov * divide(chance, 1 - chance)),
        (beta, chance, interval, cov),
    )
    doubtful = jnp.sum(jnp.where(resolved, 0.0, masses / scale / sizes[modes]))
    is_resolved = (doubtful < 0.02) & (jnp.mean(resolved) > 0.9) & jnp.isfinite(mass)
    crosses = (mass > 0) & (log_mass < -1e-5)
    code = jnp.where(is_resolved, jnp.where(crosses, OK, NO_CROSSING), UNRESOLVED_LINES)
    known, exists = (jnp.where(flag, 1.0, jnp.nan) for flag in (is_resolved, code == OK))
    numbers = beta * exists, pf * known, interval * known, cov * exists
    evaluations += directions.evaluations
    return LineEstimate._make((*numbers, evaluations, jnp.sum(~resolved), code))
