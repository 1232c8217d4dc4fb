"""A checked model in local coordinates: the one argument of every compiled kernel."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import checks, status
from slopejax.equilibrium import methods
from slopejax.equilibrium.methods import Method, Prepared
from slopejax.errors import refuse
from slopejax.forces.forces import forces_on
from slopejax.keys import ANY, Affects
from slopejax.model.averaging import averages
from slopejax.model.expansions import expansions, field_box
from slopejax.model.load_cases import AsSurvived, LoadCase
from slopejax.model.model import Model, Values
from slopejax.model.outline import ground_and_base, is_random, spanning, with_extents
from slopejax.model.parts import Surface, is_inclined
from slopejax.model.paths import key_at, variables, walk
from slopejax.model.site_data import with_top
from slopejax.model.water import water_key
from slopejax.numerics import Number, epsilon, float_type, select
from slopejax.probability.distributions import Distribution
from slopejax.probability.fields import Basis
from slopejax.probability.joint import Space
from slopejax.probability.karhunen_loeve import widest
from slopejax.probability.spatial import Grid
from slopejax.probability.supplied import Table
from slopejax.pytree import evolve, is_traced, node, static
from slopejax.search.grid import DEFAULT_COARSE_POINTS, DEFAULT_POINTS
from slopejax.search.shapes import SHAPES
from slopejax.search.site import Site, site_of
from slopejax.section.elements import ON_THE_GROUND, column, greatest_clearance
from slopejax.section.frame import localise, origin_of
from slopejax.section.section import (
    INTRICATE,
    Section,
    elevation,
    has_saturated_weight,
    without_moments,
)
from slopejax.solvers.solution import Solution
from slopejax.study.checks import analysis_faults
from slopejax.study.study import TYPES, Analysis, method_of, shape_in
from slopejax.study.suitability import suitability_faults, surface_faults
from slopejax.study.surfaces import as_given
from slopejax.surfaces import given
from slopejax.surfaces.slips import SlipShape
from slopejax.uncertainty.evidence import evidence_faults
from slopejax.uncertainty.observed import Observed, without_observations
from slopejax.uncertainty.observing import posterior_of
from slopejax.uncertainty.posterior import Posterior
from slopejax.uncertainty.values import Joint, bases_of, cholesky_of, local_means, mean_values


@node
class Problem:
    model: Model
    surface: Surface | None
    origin: Number
    method: Method = static()
    space: Space | None = static()  # None where only mean values are used
    traced_ground: Number  # 1 or 0; not static, so that a gradient reuses a plain call's kernels
    frictionless: bool = static(default=False)  # known to be so, for sampling alone
    trial: Array | None = None  # a found surface to keep to, in place of a search
    bases: tuple[Basis, ...] | None = None  # of the fields, worked out beforehand for sampling
    posterior: Posterior | None = None  # what the observations say; `model` is without them
    # For a state that was survived: the present model, whose u it shares, and its own number.
    present: Model | None = None
    state: int | None = static(default=None)

    @property
    def source(self) -> Model:
        """The model that lays out u and the fields."""
        return self.model if self.present is None else self.present

    @property
    def at_means(self) -> "Problem":
        """For kernels that draw no samples, and so can serve more problems than this."""
        posterior = self.posterior and evolve(self.posterior, updates=())
        return evolve(self, space=None, posterior=posterior, present=None, state=None)

    @property
    def searches(self) -> bool:
        return self.surface is None and self.trial is None

    def with_search(self, **changes: Any) -> "Problem":
        return evolve(self, model=evolve(self.model, search=evolve(self.model.search, **changes)))

    @property
    def shape(self) -> str:
        return shape_in(self.model, self.surface)

    @property
    def is_intricate(self) -> bool:
        """As its section's, for a kernel that searches with a slicer of its own."""
        lines = jax.tree.leaves((self.model.geometry, self.model.layers))
        return self.searches and sum(map(np.size, lines)) >= 2 * INTRICATE

    @property
    def random_space(self) -> Space:
        assert self.space is not None
        return self.space


def space_of(model: Model) -> Space:
    known = expansions(model)
    return Space(tuple(known.get(path) for path in variables(model)))


def shared_space(models: Sequence[Model]) -> Space | None:
    """KL terms enough for each of several models that differ in numbers alone.

    None if they differ in more, or if a field names its own number of terms.
    """
    structures = {
        jax.tree.structure(evolve(model, _expansions=None, _averages=None)) for model in models
    }
    if len(structures) > 1 or any(d.field and d.field.terms for d in variables(models[0]).values()):
        return None
    each: Any = [*zip(*(space_of(model).expansions for model in models), strict=True)]
    if any(own and own.periods != column[0].periods for column in each for own in column):
        return None
    return Space(tuple(column[0] and widest(column) for column in each))


