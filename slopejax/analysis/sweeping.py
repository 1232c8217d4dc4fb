"""The least F over many trial surfaces, for a batch of samples.

Surfaces are taken a tile at a time and sliced once for the whole batch, with samples on the last
axis. One pass over the slices, the screen, gives each surface's resisting over driving sum at a
sample's best F so far. Only the leaders are then solved.

For Bishop, Janbu and Ordinary a surface beats that F exactly when the ratio is below 1, so
repeating on the surfaces that had such a ratio ends at the exact least. Elsewhere the screen
only ranks, and callers check it against `thorough` sweeps, which solve every surface.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.analysis.problem import Problem, Slope, recuts
from slopejax.equilibrium import methods, ordinary, simplified
from slopejax.equilibrium.forces import Forces, forces_on
from slopejax.equilibrium.slicer import Cut, cut
from slopejax.equilibrium.softening import drawn_factors
from slopejax.equilibrium.solution import LEAST_M_ALPHA, is_driven
from slopejax.equilibrium.strength import Strength, strength_on
from slopejax.model.outline import is_random
from slopejax.model.parts import Model
from slopejax.model.paths import variables
from slopejax.model.uncertainty import assemble, is_deferred, one_of
from slopejax.numerics import total
from slopejax.pytree import evolve, node, static
from slopejax.search.grid import two_stages

_STRENGTHS = ("cohesion", "friction_angle", "tan_phi", "residual_factor", "gradient", "datum")
_FACTOR_TABLE = 65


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


def screen_is_exact(problem: Problem) -> bool:
    tabulated = any(is_deferred(part) for part in variables(problem.model).values())
    by_another = problem.method.is_rigorous or problem.method.name == "spoke"
    return not (by_another or recuts(problem.model) or tabulated)


def must_be_thorough(problem: Problem) -> bool:
    """A grid strategy promises the exact least."""
    return problem.model.search.strategy != "auto" and not screen_is_exact(problem)


def sliced_for_screen(slope: Slope, trial: Array) -> tuple[Cut, dict[str, Array]]:
    """A trial's slices on the mean geometry, even for the Spoke model, and its residual factors."""
    sliced = cut(slope.section, slope.place(trial).slip, slope.method.slices)
    return sliced, methods.estimates_on(sliced, slope.means)


def tile_size(problem: Problem, thorough: bool) -> int:
    """As many surfaces as keep a tile's arrays near the processor."""
    if thorough:
        return 32
    return 256 if all(path.endswith(_STRENGTHS) for path in variables(problem.model)) else 128


def screen_terms(slope: Slope, forces: Forces) -> simplified.Terms:
    by_moments = slope.search.shape == "circle" and not slope.method.name.startswith("janbu")
    return simplified.bishop_terms(forces) if by_moments else simplified.janbu_terms(forces)


def _tile_of(slope: Slope, vectors: Array) -> tuple[Any, dict[str, Array]]:
    """Slices [slices, surfaces, 1] on the mean geometry, and their residual factors."""
    prepared = jax.vmap(lambda trial: sliced_for_screen(slope, trial), out_axes=-1)(vectors)
    sliced, estimates = jax.tree.map(lambda part: part[..., None], prepared)
    if slope.problem.model.water is not None and is_random(slope.problem.model.water.table):
        sliced = evolve(sliced, table=None)  # each sample brings its own level
    return sliced, estimates


def _factor_reader(slope: Slope, values: Model, batch: int) -> Any:
    """Residual factors [surfaces, samples] from their means, by a table: quantiles are costly."""
    means = np.linspace(0, 1, _FACTOR_TABLE)[:, None] + np.zeros(batch)
    names = methods.progressive_soils(slope.means)
    tables = drawn_factors(dict.fromkeys(names, jnp.asarray(means)), values)

    def read(name: str, estimate: Array) -> Array:
        place = jnp.clip(estimate, 0, 1) * (_FACTOR_TABLE - 1)
        row = jnp.minimum(place.astype(int), _FACTOR_TABLE - 2)
        return tables[name][row[:, 0]] * (row + 1 - place) + tables[name][row[:, 0] + 1] * (
            place - row
        )

    return lambda estimates: {name: read(name, mean) for name, mean in estimates.items()}


def screen(slope: Slope, vectors: Array, values: Model, factors_from: Any, level: Array) -> Array:
    """Resisting over driving [surfaces, samples], with strength divided by `level`."""
    sliced, estimates = _tile_of(slope, vectors)
    forces, factors = forces_on(sliced, values), factors_from(estimates)
    terms = screen_terms(slope, forces)

    def mobilised(one: Forces, own: simplified.Terms, strength: Strength) -> Array:
        if slope.problem.frictionless:  # one weight for all samples, and no division for each
            weight = jnp.divide(*simplified.fraction(own, Strength(1.0, 0.0), 1.0))
            return weight * strength.cohesion
        if slope.method.name == "ordinary":
            return ordinary.resistance(one, strength) / level
        numerator, denominator = simplified.fraction(own, strength, level)
        return jnp.where(
            denominator >= LEAST_M_ALPHA * level * own.cos, numerator / denominator, jnp.inf
        )

    # One slice at a time is the only form of this sum that XLA vectorises well on CPUs.
    def add(resisting: Array, row: tuple[Forces, simplified.Terms]) -> tuple[Array, None]:
        return resisting + mobilised(*row, strength_on(row[0].bases, values, factors)), None

    zero = jnp.zeros((len(vectors), level.shape[-1]))
    driving = total(terms.driving)
    resisting = jax.lax.scan(add, zero, (forces, terms))[0]
    resisting = resisting / level if slope.problem.frictionless else resisting
    return jnp.where(is_driven(forces, driving), resisting / driving, jnp.inf)


def factor_on(slope: Slope, drawn: dict[str, Any], trial: Array | None, sample: Array) -> Any:
    """The solution for one sample of a drawn batch on one surface."""
    values = assemble(slope.joint, one_of(drawn, sample))
    return slope.solve(slope.prepare(trial, values), values)


def _solve_all(slope: Slope, vectors: Array, drawn: dict[str, Any], batch: int) -> Array:
    """F [surfaces, samples]."""
    if slope.recuts or slope.method.name == "spoke":
        row = jax.vmap(lambda *pair: methods.or_infinity(factor_on(slope, drawn, *pair)), (None, 0))
        return jax.vmap(row, (0, None))(vectors, jnp.arange(batch))
    sliced, estimates = _tile_of(slope, vectors)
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
    factors_from = None if plan.thorough else _factor_reader(slope, values, batch)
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
