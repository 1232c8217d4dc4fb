"""A problem as the kernels read it, and the small map from u to its values."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.methods import Method
from slopejax.model.model import Values
from slopejax.model.parts import Surface
from slopejax.numerics import Number
from slopejax.physics import kernels
from slopejax.physics.kernels import Lanes, Rule, Solved, Surfaces
from slopejax.physics.packing import ROWS, Packed, pack, unpack, with_rows
from slopejax.pytree import Static, evolve, node, static, take
from slopejax.runtime.compiling import Kernel, host, light
from slopejax.runtime.programs import fetched, filled, from_lanes, in_lanes, sent
from slopejax.search.critical import Found, Strategy, find, strategy_of
from slopejax.search.refine import Score
from slopejax.search.site import Site
from slopejax.search.tried import Tried
from slopejax.section.section import Section
from slopejax.solvers.softening import progressive_soils
from slopejax.study.problem import Problem, Siting, Slope, moves, siting_of
from slopejax.surfaces.slips import Slip
from slopejax.uncertainty.values import realise

T = TypeVar("T")


@node
class Given:
    """The one surface of a problem that does not search: the user's, or a trial that was found."""

    surface: Surface | None
    is_reversed: Array | None
    trial: Array | None
    carried_from: Site | None  # that trial's site, if samples reshape the ground
    shape: str = static()


class Samples(NamedTuple):
    values: Packed
    sites: Site | None  # where samples move anything that a slide may lie against


def for_solvers(values: Values) -> Packed:
    return pack(evolve(values, geometry=None, search=None, correlations=(), survived=()))


def as_means(problem: Problem, means: Values) -> Packed:
    """F at mean values is not divided by the model factor."""
    if means.model_factor is not None and not problem.method.seeks_yield:
        means = evolve(means, model_factor=1.0)
    return for_solvers(means)


@Kernel
def realised(siting: Static[Siting | None], joint: Packed, u: Array) -> Samples:
    def sample(u: Array) -> Samples:
        values = realise(unpack(joint), u, clip=True)
        return Samples(for_solvers(values), siting.value and siting.value.site_for(values))

    return jax.vmap(sample, out_axes=Samples(ROWS, 0))(u)  # type: ignore[arg-type]


@node
class Physics:
    site: Site  # at mean values
    means: Packed  # one row
    joint: Packed | None
    given: Given | None
    code: Array  # of the checks that traced numbers escaped
    method: Method = static()
    strategy: Strategy = static()
    siting: Siting | None = static()  # where samples move the site
    is_progressive: bool = static()

    @property
    def lanes(self) -> int:
        return self.strategy.lanes

    @property
    def moves(self) -> bool:
        return self.siting is not None

    @property
    def is_bridged(self) -> bool:
        """Whether trials are carried past the end of their roots: see `Lanes`."""
        is_polyline = self.given is None and self.strategy.shape == "polyline"
        return is_polyline and self.method.traits.is_rigorous and self.joint is not None

    def at(self, u: Array) -> Samples:
        """For no more rows than there are lanes."""
        return realised(Static(self.siting), self.joint, filled(u, self.lanes))

    def at_one(self, u: Array) -> tuple[Packed, Site]:
        values, sites = self.at(fetched(u)[None])
        return values, self.site if sites is None else sent(take(fetched(sites), 0))

    def slicing(self, section: Section, slips: Slip) -> tuple:
        """The arguments of the slicer's kernel."""
        means = self.means if self.is_progressive else None
        return section, Static(self.method.slices), slips, means

    def sliced(self, section: Section, slips: Slip) -> Surfaces:
        if not self.method.has_slices:
            return Surfaces(None, {}, slips)
        slicer = kernels.sliced if section.edges is None else kernels.sliced.always_optimised
        return slicer(*self.slicing(section, slips))

    def _for_solver(self, section: Section) -> Section | None:
        return section if section.elements is not None or not self.method.has_slices else None

    def _scores(
        self, section: Section, surfaces: Surfaces, values: Packed, count: int
    ) -> tuple[Score, Array]:
        solver = self._for_solver(section)
        return kernels.scores(Static(self.method), solver, surfaces, values, np.int32(count))

    def table(self, slips: Slip, u: Array) -> Array:
        """F [samples, lanes] of a batch of surfaces, on a site that does not move."""
        surfaces, tables, left = self.sliced(self.site.section, slips), [], len(u)
        for rows in in_lanes(u, self.lanes):
            values, count = self.at(rows).values, min(left, len(rows))
            tables.append(self._scores(self.site.section, surfaces, values, count)[1])
            left -= count
        return from_lanes(tables, len(u))

    def solved(self, section: Section, surfaces: Surfaces, values: Packed, lanes: Lanes) -> Solved:
        if self.is_bridged and lanes.ratios is None:  # one kernel serves both
            lanes = lanes._replace(ratios=0 * fetched(lanes.weights))
        rule = Static(Rule(self.method, is_trial=self.given is None))
        solver = kernels.solved.unoptimised_if(section.is_intricate)  # where slicing takes the time
        return solver(rule, self._for_solver(section), surfaces, values, lanes)

    def scorer(self, site: Site, values: Packed) -> Callable[[Surfaces], Score]:
        """F at the first row of these values."""
        values = sent(with_rows(partial(filled, lanes=self.lanes), values))
        return lambda surfaces: self._scores(site.section, surfaces, values, 1)[0]