def _rounded(origin: Number) -> Number:
    return origin if is_traced(origin) else np.asarray(origin, float_type())


def _local(model: Model, origin: Number) -> Model:
    """Of the states that were survived, kernels need only any variables that they add to u."""
    survived = model.survived if is_random(model.survived) else ()
    seismic = model.seismic and evolve(model.seismic, record=None)  # it has a kernel of its own
    bare = evolve(model, _expansions=None, _averages=None, survived=survived, seismic=seismic)
    return localise(bare, origin)


def _as_solved(model: Model, surface: Surface | None, seeks_yield: bool) -> Model:
    """A given circle says whether it is cut off, and a yield acceleration stands in for kh."""
    model = evolve(model, search=evolve(model.search, shape=model.search.shape or "circle"))
    if surface is not None and surface.composite is not None:
        model = evolve(model, search=evolve(model.search, composite=surface.composite or None))
    if seeks_yield and model.seismic is not None:
        model = evolve(model, seismic=evolve(model.seismic, kh=None))
    return model


def observed_in(model: Model, space: Space) -> Observed:
    origin, tables = origin_of(model), tuple(with_top(own, model) for own in model.observations)
    local = _local(evolve(model, observations=tables), origin)
    return Observed(local, _rounded(origin), space, averages(model))


def pose(
    model: Model, analysis: Analysis, surface: Any = None, space: Space | None = None
) -> tuple[Problem, Number]:
    """Check the input. Returns the problem, and its origin at full precision."""
    surface = as_given(surface)
    faults = [*checks.faults(model), *analysis_faults(analysis)]
    refuse(faults + ([] if surface is None else list(surface_faults(surface))))
    with jax.ensure_compile_time_eval():
        refuse(suitability_faults(model, analysis, surface))
    kind, origin, posterior = TYPES[analysis.type], origin_of(model), None
    needs_space = kind.is_random or (kind.seeks_yield and bool(variables(model)))
    if model.observations:
        posterior = posterior_of(observed_in(model, space := space or space_of(model)))
        if not is_traced(posterior):
            refuse(evidence_faults(model, (posterior := jax.device_get(posterior)).evidence))
    space = (space or space_of(model)) if needs_space else None
    model = _as_solved(without_observations(model), surface, kind.seeks_yield)
    local = _local(model, origin), surface and localise(evolve(surface, composite=None), origin)
    traced_ground = np.asarray(is_traced(model.geometry.ground), float_type())
    parts = (
        *local,
        _rounded(origin),
        method_of(analysis, shape_in(model, surface)),
        space,
        traced_ground,
    )
    return Problem(*parts, posterior=posterior), origin


def _in_case(case: LoadCase, model: Model, problem: Problem) -> Problem:
    """It shares its u, and the shape of its slides, with the problem that `model` posed."""
    then = _local(case.apply(model), origin_of(model))
    alike = {name: getattr(problem.model.search, name) for name in ("composite", "shape")}
    then = evolve(then, search=evolve(then.search, **alike))
    return evolve(problem, model=then, present=problem.model, trial=None)


def past_problems(model: Model, problem: Problem) -> tuple[Problem, ...]:
    """One for each state that `model` survived."""
    numbers = range(len(model.survived))
    return tuple(evolve(_in_case(AsSurvived(k), model, problem), state=k) for k in numbers)


def joint_of(problem: Problem, bases: dict[str, Basis]) -> Joint:
    source, own = problem.source, f"survived.{problem.state}.set."
    names = tuple(variables(source))
    # A distribution that the state sets takes the place of any at its path.
    taken = {name.removeprefix(own) for name in names if name.startswith(own)}
    paths = tuple(f"present.{n}" if n in taken else n.removeprefix(own) for n in names)
    parts = with_extents(problem.model), problem.origin, cholesky_of(source), bases
    return Joint(*parts, problem.posterior, problem.random_space, paths, problem.method.slices)


def is_small(problem: Problem) -> bool:
    """Whether one solve or search takes well under a second, even in unoptimised code."""
    model, search = problem.model, problem.model.search
    points = sum(np.size(leaf) for leaf in jax.tree.leaves((model.geometry, model.layers))) / 2
    grid = search.points or (DEFAULT_COARSE_POINTS if search.strategy == "auto" else DEFAULT_POINTS)
    is_quick = search.shape == "circle" and np.prod(grid) <= 5000
    return (is_quick or not problem.searches) and problem.method.slices * points <= 2000


def reshapes(model: Model) -> bool:
    """Whether a sample changes the ground or the base, and with them the trial surfaces."""
    return is_random(model.geometry)


def relayers(model: Model) -> bool:
    """Whether a sample moves a boundary or a tip, and with it the trial surfaces that touch it."""
    reaches = tuple((table.length, table.inclination) for table in model.reinforcement)
    return is_random((tuple(layer.bottom for layer in model.layers), reaches))


