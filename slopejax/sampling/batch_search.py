"""The least F over many trial surfaces, for a batch of samples.

Surfaces are screened a tile at a time at each sample's best F so far, and only the leaders are
solved. Where the screen is exact, repeating on the surfaces that beat that F ends at the exact
least. Elsewhere it only ranks, and callers check it against `thorough` searches, which solve all.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.equilibrium import methods
from slopejax.pytree import node, static
from slopejax.sampling.corrections import drifted
from slopejax.sampling.screening import factor_reader, screen, screen_is_exact, tile_of
from slopejax.sampling.sizes import tile_size
from slopejax.search.grid import two_stages
from slopejax.study.problem import Problem
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import assemble, one_of, required_factor

MOST_ROUNDS = 30
_MOST_TURNS = 8


@node
class Catalogue:
    """Trial surfaces, with the `corrections` of an inexact screen."""

    vectors: Array
    admissible: Array
    scale: Array | None
    drift: Array | None
    pool: Array | None = None  # which of them lines solve in full
    is_screened: bool = static(default=True)  # otherwise lines search the pool alone


@node
class Plan:
    """Which trials to search. The `warm` go first, to give the screen a good F to work at."""

    warm: Array  # trial numbers, padded to whole tiles
    main: Array
    counts: Array  # of each, before padding
    rounds: Any  # passes over the main trials, at most
    thorough: bool = static(default=False)


class Best(NamedTuple):
    """For each sample."""

    factor: Any  # infinite until a surface is solved; NaN if the rounds ran out
    winner: Any
    reference: Any  # the F that the screen works at
    centre: Any  # the trial whose window limits the search; negative for none


def start_from(guess: Any, count: int, xp: Any = jnp) -> Best:
    nothing = xp.zeros(count, np.int32)
    return Best(xp.full(count, np.inf, guess.dtype), nothing, xp.full(count, guess), nothing - 1)


def must_be_thorough(problem: Problem) -> bool:
    """A grid strategy promises the exact least."""
    return problem.model.search.strategy != "auto" and not screen_is_exact(problem)


def factor_on(slope: Slope, drawn: dict[str, Any], trial: Array | None, sample: Array) -> Any:
    """The solution for one sample of a drawn batch on one surface."""
    values = assemble(slope.joint, one_of(drawn, sample))
    return slope.solve(slope.prepare(trial, values), values)


def solve_all(slope: Slope, vectors: Array, drawn: dict[str, Any], batch: int) -> Array:
    """F [surfaces, samples]."""
    if slope.recuts or not slope.method.has_slices:
        row = jax.vmap(lambda *pair: methods.or_infinity(factor_on(slope, drawn, *pair)), (None, 0))
        return jax.vmap(row, (0, None))(vectors, jnp.arange(batch))
    sliced, estimates = tile_of(slope, vectors)
    values = assemble(slope.joint, drawn)
    settled = methods.settle(slope.method, slope.section, sliced, values, estimates)
    factors = methods.or_infinity(settled.solution)
    return jnp.broadcast_to(factors, (len(vectors), batch))


class _Round(NamedTuple):
    best: Best
    queue: Array  # the warm trials, then the main ones still to screen
    waiting: Array  # how many to screen next
    scores: Array
    number: Array  # 0 for the warm trials
    improved: Array  # for each sample, in the last round
    barred: Array  # [leaders, samples]: ratios up to these have been tried and have no solution


class _Leaders(NamedTuple):
    """Of the tiles so far."""

    ratios: Array  # [leaders, samples]
    trials: Array
    queue: Array
    queued: Array  # how many go on to the next round
    scores: Array


class _BatchSearch:
    def __init__(
        self, slope: Slope, catalogue: Catalogue, plan: Plan, drawn: dict[str, Any], batch: int
    ) -> None:
        self.slope, self.catalogue, self.plan, self.drawn = slope, catalogue, plan, drawn
        self.batch, self.tile = batch, tile_size(slope.problem, plan.thorough, batch)
        self.exact = plan.thorough or screen_is_exact(slope.problem)
        self.leaders = 1 if plan.thorough else 2 if self.exact else 4
        self.values = assemble(slope.joint, drawn)
        self.factors_from = None if plan.thorough else factor_reader(slope, self.values, batch)

    def _ratios(self, numbers: Array, best: Best) -> Array:
        """[trials, samples]: below 1 where a trial beats the reference."""
        slope, scale = self.slope, self.catalogue.scale
        vectors, level = self.catalogue.vectors[numbers], best.reference[None]
        if self.plan.thorough:
            ratios = solve_all(slope, vectors, self.drawn, self.batch) / level
        else:
            level = level if scale is None else level / scale[numbers][:, None]
            if (drift := self.catalogue.drift) is not None:
                level /= drifted(slope.problem, drift[numbers], self.drawn)
            ratios = screen(slope, vectors, self.values, self.factors_from, level)
        allowed = ratios >= 0
        if scale is not None and not self.plan.thorough:
            allowed &= scale[numbers][:, None] > 0
        if slope.search.strategy == "improved_entry_exit":
            within = two_stages(slope.search).within(numbers[:, None], best.centre[None])
            allowed &= (best.centre < 0)[None] | within
        return jnp.where(allowed, ratios, jnp.inf)

    def _one_tile(self, state: _Round, step: Array, old: _Leaders) -> _Leaders:
        tile, first = self.tile, jnp.where(state.number == 0, 0, len(self.plan.warm))
        numbers = jax.lax.dynamic_slice(state.queue, (first + step * tile,), (tile,))
        is_real = step * tile + jnp.arange(tile) < state.waiting
        ratios = jnp.where(is_real[:, None], self._ratios(numbers, state.best), jnp.inf)
        # Neighbours fall in different groups, so each group's leader is a real contender.
        grouped = ratios.reshape(-1, self.leaders, self.batch)
        if not self.exact:
            grouped = jnp.where(grouped > state.barred[None], grouped, jnp.inf)
        lead, own = grouped.min(axis=0), ratios.min(axis=1)
        rows = jnp.arange(tile, dtype=lead.dtype).reshape(-1, self.leaders, 1)
        row = jnp.where(grouped == lead[None], rows, tile - 1).min(axis=0).astype(int)
        scored_row = jnp.where(state.number == 1, step, len(old.scores))
        new = old._replace(
            ratios=jnp.minimum(old.ratios, lead),
            trials=jnp.where(lead < old.ratios, numbers[row], old.trials),
            scores=old.scores.at[scored_row].set(own, mode="drop"),
        )
        if not self.exact:
            return new
        # Those that beat some sample's best move to the head of the queue, for the next round.
        beats = own < 1 - 2e-6
        places = old.queued + jnp.cumsum(beats)
        heads = jnp.where(beats, first + places - 1, len(old.queue))
        return new._replace(queue=old.queue.at[heads].set(numbers, mode="drop"), queued=places[-1])

    def _solved(self, leaders: _Leaders, best: Best) -> Array:
        if self.plan.thorough:
            return leaders.ratios * best.reference[None]
        solutions = jax.vmap(partial(factor_on, self.slope, self.drawn))(
            self.catalogue.vectors[leaders.trials.ravel()],
            jnp.tile(jnp.arange(self.batch), self.leaders),
        )
        factors = methods.or_infinity(solutions).reshape(leaders.trials.shape)
        return jnp.where(leaders.ratios < jnp.inf, factors, jnp.inf)

    def one_round(self, state: _Round) -> _Round:
        best, shape = state.best, (self.leaders, self.batch)
        nobody = jnp.full(shape, jnp.inf, float), jnp.zeros(shape, np.int32)
        leaders = _Leaders(*nobody, state.queue, jnp.zeros((), int), state.scores)
        tiles = -(-state.waiting // self.tile)
        leaders = jax.lax.fori_loop(0, tiles, partial(self._one_tile, state), leaders)
        factors = self._solved(leaders, best)
        least = factors.min(axis=0)
        improved, factor = least < best.factor, jnp.minimum(least, best.factor)
        winner = jnp.where(factors == least[None], leaders.trials, 0).max(axis=0)
        reference, barred = factor, state.barred
        count = leaders.queued * (improved.any() & (state.number < self.plan.rounds))
        if not self.exact:
            # An inexact screen follows its own F, so that its ratios stay near 1.
            reference = best.reference * leaders.ratios.min(axis=0)
            # Where no leader has a solution and failure is near, those behind them get a turn.
            near = 1.2 * required_factor(self.values)
            is_lost = jnp.isinf(least) & (reference < jnp.where(factor < jnp.inf, near, jnp.inf))
            is_lost &= (state.number > 0) & (state.number < _MOST_TURNS)
            reference = jnp.where(is_lost, best.reference, reference)
            # Their near copies have none either, so each turn skips further.
            passed = leaders.ratios * (1 + 0.002 * 2.0**state.number)
            barred = jnp.where(is_lost[None], passed, jnp.where(state.number, jnp.inf, -1))
            count = self.plan.counts[1] * is_lost.any()
        reference = jnp.where(reference < jnp.inf, jnp.maximum(reference, 1e-3), best.reference)
        best = Best(factor, jnp.where(improved, winner, best.winner), reference, best.centre)
        count = jnp.where(state.number == 0, self.plan.counts[1], count).astype(int)
        improved &= leaders.queued > 0
        return _Round(
            best, leaders.queue, count, leaders.scores, state.number + 1, improved, barred
        )


def search_batch(
    slope: Slope, catalogue: Catalogue, plan: Plan, drawn: dict[str, Any], best: Best
) -> tuple[Best, Array]:
    """Improve on `best`. Also gives the least ratio of each of `plan.main` in its first pass."""
    steps = _BatchSearch(slope, catalogue, plan, drawn, len(best.factor))
    number = plan.counts[0] == 0
    first = _Round(
        best,
        jnp.append(plan.warm, plan.main),
        jnp.asarray(plan.counts, int)[number.astype(int)],
        jnp.full((len(plan.main) // steps.tile, steps.tile), jnp.inf, float),
        number.astype(int),
        jnp.zeros(steps.batch, bool),
        jnp.full((steps.leaders, steps.batch), -1.0, float),
    )
    last = jax.lax.while_loop(lambda state: state.waiting > 0, steps.one_round, first)
    # A single round only ranks. More promise the exact least, which the cap must not cut short.
    cut_short = last.improved & (plan.rounds > 1) & (last.number > plan.rounds)
    factor = jnp.where(cut_short, jnp.nan, last.best.factor)
    return last.best._replace(factor=factor), last.scores.ravel()


def rounds_to_finish(problem: Problem, thorough: bool) -> int:
    """Passes over the main trials that give the best that this kind of search can."""
    return MOST_ROUNDS if screen_is_exact(problem) and not thorough else 1


def single_surface(slope: Slope, drawn: dict[str, Any], batch: int) -> Array:
    """F on the given surface: infinite with no driving force, NaN with no solution."""
    solutions = jax.vmap(lambda sample: factor_on(slope, drawn, None, sample))(jnp.arange(batch))
    otherwise = jnp.where(solutions.code == status.NO_DRIVING_FORCE, jnp.inf, jnp.nan)
    return jnp.where(solutions.code == status.OK, solutions.factor, otherwise)
