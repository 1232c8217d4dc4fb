"""Progressive failure: the share of a surface that has dropped to residual strength.

With stresses from each slice's own loads at mean values, a slice fails when its shear stress passes
peak strength. What it sheds is spread evenly, by length, over the slices that still hold.
"""

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.forces import Forces
from slopejax.equilibrium.strength import peak_and_residual
from slopejax.extrema import clip, minimum
from slopejax.model.model import Values
from slopejax.model.outline import layers_of
from slopejax.model.uncertainty import Deferred
from slopejax.numerics import converge, divide, epsilon, implicit, positive, total
from slopejax.probability.distributions import from_normal
from slopejax.pytree import evolve

_EDGE = 0.005  # a mean this near 0 or 1 is a certain outcome, not a distribution
_WIDEST = 0.9  # of the largest spread that a beta distribution with that mean can have
_MOST_STEPS = 400


def progressive_soils(means: Values) -> list[str]:
    used = {layer.soil for layer in layers_of(means)}
    return [n for n, s in means.soils.items() if n in used and isinstance(s.residual_factor, str)]


def failed_shares(forces: Forces, means: Values) -> Array:
    """The failed share of each slice's base; NaN, and so no F, if no balance is found."""
    bases = forces.bases
    stress = divide(forces.shear, bases.length)
    normal = positive(divide(forces.normal, bases.length))
    peak = kept = jnp.zeros_like(stress)
    for layer, share in zip(layers_of(means), bases.shares, strict=True):
        soil = means.soils[layer.soil]
        before, after = (
            share * (strength.cohesion + normal * strength.tan_phi)
            for strength in peak_and_residual(soil, bases.x, bases.y)
        )
        peak += before
        kept += after if soil.progressive_rule == "residual" else before

    def failed(extra: Array) -> Array:
        # The margin runs linearly between midpoints, so the front moves through a slice smoothly.
        margin = stress + extra[None] - peak
        lengths = bases.length
        weighted = margin[:-1] * lengths[1:] + margin[1:] * lengths[:-1]
        between = divide(weighted, lengths[1:] + lengths[:-1])
        edges = [2 * margin[:1] - between[:1], between, 2 * margin[-1:] - between[-1:]]
        at_edges = jnp.concatenate(edges)
        # A sliver has no stress of its own to pass to its neighbours.
        is_sliver = lengths < 1e-4 * total(lengths)[None]
        no = jnp.zeros_like(is_sliver[:1])
        sides = (
            jnp.where(jnp.concatenate([no, is_sliver[:-1]]), margin, at_edges[:-1]),
            jnp.where(jnp.concatenate([is_sliver[1:], no]), margin, at_edges[1:]),
        )
        lower, upper = (
            divide(positive(margin) + positive(edge), abs(margin) + abs(edge)) for edge in sides
        )
        return (lower + upper) / 2

    def unbalanced(extra: Array) -> Array:
        """Shed force, less what the rest has taken up, per length of surface."""
        shed = bases.length * positive(stress + extra[None] - peak)
        dropped = bases.length * failed(extra) * (peak - kept)
        return divide(total(shed + dropped), total(bases.length)) - extra

    # Climbing from zero finds the first balance, as the physical process would. Without a drop to
    # residual the imbalance is convex and Newton's steps cannot pass it; with one they are limited.
    scale = jax.lax.stop_gradient(divide(total(bases.length * abs(stress)), total(bases.length)))
    ceiling = jax.lax.stop_gradient(jnp.max(peak - stress, axis=0)) + scale

    def step(extra: Array) -> tuple[Array, Array]:
        tangent = jax.jvp(unbalanced, (extra,), (jnp.ones_like(extra),))
        excess, slope = jax.lax.stop_gradient(tangent)
        move = excess / jnp.maximum(-slope, 0.02)
        move = jnp.minimum(move, jnp.maximum(excess, 0.05 * scale))
        moved = jnp.clip(extra + move, 0.0, positive(ceiling))
        return moved, ~(abs(moved - extra) > epsilon() ** 0.5 * scale)

    extra, done, _ = converge(step, jnp.zeros_like(scale), jnp.zeros_like(scale, bool), _MOST_STEPS)
    through = extra >= ceiling
    balanced = implicit(lambda e: jnp.where(through, extra - e, unbalanced(e)), extra)
    return jnp.where(done[None], jnp.where(through[None], 1.0, failed(balanced)), jnp.nan)


def estimated_factors(forces: Forces, means: Values) -> dict[str, Array]:
    """For each soil that asks, the failed share of its own part of the surface."""
    failed, factors = failed_shares(forces, means), {}
    for name in progressive_soils(means):
        pairs = zip(layers_of(means), forces.bases.shares, strict=True)
        length = forces.bases.length * sum(share for layer, share in pairs if layer.soil == name)
        factors[name] = divide(total(length * failed), total(length))
    return factors


def drawn_factors(estimates: dict[str, Array], values: Values) -> dict[str, Array]:
    """The estimates, or draws from the beta distributions whose means they are."""

    def draw(mean: Array, factor: Deferred) -> Array:
        inner = clip(mean, _EDGE, 1 - _EDGE)
        spread = evolve(factor.distribution, mean=inner)._spread
        spread = minimum(spread, _WIDEST * jnp.sqrt(inner * (1 - inner)))
        drawn = from_normal(evolve(factor.distribution, mean=inner, cov=None, std=spread), factor.u)
        return mean + (drawn - inner) * minimum(minimum(mean, 1 - mean) / _EDGE, 1.0)

    factors = {name: values.soils[name].residual_factor for name in estimates}
    return {
        name: draw(estimates[name], factor) if isinstance(factor, Deferred) else estimates[name]
        for name, factor in factors.items()
    }