def recutting(model: Model) -> list[str]:
    """The variables that change the geometry of slices."""
    states = {"": model} | {f"stages.{k}.": stage for k, stage in enumerate(model.stages)}
    also = []
    for at, state in states.items():
        also += [f"{at}water.table", f"{at}water.table.shift"] * has_saturated_weight(model)
        for name in ("table", "drawdown_to") if water_key(state, "inclined_correction") else ():
            is_tilted = getattr(water_key(state, name), "weights", None) is not None
            also += [f"{at}water.{name}.shift"] * is_tilted
    for k, load in enumerate(model.loads):  # the ground under it matters
        also += [f"loads.{k}.x", f"loads.{k}.x.0", f"loads.{k}.x.1"] * is_inclined(load)
    return [p for p in variables(model) if key_at(p).affects is Affects.GEOMETRY or p in also]


def recuts(model: Model) -> bool:
    return bool(recutting(model))


def moves(model: Model) -> bool:
    """Whether anything that a critical surface may lie against is random."""
    return recuts(model) or is_random(tuple(load.x for load in model.loads))


def _needs_moments(problem: Problem) -> bool:
    """Whether it matters how high the weight of a slice acts."""

    def varies(weight: Any) -> bool:
        if isinstance(weight, Distribution):
            return weight.field is not None or weight.trend is not None
        return isinstance(weight, Grid)

    soils, seismic = problem.model.soils.values(), problem.model.seismic
    is_shaken = problem.method.seeks_yield or (seismic is not None and seismic.kh is not None)
    return is_shaken or any(varies(s.unit_weight) or varies(s.saturated_unit_weight) for s in soils)


class Siting(NamedTuple):
    """What a problem adds to the site of any values."""

    through_face: bool
    has_moments: bool
    has_trials: bool

    def site_for(self, values: Values) -> Site:
        site = site_of(values, through_face=self.through_face)
        section = site.section if self.has_moments else without_moments(site.section)
        if section.composite and self.has_trials:
            section = evolve(section, least_depth=site.min_depth)
        return evolve(site, section=section)


def siting_of(problem: Problem) -> Siting:
    return Siting(not problem.method.has_slices, _needs_moments(problem), problem.surface is None)


class Placed(NamedTuple):
    slip: SlipShape
    code: Array


