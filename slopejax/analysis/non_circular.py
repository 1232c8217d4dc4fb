"""A check of a circular search on a layered section: would a block on a layer have a lower F?"""

import jax.numpy as jnp
from jax import Array

from slopejax.equilibrium.methods import METHODS, or_infinity
from slopejax.model.parts import Search
from slopejax.pytree import evolve
from slopejax.runtime.compiling import Kernel
from slopejax.search import blocks
from slopejax.search.grid import DEFAULT_COARSE_POINTS
from slopejax.search.multistart import evolved
from slopejax.search.refine import Score
from slopejax.study.problem import Problem, Slope, is_small
from slopejax.study.surfaces import SlipSurface, outline_of

MUCH_LOWER = 0.9  # the share of the best circle's F under which a block gets a warning


def needs_block_check(problem: Problem) -> bool:
    model = problem.model
    return problem.searches and model.search.shape == "circle" and len(model.layers) > 1


def block_method(method: str) -> str:
    return "spencer" if METHODS[method].needs_circle else method


@Kernel
def _least_block(problem: Problem) -> tuple[Array, SlipSurface]:
    slope = Slope(problem)

    def objective(trial: Array) -> Score:
        polyline, usable = blocks.as_polyline(slope.site, trial)
        factor = or_infinity(slope.solve(slope.prepare(polyline), slope.means))
        return Score(jnp.where(usable, factor, jnp.inf))

    starts = evolved(objective, slope.site, blocks, DEFAULT_COARSE_POINTS)[0]
    best = blocks.as_polyline(slope.site, starts.best[starts.value.argmin()])[0]
    return starts.value.min(), outline_of(slope.section, slope.place(best).slip)


def _with_search(problem: Problem, search: Search) -> Problem:
    return evolve(problem, model=evolve(problem.model, search=search))


def least_block(problem: Problem, *, precompile: bool = False) -> tuple[Array, SlipSurface]:
    """Its F at mean values, infinite if no block has a solution; and its outline."""
    search = evolve(
        problem.model.search, strategy="auto", points=None, coarse_points=None, window=None
    )
    # Blocks have so few coordinates that their search is small wherever one of circles is.
    kernel = _least_block.unoptimised_if(is_small(_with_search(problem, search)))
    problem = _with_search(problem, evolve(search, shape="polyline"))
    method = problem.method._replace(name=block_method(problem.method.name))
    return (kernel.precompile if precompile else kernel)(evolve(problem.at_means, method=method))
