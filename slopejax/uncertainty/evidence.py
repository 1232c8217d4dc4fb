"""What a model's observations turn out to be, once they have been held against it."""

from collections.abc import Iterator
from typing import Any

from slopejax.model.model import Model
from slopejax.model.paths import linked_groups, soil_in, variables
from slopejax.model.site_data import with_top
from slopejax.numerics import Number
from slopejax.pytree import take
from slopejax.uncertainty.posterior import Evidence, Posterior

_IMPLAUSIBLE = 1e-3  # the chance of data as far from the prior
_CURVED = 0.02


def evidence_faults(model: Model, evidence: Evidence) -> Iterator[str]:
    for k, observation in enumerate(model.observations):
        own = take(evidence, k)
        if own.strengthless > own.used:
            yield (
                f"observations.{k}.cpt: qt is below the total stress in {own.strengthless:,.0f} of "
                f"{own.strengthless + own.used:,.0f} readings; check the file's units, and the "
                "soils' unit weights"
            )
        elif not own.used:
            yield (
                f"observations.{k}.cpt has no reading in soils.{soil_in(observation.of)}: it "
                f"starts at y = {with_top(observation, model).top:g}, and {own.outside:,.0f} are "
                f"outside the section and {own.elsewhere:,.0f} in other soils; check its x and top"
            )


def _chance(misfit: Number, freedom: Number) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, misfit))


def _left_out(model: Model, k: int, own: Evidence) -> Iterator[str]:
    given: Any = model.observations[k]
    soil = f"soils.{soil_in(given.of)}"
    if given.cpt is None:
        if own.elsewhere or own.outside:
            places = ["in another soil"] * bool(own.elsewhere)
            places += ["above the ground or under the base"] * bool(own.outside)
            yield (
                f"observations.{k}: {own.elsewhere + own.outside:,.0f} of its points lie "
                f"{' or '.join(places)}, and are still taken as values of {soil}; check them"
            )
        return
    if own.elsewhere:
        yield (
            f"observations.{k}: {own.elsewhere:,.0f} readings lie in another soil than {soil}, and "
            f"are left out of it; check that the layers match the sounding"
        )
    if own.strengthless:
        yield (
            f"observations.{k}: qt is below the total stress in {own.strengthless:,.0f} readings, "
            "which are left out, though the soil may be very weak there"
        )


def _implausibility(own: Evidence, level: float) -> str | None:
    if _chance(own.level**2, 1) < _IMPLAUSIBLE:
        side = "above" if own.level > 0 else "below"
        return (
            f"its values, {own.mean:.4g} on average, lie {abs(own.level):.1f} standard deviations "
            f"{side} the prior; check their units, and the prior's mean and spread"
        )
    if _chance(own.worst**2, 1) * own.averages < _IMPLAUSIBLE:
        return (
            f"near y = {own.worst_y + level:.4g} it is {abs(own.worst):.1f} standard deviations "
            "from the prior; check the value, and whether another soil lies there"
        )
    if _chance(own.misfit, own.averages) < _IMPLAUSIBLE:
        return (
            "its values change faster than the field allows; raise their error, shorten the "
            "field's lengths or take a rougher kernel (slopejax fit finds one)"
        )
    return None


def evidence_warnings(model: Model, posterior: Posterior, level: float) -> Iterator[str]:
    """`level` is the elevation of the local origin."""
    doubted, paths = set(), [own.of for own in model.observations]
    for k, path in enumerate(paths):
        own, is_field = take(posterior.evidence, k), variables(model)[path].field is not None
        yield from _left_out(model, k, own)
        if reason := _implausibility(own, level):
            doubted.add(path)
            yield f"observations.{k} is implausible under the prior of {path}: {reason}"
        if not is_field and own.used > 1 and _chance(own.scatter, own.used - 1) < _IMPLAUSIBLE:
            yield (
                f"observations.{k} is implausible for a soil that is the same throughout: its "
                "values scatter far more than their error; raise that, or give the soil a field"
            )
        if own.curvature > _CURVED and is_field:
            yield (
                f"observations.{k}: with this distribution and so large an error, the conditioned "
                "tails are only approximate; a lognormal with error_cov is exact"
            )
    for group, misfit in zip(linked_groups(model), posterior.misfits, strict=True):
        members = [k for k, path in enumerate(paths) if path in group]
        chance = _chance(misfit, posterior.evidence.averages[members].sum())
        if len(members) > 1 and chance < _IMPLAUSIBLE and not doubted & set(group):
            yield (
                f"The observations of {' and '.join(group)} are implausible together: they "
                "disagree by more than their errors and the prior allow; compare them"
            )