class Slope:
    """What kernels derive from a problem, and the steps from a trial to its solution."""

    def __init__(self, problem: Problem, but: dict[str, Array] | None = None) -> None:
        self.problem = problem = jax.tree.map(jnp.asarray, problem)
        self.method, self.search = problem.method, problem.model.search
        self.shape = SHAPES[self.search.shape or "circle"]
        self.means = self.means_but(but or {})
        self.recuts, self.reshapes = recuts(problem.model), reshapes(problem.model)
        self.site = self.site_for(self.means)
        self.section = self.site.section
        if problem.space is not None:
            self.joint: Joint = joint_of(problem, self._bases())
        if problem.surface is not None:
            self.given, self.reversed = self._oriented(problem.surface)

    def means_but(self, values: dict[str, Array]) -> Values:
        problem = self.problem
        known = {} if problem.posterior is None else problem.posterior.means
        return mean_values(problem.model, problem.origin, known | values)

    def _bases(self) -> dict[str, Basis]:
        model, known = self.problem.source, self.problem.bases
        if known is None:
            is_past = self.problem.present is not None
            means = local_means(model, self.problem.origin) if is_past else self.means
            box = field_box(means, random_shape=reshapes(model))
            return bases_of(model, self.problem.random_space, box)
        return dict(zip((p for p, d in variables(model).items() if d.field), known, strict=True))

    def site_for(self, values: Values) -> Site:
        return siting_of(self.problem).site_for(values)

    def _oriented(self, surface: Surface) -> tuple[Placed, Array]:
        """A given surface slides toward its lower end, unless the forces say otherwise."""
        slip, code = given.place(surface, self.section)
        both = jax.tree.map(lambda *parts: jnp.stack(parts), slip, slip.reversed())
        section, means, both = jax.lax.stop_gradient((self.section, self.means, both))
        if not self.method.has_slices:
            return Placed(slip, code), jnp.array(False)

        def push(way: SlipShape) -> Array:
            sliced = methods.prepare(self.method, section, way, means).sliced
            assert sliced is not None
            return forces_on(sliced, means).turning.sum()

        forward, backward = jax.vmap(push)(both)
        is_level = abs(slip.entry[1] - slip.exit[1]) < 1e-4 * section.size
        # An earthquake drives a slide down its slope, whatever holds it back at rest.
        backs = (backward > forward) & (is_level | ((forward <= 0) & (not self.method.seeks_yield)))
        return Placed(select(backs, slip.reversed(), slip), code), backs

    def place(self, trial: Array | None, site: Site | None = None) -> Placed:
        """A trial, or the given surface, at mean values or on a sample's own site."""
        site = self.site if site is None else site
        moved = self.reshapes and site is not self.site
        if self.problem.surface is None:
            trial, usable = self.problem.trial if trial is None else trial, jnp.array(True)
            if site is not self.site and self.problem.searches and relayers(self.problem.model):
                trial, usable = self.shape.follow(self.site, site, trial)
            elif moved:
                trial, usable = self.shape.carry(self.site, site, trial)
            code = jnp.where(usable, status.OK, status.MISSES_GROUND)
            return Placed(self.shape.slip(site.section, trial), code)
        if not moved:
            return self.given
        slip, code = given.place(self.problem.surface, site.section)
        return Placed(select(self.reversed, slip.reversed(), slip), code)

    def prepare(self, trial: Array | None, values: Values | None = None) -> tuple[Prepared, Array]:
        """Slice a trial, on the geometry of `values` where that is random."""
        site = self.site_for(values) if self.recuts and values is not None else self.site
        slip, code = self.place(trial, site)
        return methods.prepare(self.method, site.section, slip, self.means), code

    def solve(self, prepared: tuple[Prepared, Array], values: Values) -> Solution:
        surface, code = prepared
        solution = methods.solve(self.method, surface, values)
        return solution._replace(code=jnp.where(code == status.OK, solution.code, code))

    @property
    def input_code(self) -> Array:
        """The checks that traced numbers escaped, as a status."""
        problem, section = self.problem, self.section
        leaves = [(path, part) for path, part in walk(problem.model) if isinstance(part, Array)]
        ranges = [key_at(path).range or ANY for path, _ in leaves]
        values = jnp.concatenate([part.ravel() for _, part in leaves])
        low, high, is_open = np.repeat(ranges, [part.size for _, part in leaves], axis=0).T
        in_range = jnp.isfinite(values) & (values >= low) & (values <= high)
        in_range = (in_range & ((values > low) | (is_open == 0))).all() & _is_ordered(
            section, self.means
        )
        if section.elements is not None:
            in_range &= _elements_fit(*jax.lax.stop_gradient((section, self.means.reinforcement)))
        for _, part in walk(problem.model):
            if isinstance(part, Grid | Table):
                in_range &= part._is_ordered()
        code = jnp.asarray(status.OK)
        if problem.space is not None:
            floors = [e.energy_floor for e in problem.space.expansions if e is not None]
            for basis, floor in zip(self.joint.bases.values(), floors, strict=True):
                fits = (basis.energy >= floor) & (basis.energy < 1.02)  # more, if a period is short
                code = jnp.where(fits, code, status.TOO_FEW_TERMS)
            in_range &= self.joint.cholesky is None or jnp.isfinite(self.joint.cholesky).all()
        if problem.posterior is not None:
            code = jnp.where(problem.posterior.is_settled, code, status.NOT_CONDITIONED)
        rounding = problem.traced_ground * epsilon() * abs(problem.origin).max()
        code = jnp.where(rounding > 3e-4 * section.height, status.IMPRECISE, code)
        return jnp.where(in_range, code, status.OUT_OF_RANGE)


def _elements_fit(section: Section, tables: Values) -> Array:
    """None is in the air or shorter than its bond; no pile points up, or has no gap beside it."""
    elements: Any = section.elements
    heights, bonded = (
        greatest_clearance(elements, section.ground)[0],
        column(tables, "bond_length", 0.0, jnp),
    )
    fits = (heights <= 1.1 * ON_THE_GROUND * section.height) & (bonded <= 1.002 * elements.lengths)
    fits &= ~elements.are("pile") | (elements.ways[:, 1] < 0)
    return (
        fits & (column(tables, "diameter", 0.0, jnp) < column(tables, "spacing", 1.0, jnp))
    ).all()


def _is_ordered(section: Section, means: Values) -> Array:
    """The ground does not turn back, the base is under it, and no envelope falls."""
    base = spanning(ground_and_base(means)[1], section.ground) if section.rigid else section.base
    envelopes = [soil.envelope for soil in means.soils.values() if soil.envelope is not None]
    slack, middles = 2e-3 * section.height, (section.ground[1:] + section.ground[:-1]) / 2
    widths = jnp.diff(section.ground[:, 0])
    under = (elevation(base, middles[:, 0]) <= middles[:, 1] + slack) | (widths < slack)
    rise = [(jnp.diff(points, axis=0) >= 0).all() for points in envelopes]
    return reduce(
        jnp.logical_and, rise, (widths >= -slack).all() & under.all() & (section.height > 0)
    )
