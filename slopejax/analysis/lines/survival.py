"""Line sampling of a slope that has stood through some past states. They share its lines."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.analysis.lines.searched import Searchable, SearchedSlides, live_state, points_of
from slopejax.probability.streams import MAIN
from slopejax.reliability.directions import Directions
from slopejax.reliability.lines import Line, follow_lines
from slopejax.reliability.survival import Masses, given_survival, masses_on
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.runtime.devices import ShardedProgram
from slopejax.study.problem import Problem


class Past(NamedTuple):
    problem: Problem
    searchable: Searchable


def follow_past(shared: tuple, batch: tuple[Array, Array]) -> Line:
    """Where lines fail in a past state, from their numbers and from where they fail now."""
    (past, seed, directions), (numbers, now) = shared, batch
    u = points_of(past.problem, seed, MAIN, numbers)
    return follow_lines(SearchedSlides(*past), directions, u, numbers, now)


follow_past_batch = ShardedProgram(follow_past)
summarised_given_survival = Kernel(given_survival, UNOPTIMISED)


@partial(Kernel, options=UNOPTIMISED)
def survival_masses(directions: Directions, lines: tuple[Line, ...]) -> Masses:
    """From the same lines in the present state, and then in each past one."""
    return jax.vmap(lambda own: masses_on([None] * len(own), directions, None, own))(lines)


@partial(Kernel, options=UNOPTIMISED)
@jax.grad
def survival_gradient(
    problems: tuple[Problem, ...], seed: Array, directions: Directions, lines: tuple[Line, ...]
) -> Array:
    states, moving = zip(*map(live_state, problems, lines), strict=True)
    u = points_of(problems[0], seed, MAIN, jnp.arange(len(lines[0].mode)))
    masses = jax.vmap(partial(masses_on, states, directions))(u, moving)
    return given_survival(directions, lines[0].mode, masses, jnp.zeros((), int))[0].beta
