"""The modes of a run's fields, worked out once on the host and padded to a few sizes.

A kernel then serves other correlation lengths too. Padding leaves every sample as it was: the added
terms count for nothing, and the added nodes lie beyond the section and repeat its edge.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from slopejax.hardware import is_accelerated
from slopejax.model.expansions import field_box
from slopejax.model.paths import variables
from slopejax.numerics import Number, float_type
from slopejax.probability.conditioning import Update, conditioned
from slopejax.probability.fields import Basis, readings_on_a_base
from slopejax.probability.joint import Space
from slopejax.probability.karhunen_loeve import Expansion
from slopejax.probability.kernels import KERNELS
from slopejax.pytree import evolve
from slopejax.study.problem import Problem, reshapes
from slopejax.uncertainty.values import bases_of, local_means

_NODES = (21, 41, 81, 161), (101, 201, 401)  # across, and up, where soil varies faster
_MOST_ADDED = 12_000  # nodes in all; more would cost a run as much as compiling does


class Meshed(NamedTuple):
    problem: Problem  # for kernels that are given their normals
    columns: np.ndarray | None  # of the true normals, for each of the padded ones
    box: np.ndarray | None  # that the true nodes cover, or hold if they are rotated
    updates: tuple[Update, ...] = ()  # that padded kernels are spared, since they fit true normals
    owners: Any = None

    def laid_out(self, u: Number) -> Number:
        if self.columns is None:
            return u
        # NumPy compiles nothing, but cannot read the samples that other processes hold.
        is_spread = isinstance(u, jax.Array) and not u.is_fully_addressable
        xp: Any = jnp if is_spread else np
        if self.updates:
            u = conditioned(self.updates, self.owners, xp.asarray(u).T, xp).T
        return xp.take(xp.asarray(u), self.columns, axis=1)


def _room_for(expansion: Expansion, slices: int) -> Expansion | None:
    """A full rectangle of terms on a larger mesh; None for a field too rough to pad."""
    sides = zip(_NODES, expansion.nodes, strict=True)
    nodes: Any = tuple(next((size for size in sizes if size >= own), 0) for sizes, own in sides)
    usual = (size // 6 + 4 for size in nodes)
    across, up = (
        least + 8 * max(-((least - own) // 8), 0)
        for least, own in zip(usual, expansion.modes, strict=True)
    )
    is_smooth = all(nodes) and len(expansion.blocks) == 1
    readings = slices * readings_on_a_base(expansion, slices)
    room = Expansion((up,) * across, nodes, (0, 0), 0.0, readings, expansion.is_lossy)
    return room if is_smooth else None


def _padded_space(space: Space, slices: int) -> Space | None:
    rooms = tuple(own and _room_for(own, slices) for own in space.expansions)
    # A card makes its own normals, and they would have to be laid out again there.
    if is_accelerated() or not all(rooms[k] for k in space.fields):
        return None
    nodes = (sum(np.prod(e.nodes) for e in each if e) for each in (rooms, space.expansions))
    return Space(rooms) if next(nodes) - next(nodes) <= _MOST_ADDED else None


def _padded_basis(basis: Basis, own: Expansion, room: Expansion) -> Basis:
    def padded(table: Any, axis: int) -> Any:
        table = np.pad(table, ((0, room.nodes[axis] - len(table)), (0, 0)), "edge")
        return np.pad(table, ((0, 0), (0, room.modes[axis] - table.shape[1])))

    kept: Any = np.zeros(room.modes)
    kept[: own.modes[0], : own.modes[1]] = own.mask
    (corner, far), stretch = basis.box, (np.array(room.nodes) - 1) / (np.array(own.nodes) - 1)
    box: Any = np.stack([corner, corner + stretch * (far - corner)])
    return evolve(basis, box=box, across=padded(basis.across, 0), up=padded(basis.up, 1), kept=kept)


def meshed(problem: Problem) -> Meshed:
    space, columns = problem.random_space, None
    later: tuple = ()
    if not space.fields:
        return Meshed(problem, None, None)
    means = local_means(problem.source, problem.origin)
    box = np.asarray(field_box(means, random_shape=reshapes(problem.source)), float)
    bases = list(bases_of(problem.source, space, box, np).values())
    kernels = [KERNELS[d.field.kernel] for d in variables(problem.source).values() if d.field]
    room = _padded_space(space, problem.method.slices)
    if room and all(kernel.is_worth_padding for kernel in kernels):
        pairs: Any = [(space.expansions[k], room.expansions[k]) for k in space.fields]
        bases = [_padded_basis(basis, *pair) for basis, pair in zip(bases, pairs, strict=True)]
        places = {label: k for k, label in enumerate(space.labels)}
        space, columns = room, np.array([places.get(label, 0) for label in room.labels])
        if (posterior := problem.posterior) is not None:
            later = posterior.updates, problem.random_space.owners
            problem = evolve(problem, posterior=evolve(posterior, updates=()))
    ready = jax.tree.map(lambda part: np.asarray(part, float_type()), tuple(bases))
    return Meshed(evolve(problem, space=space, bases=ready), columns, box, *later)
