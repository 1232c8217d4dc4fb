"""Observations, and states that were survived."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from slopejax import limits
from slopejax.checks.forms import form_of
from slopejax.errors import InputError, shown, suggest
from slopejax.model.load_cases import AsSurvived
from slopejax.model.model import Model
from slopejax.model.outline import at_means, bounding_box, ground_and_base, spanning
from slopejax.model.parts import METRE
from slopejax.model.paths import key_at, linked_groups, name_in, soil_in, variables
from slopejax.model.site_data import Sounding, is_set_by, with_top
from slopejax.probability.distributions import Lognormal
from slopejax.pytree import is_traced
from slopejax.readers.cpt import resistance_fault
from slopejax.uncertainty.values import is_deferred

_OF_A_CPT = ("x", "cone_factor", "top", "water_level")
_NOT_OF_A_STATE = (
    "correlations",
    "observations",
    "survived",
    "units",
    "search.shape",
    "search.strategy",
)
_GONE = "; give a load that is now gone in [[loads]], with a size of 0"
_PASSING = re.compile(r"water\.table.*|loads\.\d+\.(pressure|force).*|seismic\..*")
_USUAL_CONE_FACTOR = 6.0, 35.0


def _sounding(path: str, sounding: Any) -> Iterator[str]:
    if not isinstance(sounding, Sounding):
        yield f"{path} = {shown(sounding)}: give the name of a file, or a slopejax.Sounding"
        return
    shapes: Any = [getattr(part, "shape", ()) for part in (sounding.depth, sounding.qt)]
    if shapes[0] != shapes[1] or len(shapes[0]) != 1 or not 2 <= shapes[0][0] <= limits.CSV_ROWS:
        yield f"{path}: give depth and qt as lists of one length, from 2 to {limits.CSV_ROWS:,}"
    elif sounding.level is not None and form_of(sounding.level) != "a number":
        yield f"{path}.level = {shown(sounding.level)}: give a number"
    elif not is_traced(sounding):
        depth = np.asarray(sounding.depth)
        if (is_wrong := np.diff(depth, prepend=0) < 0).any() or depth[-1] == 0:
            k = int(is_wrong.argmax())
            yield f"{path}.depth.{k} = {depth[k]:g}: list depths below the ground, from the top"
        elif fault := resistance_fault(np.asarray(sounding.qt)):
            yield f"{path}.qt {fault}"


def _cpt(path: str, own: Any, model: Model) -> Iterator[str]:
    yield from _sounding(f"{path}.cpt", own.cpt)
    if own.x is None:
        yield f"{path}.x is missing: give the sounding's place along the section"
    if own.cone_factor is None:
        example = '{ distribution = "lognormal", mean = 15, cov = 0.15 }'
        yield f"{path}.cone_factor is missing: give Nkt, such as {example}"
    if own.top is None and getattr(own.cpt, "level", 0) is None:
        yield f"{path}.top is missing, and the sounding has no ground level: give that elevation"
    if own.error_std is not None:
        yield f"{path}.error_std: a sounding's error is a share of each reading; give error_cov"
    if name_in(own.of) != "cohesion":
        yield f"{path}.of = {shown(own.of)}: a cpt gives undrained strength, so name a cohesion"
    elif model.soils[soil_in(own.of)].cohesion_gradient is not None:
        yield (
            f"{path}.cpt measures all of the strength, and {shown(own.of)} leaves out "
            "cohesion_gradient; give its distribution a trend in place of that"
        )


def _points(path: str, own: Any, distribution: Any) -> Iterator[str]:
    for name in _OF_A_CPT:
        if getattr(own, name) is not None:
            yield f"{path}.{name} goes with cpt, and not with points; remove it"
    if own.error_cov is None and own.error_std is None:
        yield f"{path}: give the error of its values, as error_cov or error_std; 0 is exact"
    shape: Any = getattr(own.points, "shape", ())
    if len(shape) != 2 or shape[1] != 3 or not 1 <= shape[0] <= limits.CSV_ROWS:
        yield f"{path}.points = {shown(own.points)}: give rows of [x, y, value]"
    elif not is_traced(own.points):
        values, bounds = np.asarray(own.points)[:, 2], key_at(own.of).range
        if bounds and isinstance(distribution, Lognormal) and not own.error_std:
            bounds = bounds._replace(open_low=True)
        if bounds and not (is_right := bounds.holds(values)).all():
            k = int(is_right.argmin())
            yield f"{path}.points.{k}.2 = {values[k]:g}: a value of {own.of} must be {bounds}"


def observation_faults(model: Model) -> Iterator[str]:
    known = {
        path: d
        for path, d in variables(model).items()
        if path.startswith("soils.")
        and not key_at(path).quantity.is_position
        and not is_deferred(d)
    }
    for k, own in enumerate(model.observations):
        path = f"observations.{k}"
        if not isinstance(own.of, str) or own.of not in known:
            fix = suggest(own.of, known) if known else "give it a distribution, as its prior"
            yield f"{path}.of = {shown(own.of)}: not a random value of a soil; {fix}"
        elif (own.points is None) == (own.cpt is None):
            yield f"{path}: give one of points and cpt"
        else:
            yield from (
                _points(path, own, known[own.of]) if own.cpt is None else _cpt(path, own, model)
            )


def place_faults(model: Model) -> Iterator[str]:
    if not model.observations or is_traced(box := bounding_box(model)):
        return
    (left, bottom), (right, top) = box = np.asarray(box)
    extent, slack = f"x = {left:g} to {right:g}", 1e-3 * (top - bottom)
    for k, own in enumerate(model.observations):
        if own.x is not None and not is_traced(own.x) and not left <= own.x <= right:
            yield (
                f"observations.{k}.x = {own.x:.10g} is off the section, which spans {extent}; give "
                "the distance along the section, and not a map coordinate"
            )
        if own.points is not None and not is_traced(own.points):
            places = np.asarray(own.points)[:, :2]
            if (is_off := ((places < box[:1] - slack) | (places > box[1:] + slack)).any(1)).any():
                yield (
                    f"observations.{k}.points.{is_off.argmax()} is at "
                    f"{places[is_off.argmax()].tolist()}, off the section, which spans {extent} "
                    f"and y = {bottom:g} to {top:g}; y is an elevation, and not a depth"
                )


def _unjoined_cone_factors(model: Model) -> Iterator[str]:
    factors = {f"observations.{k}.cone_factor": o.of for k, o in enumerate(model.observations)}
    for k, correlation in enumerate(model.correlations):
        measured = {factors[path] for path in correlation.between if path in factors}
        if measured and not any(measured <= set(group) for group in linked_groups(model)):
            yield (
                f"correlations.{k} joins the cone factors of a field and of a plain variable, "
                "which are conditioned apart, so it has no effect and Pf may be low; make both "
                "fields"
            )


def observation_warnings(model: Model) -> Iterator[str]:
    yield from _unjoined_cone_factors(model)
    for k, given in enumerate(model.observations):
        if given.cpt is None:
            continue
        own: Any = with_top(given, model)
        ground = np.interp(own.x, *np.asarray(ground_and_base(model)[0]).T)
        if abs(own.top - ground) > 0.5 * METRE[model.units]:
            yield (
                f"observations.{k} starts at y = {own.top:g}, and the ground there is at "
                f"{ground:.6g}. Unless the ground has changed since, set its top"
            )
        table = model.water and model.water.table
        if own.water_level is None and table is not None:
            level = np.interp(own.x, *spanning(at_means(table), ground_and_base(model)[0]).T)
            if level - own.top > 0.1 * METRE[model.units]:
                yield (
                    f"observations.{k} is taken to have been made under {level - own.top:.3g} of "
                    "water, whose weight comes off its qt; give its water_level on the day"
                )
        if not _USUAL_CONE_FACTOR[0] <= at_means(own.cone_factor) <= _USUAL_CONE_FACTOR[1]:
            yield f"observations.{k}.cone_factor = {at_means(own.cone_factor):g} is unusual for Nkt"
        soil: Any = model.soils[soil_in(own.of)]
        if any(np.any(value) for value in (soil.friction_angle, soil.tan_phi)):
            yield (
                f"observations.{k} gives undrained strength, but soils.{soil_in(own.of)} has "
                "friction too, which then counts twice; set its friction to 0"
            )


def state_faults(model: Model, faults_of: Callable[[Model], Any]) -> Iterator[str]:
    """`faults_of` checks the model as it was."""
    for k, state in enumerate(model.survived):
        where = f"survived.{k}.set"
        if not isinstance(state.set, dict) or not state.set:
            yield f'{where} = {shown(state.set)}: give paths and values, as "water.table" = 4'
            continue
        if shared := [
            p for p in state.set if p.startswith(_NOT_OF_A_STATE) or "field" in p.split(".")[3:]
        ]:
            yield f"{where}: {shown(shared[0])} is the same in every state; remove it"
            continue
        try:
            past = AsSurvived(k).apply(model)
        except InputError as error:
            yield from (
                f"{where}: {own}{_GONE * own.startswith('loads')}" for own in error.problems
            )
            continue
        yield from (f"{where}: {fault}" for fault in faults_of(past))
        if not variables(past).keys() & variables(model).keys():
            yield f"{where} shares no random value with the present, so it tells nothing; remove it"


def state_warnings(model: Model) -> Iterator[str]:
    for k, state in enumerate(model.survived):
        for path in filter(_PASSING.fullmatch, variables(model)):
            if not is_set_by(state.set, path):
                yield (
                    f"survived.{k} does not set {path}, so that is taken to have been the same "
                    "then as now. If it changes with time, Pf is too low: set it"
                )