def fused_if_light(loop: Callable[..., T]) -> Callable[..., T]:
    """A loop whose first argument is a `Physics`, made one kernel where its steps are light.

    On circles in one soil, calling a step's kernels takes longer than their work, and another
    slicer is little to compile. A brief program is not worth even that.
    """
    whole = Kernel(loop)

    @wraps(loop)
    def call(physics: Physics, *arguments: Any) -> T:
        is_light = physics.site.section.edges is None and physics.strategy.shape == "circle"
        is_fused = is_light and not physics.moves and (on := host.get()) and not on.is_brief
        return (whole if is_fused else loop)(physics, *arguments)

    return call


@fused_if_light
def least_at(physics: Physics, u: Array | None = None) -> tuple[Found, Tried]:
    """A search for the least F at one u, or else at mean values."""
    values, site = (physics.means, physics.site) if u is None else physics.at_one(u)
    score = physics.scorer(site, values)
    return find(lambda _, slips: score(physics.sliced(site.section, slips)), site, physics.strategy)


def _given(slope: Slope) -> Given | None:
    problem, shape = slope.problem, strategy_of(slope.search).shape
    if problem.searches:
        return None
    if problem.surface is not None:
        return Given(problem.surface, slope.reversed, None, None, shape)
    return Given(None, None, problem.trial, slope.site if slope.reshapes else None, shape)


def physics_from(slope: Slope) -> Physics:
    problem, is_random = slope.problem, slope.problem.space is not None
    return Physics(
        site=slope.site,
        means=with_rows(partial(take, index=None), as_means(problem, slope.means)),
        joint=pack(slope.joint) if is_random else None,
        given=_given(slope),
        code=slope.input_code,
        method=problem.method,
        strategy=strategy_of(slope.search),
        siting=siting_of(problem) if is_random and moves(problem.model) else None,
        is_progressive=bool(progressive_soils(slope.means)),
    )


@light
def physics_of(problem: Problem) -> Physics:
    return physics_from(Slope(problem))


@light
def _scaled(tree: Any, scale: Array) -> Any:
    return jax.tree.map(partial(jnp.multiply, scale), tree)


def problem_gradient(problem: Problem, of_physics: Physics, scale: Number = 1.0) -> Problem:
    return _scaled(physics_of.pullback((problem,), of_physics)[0], scale)
