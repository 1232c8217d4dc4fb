"""The least F over many trial surfaces, for a batch of samples.

Surfaces are screened a tile at a time at each sample's best F so far, and only the leaders are
solved. Where the screen is exact, repeating on the surfaces that beat that F ends at the exact
least. Elsewhere it only ranks, and callers check it against `thorough` sweeps, which solve all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.analysis.problem import Problem, Slope
from slopejax.analysis.screening import factor_reader, screen, screen_is_exact, tile_of
from slopejax.equilibrium import methods
from slopejax.model.paths import variables
from slopejax.model.uncertainty import assemble, one_of
from slopejax.pytree import node, static
from slopejax.search.grid import two_stages

_STRENGTHS = ("cohesion", "friction_angle", "tan_phi", "residual_factor", "gradient", "datum")


@node
class Catalogue:
    """Trial surfaces. `scale` is F by the method over F by its screen, at mean values."""

    vectors: Array
    admissible: Array
    scale: Array | None


@node
class Plan:
    """Which trials to sweep. The `warm` go first, to give the screen a good F to work at."""

    warm: Array  # trial numbers, padded to whole tiles
    main: Array
    counts: Array  # of each, before padding
    rounds: Any  # sweeps of the main trials, at most
    thorough: bool = static(default=False)


class Best(NamedTuple):
    """For each sample."""

    factor: Any  # infinite until a surface is solved
    winner: Any
    reference: Any  # the F that the screen works at
    centre: Any  # the trial whose window limits the sweep; negative for none


def start_from(guess: Any, count: int, xp: Any = jnp) -> Best:
    nothing = xp.zeros(count, np.int32)
    return Best(xp.full(count, np.inf, guess.dtype), nothing, xp.full(count, guess), nothing - 1)


def must_be_thorough(problem: Problem) -> bool:
    """A grid strategy promises the exact least."""
    return problem.model.search.strategy != "auto" and not screen_is_exact(problem)


def tile_size(problem: Problem, thorough: bool) -> int:
    """As many surfaces as keep a tile's arrays near the processor."""
    if thorough:
        return 32
    return 256 if all(path.endswith(_STRENGTHS) for path in variables(problem.model)) else 128


def factor_on(slope: Slope, drawn: dict[str, Any], trial: Array | None, sample: Array) -> Any:
    """The solution for one sample of a drawn batch on one surface."""
    values = assemble(slope.joint, one_of(drawn, sample))
    return slope.solve(slope.prepare(trial, values), values)


def _solve_all(slope: Slope, vectors: Array, drawn: dict[str, Any], batch: int) -> Array:
    """F [surfaces, samples]."""
    if slope.recuts or slope.method.name == "spoke":
        row = jax.vmap(lambda *pair: methods.or_infinity(factor_on(slope, drawn, *pair)), (None, 0))
        return jax.vmap(row, (0, None))(vectors, jnp.arange(batch))
    sliced, estimates = tile_of(slope, vectors)
    loaded = methods.loaded(sliced, assemble(slope.joint, drawn), estimates)
    factors = methods.or_infinity(methods.solve_slices(slope.method, sliced, *loaded))
    return jnp.broadcast_to(factors, (len(vectors), batch))


