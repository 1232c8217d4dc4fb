"""Whether a slide that is not a circle governs, at mean values or where some input is adverse."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.equilibrium.methods import METHODS, or_infinity
from slopejax.keys import Affects, keys_of
from slopejax.model.model import Values
from slopejax.model.paths import key_at, name_in, soil_in, variables
from slopejax.model.soils import Soil
from slopejax.model.uncertainty import is_deferred, mean_at, value_at
from slopejax.numerics import Number, divide, float_type
from slopejax.pytree import evolve, is_traced
from slopejax.runtime.compiling import Kernel
from slopejax.search import blocks
from slopejax.search.critical import find
from slopejax.search.grid import DEFAULT_COARSE_POINTS
from slopejax.search.multistart import evolved
from slopejax.search.refine import Score
from slopejax.study.problem import Problem, Slope, is_small
from slopejax.study.surfaces import SlipSurface, outline_of

MUCH_LOWER = 0.9  # the share of the best circle's F under which a block gets a warning
# The shares under which it governs. Even in one soil a polyline can be 4% under the best circle,
# and in undrained clay a block on a firm floor 7%. A factor by circles has that much built in.
_ON_A_LAYER, _IN_UNDRAINED_CLAY, _WITH_REINFORCEMENT = 0.97, 0.92, 0.95
_ADVERSE = 3.5  # standard deviations


def needs_block_check(problem: Problem) -> bool:
    model = problem.model
    return problem.searches and model.search.shape == "circle" and len(model.layers) > 1


def block_method(method: str) -> str:
    return "spencer" if METHODS[method].needs_circle else method


def _probed(problem: Problem) -> list[str]:
    """Not weights, which bear on slides of every shape alike."""
    return [
        path
        for path, own in variables(problem.model).items()
        if not (is_deferred(own) or path.startswith(("survived.", "model_factor")))
        and "unit_weight" not in name_in(path)
    ]


def _probes(problem: Problem) -> np.ndarray:
    """[probes, variables] of standard normals: each soil weak, and each other input either way."""
    paths, groups = _probed(problem), defaultdict(list)
    for k, path in enumerate(paths):
        if path.startswith("soils.") and key_at(path).affects in (
            Affects.COHESION,
            Affects.STRENGTH,
        ):
            groups[soil_in(path), -1].append(k)
        else:
            groups[path, -1], groups[path, 1] = [k], [k]
    rows = np.zeros((len(groups), len(paths)), float_type())
    for row, ((_, way), columns) in zip(rows, groups.items(), strict=True):
        row[columns] = way * _ADVERSE
    return rows


def _slope_at(problem: Problem, normals: Array) -> Slope:
    """With a variable at its mean where its normal is 0."""
    model, origin = problem.model, problem.origin
    known = {} if problem.posterior is None else problem.posterior.means

    def probed(path: str, normal: Array) -> Any:
        mean = mean_at(model, origin, path)
        value = jnp.where(normal == 0, mean, value_at(model, origin, path, normal))
        if path not in known:
            return value
        share = divide(value, mean, 1.0)
        if isinstance(known[path], Array):
            return share * known[path]
        return evolve(known[path], values=share * known[path].values)

    return Slope(
        problem, {path: probed(path, normals[k]) for k, path in enumerate(_probed(problem))}
    )


def _factor_on(slope: Slope, trial: Array) -> Array:
    return or_infinity(slope.solve(slope.prepare(trial), slope.means))


def _has_friction(means: Values) -> Array:
    """Whether any soil has a strength that grows with stress."""
    names = [name for name, key in keys_of(Soil).items() if key.affects is Affects.STRENGTH]
    given = jax.tree.leaves(
        [getattr(soil, name) for soil in means.soils.values() for name in names]
    )
    return jnp.array([jnp.any(part != 0) for part in given] or [False]).any()


@Kernel
def _least_block(problem: Problem, normals: Array) -> tuple[Array, Array, SlipSurface]:
    slope = _slope_at(problem, normals)

    def objective(trial: Array) -> Score:
        polyline, usable = blocks.as_polyline(slope.site, trial)
        return Score(jnp.where(usable, _factor_on(slope, polyline), jnp.inf))

    starts = evolved(objective, slope.site, blocks, DEFAULT_COARSE_POINTS)[0]
    best = blocks.as_polyline(slope.site, starts.best[starts.value.argmin()])[0]
    share = jnp.where(_has_friction(slope.means), _ON_A_LAYER, _IN_UNDRAINED_CLAY)
    least = starts.value.min()
    return least, least / share, outline_of(slope.section, slope.place(best).slip)


@Kernel
def _least_factor(problem: Problem, normals: Array) -> Array:
    slope = _slope_at(problem, normals)
    found = find(lambda trial: Score(_factor_on(slope, trial)), slope.site, slope.search)
    return found.values.min()


def _on_polylines(problem: Problem) -> Problem:
    problem = problem.with_search(
        shape="polyline", strategy="auto", points=None, coarse_points=None, window=None
    )
    return evolve(problem, method=problem.method._replace(name=block_method(problem.method.name)))


def _block_kernel(problem: Problem) -> Kernel:
    """Blocks have so few coordinates that their search is small wherever one of circles is."""
    return _least_block.unoptimised_if(is_small(_on_polylines(problem).with_search(shape="circle")))


def _at_means(problem: Problem) -> np.ndarray:
    return np.zeros(len(_probed(problem)), float_type())


def least_block(problem: Problem, *, precompile: bool = False) -> tuple[Array, SlipSurface]:
    """Its F at mean values, infinite if no block has a solution; and its outline."""
    kernel = _block_kernel(problem).precompile if precompile else _block_kernel(problem)
    factor, _, outline = kernel(_on_polylines(problem.at_means), _at_means(problem))
    return factor, outline


def polylines_govern(problem: Problem, on_circle: Callable[[Problem], Array]) -> Number:
    """For a search of circles. `on_circle` gives its least F at mean values."""
    rows = _at_means(problem)[None]
    rows = rows if problem.space is None else np.vstack([rows, _probes(problem)])
    circles, other = problem.at_means, _on_polylines(problem.at_means)
    is_reinforced = bool(problem.model.reinforcement)
    kernel = _least_factor if is_reinforced else _block_kernel(problem)
    if not is_traced(problem):
        kernel.precompile(other, rows[0])

    def rival(normals: Number) -> Array:
        """The F of a circle that would just lose to it."""
        found = kernel(other, normals)
        return found / _WITH_REINFORCEMENT if is_reinforced else found[1]

    if len(rows) == 1:
        return rival(rows[0]) < on_circle(circles)
    by_circles = partial(_least_factor.unoptimised_if(is_small(circles)), circles)
    # Where a probe makes the slope safer, it does not matter how that slope would fail.
    if is_traced(problem):
        least, rivals = jax.lax.map(by_circles, rows), jax.lax.map(rival, rows)
        return ((rivals < least) & (rivals < least[0])).any()
    at_means = by_circles(rows[0])
    return np.bool(any((own := rival(row)) < at_means and own < by_circles(row) for row in rows))
