"""Conditioning a model on its observations. It is done once, and kernels get only the result."""

from functools import partial
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.model import Model
from slopejax.model.outline import is_random
from slopejax.model.paths import linked_groups, variables
from slopejax.numerics import matmul
from slopejax.probability import measurements
from slopejax.probability.conditioning import Update, update_from, without_shared_errors
from slopejax.probability.warps import Warp, warp_for
from slopejax.pytree import evolve, take
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.uncertainty.observed import Kind, Observed, Rows, Surveyed, without_observations
from slopejax.uncertainty.posterior import Posterior, field_spread, plain_spread, rows_in_u
from slopejax.uncertainty.values import is_deferred


def _stacked(arrays: list[Array]) -> Array:
    return jnp.vstack([own.reshape(-1, own.shape[-1]) for own in arrays])


def _update(site: Surveyed, group: list[str], found: dict[Kind, Rows]) -> tuple[Update, Array]:
    """From all the data on a group of correlated variables; and the chi-squared of those data."""
    paths, numbers, mixing = list(site.variables), site.kinds, site.cone_mixing
    # The Cholesky factor is triangular, so a variable owes nothing to later columns.
    members = tuple(paths.index(p) for p in group if p <= max(kind.path for kind in found))
    parts, shared = [], []
    for kind, own in found.items():
        rows = rows_in_u(own.terms, paths.index(kind.path), members, site.cholesky)
        parts.append(jnp.concatenate([rows, own.data[..., None]], axis=-1))
        shared.append(own.shared[..., None] * mixing[np.array(numbers[kind])][:, None])
    columns = _stacked(parts)
    if any(is_random(site.whole.observations[k]) for kind in found for k in numbers[kind]):
        columns = without_shared_errors(columns, _stacked(shared))
    update = update_from(columns[:, :-1], columns[:, -1], members)
    left_over = columns[:, -1] - matmul(columns[:, :-1], update.shift)
    return update, jnp.sum(left_over**2) + jnp.sum(update.shift**2)


def _warp(site: Surveyed, path: str, update: Update, found: dict[Kind, Rows]) -> Warp | None:
    """For a plain variable whose data are not linear in its normal."""
    scales = {kind: site.scale_of(kind) for kind in found if kind.path == path}
    if site.variables[path].field is not None or all(is_linear for _, is_linear in scales.values()):
        return None
    each = [(found[kind].measured, found[kind].linear) for kind in scales]
    measured, linear = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:, 0], *each)
    numbers = [site.kinds[kind] for kind in scales]
    mixing = site.cone_mixing[np.concatenate(numbers)]

    def log_ratio(z: Array) -> Array:
        exact = [
            [to_scale(z)] * len(own)
            for (to_scale, _), own in zip(scales.values(), numbers, strict=True)
        ]
        return measurements.log_ratio(jnp.stack([*chain(*exact)]), measured, linear, mixing, z)

    row = rows_in_u(
        jnp.ones((1, 1)), list(site.variables).index(path), update.variables, site.cholesky
    )
    return warp_for(update.of_rows(row)[0], matmul(row, update.shift)[0], log_ratio)


def _posterior(observed: Observed) -> Posterior:
    site = Surveyed(observed)
    found = {kind: site.rows(kind) for kind in site.kinds}
    updates, spreads, misfits, layout = [], {}, [], (site.space, site.cholesky)
    for group in linked_groups(site.whole):
        own = {kind: rows for kind, rows in found.items() if kind.path in group}
        update, misfit = _update(site, group, own)
        warps = {path: warp for path in group if (warp := _warp(site, path, update, own))}
        updates.append(evolve(update, warps=tuple(warps.values())))
        misfits.append(misfit)
        for number, (path, distribution) in enumerate(site.variables.items()):
            if path in site.bases and path in group:
                spreads[path] = field_spread(distribution, number, update, layout, site.bases[path])
            elif path in group and not is_deferred(distribution):
                warp = warps.get(path, next(iter(warps.values()), None))
                spreads[path] = plain_spread(distribution, number, update, site.cholesky, warp)
    evidence = jax.tree.map(
        lambda *each: jnp.concatenate(each), *(own.evidence for own in found.values())
    )
    evidence = take(evidence, np.argsort(np.concatenate([*site.kinds.values()])))
    moved = jnp.stack([own.moved for own in found.values()]).max()
    return Posterior(
        tuple(updates), spreads, *jax.lax.stop_gradient((tuple(misfits), evidence, moved))
    )


posterior_of = Kernel(_posterior, UNOPTIMISED)


@partial(Kernel, options=UNOPTIMISED)
def with_observations(observed: Observed, of_model: Model, of_posterior: Posterior) -> Model:
    """The whole gradient, from those in the model without its observations and in the posterior."""
    (through,) = jax.vjp(_posterior, observed)[1](of_posterior)
    own = jax.tree.map(jnp.add, without_observations(through.model), of_model)
    direct = iter(own.correlations)
    known = variables(own)
    correlations = [
        next(direct) if c.between[0] in known else c for c in through.model.correlations
    ]
    return evolve(own, observations=through.model.observations, correlations=tuple(correlations))