def sweep(
    slope: Slope, catalogue: Catalogue, plan: Plan, drawn: dict[str, Any], best: Best
) -> tuple[Best, Array]:
    """Improve on `best`. Also gives the least ratio of each of `plan.main` in its first sweep."""
    batch, tile = len(best.factor), tile_size(slope.problem, plan.thorough)
    exact = plan.thorough or screen_is_exact(slope.problem)
    leaders = 1 if plan.thorough else 2 if exact else 4
    values = assemble(slope.joint, drawn)
    factors_from = None if plan.thorough else factor_reader(slope, values, batch)
    stages = two_stages(slope.search) if slope.search.strategy == "improved_entry_exit" else None

    def ratios_of(numbers: Array, best: Best) -> Array:
        vectors, level = catalogue.vectors[numbers], best.reference[None]
        if plan.thorough:
            ratios = _solve_all(slope, vectors, drawn, batch) / level
        else:
            level = level if catalogue.scale is None else level / catalogue.scale[numbers][:, None]
            ratios = screen(slope, vectors, values, factors_from, level)
        allowed = ratios >= 0
        if catalogue.scale is not None and not plan.thorough:
            allowed &= catalogue.scale[numbers][:, None] > 0
        if stages is not None:
            allowed &= (best.centre < 0)[None] | stages.within(numbers[:, None], best.centre[None])
        return jnp.where(allowed, ratios, jnp.inf)

    def one_round(state: tuple) -> tuple:
        best, queue, count, scores, number = state
        first = jnp.where(number == 0, 0, len(plan.warm))

        def one_tile(step: Array, carry: tuple) -> tuple:
            least, who, later, kept, scores = carry
            numbers = jax.lax.dynamic_slice(queue, (first + step * tile,), (tile,))
            ratios = ratios_of(numbers, best)
            # Neighbours fall in different groups, so each group's leader is a real contender.
            grouped = ratios.reshape(-1, leaders, batch)
            lead = grouped.min(axis=0)
            rows = jnp.arange(tile, dtype=lead.dtype).reshape(-1, leaders, 1)
            row = jnp.where(grouped == lead[None], rows, tile - 1).min(axis=0).astype(int)
            own = ratios.min(axis=1)
            # Those that beat some sample's best move to the head of the queue, for the next round.
            beats = (own < 1 - 2e-6) & (step * tile + jnp.arange(tile) < count)
            places = kept + jnp.cumsum(beats)
            return (
                jnp.minimum(least, lead),
                jnp.where(lead < least, numbers[row], who),
                later.at[jnp.where(beats, first + places - 1, len(queue))].set(
                    numbers, mode="drop"
                ),
                places[-1],
                scores.at[jnp.where(number == 1, step, len(scores))].set(own, mode="drop"),
            )

        nobody = jnp.full((leaders, batch), jnp.inf, float), jnp.zeros((leaders, batch), np.int32)
        least, who, queue, kept, scores = jax.lax.fori_loop(
            0, -(-count // tile), one_tile, (*nobody, queue, jnp.zeros((), int), scores)
        )
        if plan.thorough:
            factors = least * best.reference[None]
        else:
            samples = jnp.tile(jnp.arange(batch), leaders)
            solutions = jax.vmap(lambda *pair: factor_on(slope, drawn, *pair))(
                catalogue.vectors[who.ravel()], samples
            )
            factors = jnp.where(
                least < jnp.inf, methods.or_infinity(solutions).reshape(who.shape), jnp.inf
            )
        factor = factors.min(axis=0)
        improved = factor < best.factor
        winner = jnp.where(factors == factor[None], who, 0).max(axis=0)
        factor = jnp.minimum(factor, best.factor)
        # An inexact screen follows its own F, so that its ratios stay near 1.
        reference = factor if exact else best.reference * least.min(axis=0)
        reference = jnp.where(reference < jnp.inf, jnp.maximum(reference, 1e-3), best.reference)
        best = Best(factor, jnp.where(improved, winner, best.winner), reference, best.centre)
        count = jnp.where(number == 0, plan.counts[1], kept * improved.any())
        return best, queue, count, scores, number + 1

    number = (plan.counts[0] == 0).astype(int)
    queue, count = jnp.append(plan.warm, plan.main), jnp.asarray(plan.counts, int)[number]
    scores = jnp.full((len(plan.main) // tile, tile), jnp.inf, float)
    best, _, _, scores, _ = jax.lax.while_loop(
        lambda state: (state[2] > 0) & (state[4] <= plan.rounds),
        one_round,
        (best, queue, count, scores, number),
    )
    return best, scores.ravel()


def rounds_to_finish(problem: Problem, thorough: bool) -> int:
    """Main sweeps that give the best that this kind of sweep can."""
    return 30 if screen_is_exact(problem) and not thorough else 1


def single_surface(slope: Slope, drawn: dict[str, Any], batch: int) -> Array:
    """F on the given surface: infinite with no driving force, NaN with no solution."""
    solutions = jax.vmap(lambda sample: factor_on(slope, drawn, None, sample))(jnp.arange(batch))
    otherwise = jnp.where(solutions.code == status.NO_DRIVING_FORCE, jnp.inf, jnp.nan)
    return jnp.where(solutions.code == status.OK, solutions.factor, otherwise)
