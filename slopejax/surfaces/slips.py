"""What the slicer needs of a slip surface. Each shape is a file here with a `SlipShape` in it."""

from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.extrema import maximum, minimum
from slopejax.hardware import is_accelerated
from slopejax.numerics import Number
from slopejax.section.section import Section

NOWHERE = 1e12


class Met(NamedTuple):
    """For each edge of a line, where it crosses a surface or comes nearest to."""

    points: Array
    positions: Array
    real: Array
    miss: Array | None  # of a curved surface: how far off, in a measure of its own, or infinite


class Rays(NamedTuple):
    """The lines of reinforcement. A CPU vectorises over them only if x and y are apart."""

    x: Array
    y: Array
    cos: Array
    sin: Array

    def at(self, distance: Array) -> tuple[Array, Array]:
        distance = jnp.where(distance < NOWHERE, distance, 0.0)
        return self.x + distance * self.cos, self.y + distance * self.sin


class Hit(NamedTuple):
    distance: Array  # along each ray, or NOWHERE
    run: Array  # along the surface there; of any length, and either way
    rise: Array


class SlipShape(Protocol):
    """A pytree. A position on it runs from -1 at its exit to 1 at its entry."""

    is_arc: ClassVar[bool]  # it sags between the edges of its slices, and has no corners

    @property
    def exit(self) -> Array: ...

    @property
    def entry(self) -> Array: ...

    @property
    def curvature(self) -> Array:
        """About the centre that moments are taken at; 0 if there is none."""

    @property
    def circle(self) -> Array | None: ...

    @property
    def points(self) -> Array:
        """Enough to draw it by, from exit to entry."""

    def at(self, position: Number) -> tuple[Array, Array]: ...

    def reversed(self) -> Self: ...

    def up_to(self, tip: Array, is_real: Array) -> Self:
        """The part from its exit to a point on it, which is its entry unless `is_real`."""

    def edges(self, count: int, has_line_loads: bool = False) -> Number:
        """The rising positions of the edges of `count` slices, and of any more that it needs."""

    def edges_at(self, x: Array) -> Array:
        """Those of further edges, if it needs any, where the spread of a line load ends."""

    def slice_width(self, slices: Number, cos: Array) -> Array:
        """The usual one, where its slope has this cosine."""

    def crossings(self, line: Array, slack: Number) -> Met: ...

    def hits(self, rays: Rays, slack: Array) -> list[Hit]:
        """Where each ray comes in through it, and where it goes out."""


def direction_of(slip: SlipShape) -> Array:
    """1 where the mass slides toward lower x, else -1."""
    return jnp.where(slip.entry[0] < slip.exit[0], -1.0, 1.0)


def with_edges(positions: Number, extra: list[Array]) -> Number:
    """Rising positions, with more among them."""
    if not sum(map(len, extra)):
        return positions

    def insert(known: Array, new: Array) -> tuple[Array, None]:
        return maximum(jnp.append(-1.0, known[:-1]), minimum(known, new)), None

    more = jnp.concatenate(extra)
    room = jnp.pad(jnp.asarray(positions), (0, len(more)), constant_values=1.0)
    return jax.lax.scan(insert, room, more, unroll=4 if is_accelerated() else 1)[0]


def crack(slip: SlipShape, section: Section) -> tuple[SlipShape, Array]:
    """The surface up to the tip of the tension crack, and whether it is deep enough to have one."""
    if section.crack_depth is None:
        return slip, jnp.array(False)
    tips = section.ground - jnp.array([[0.0, 1.0]]) * section.crack_depth
    slack, direction = 1e-5 * section.size, direction_of(slip)
    points, _, real, _ = slip.crossings(tips, slack)
    ahead = direction * (points[:, 0] - slip.exit[0])
    real &= (ahead > 10 * slack) & (ahead < direction * (slip.entry - slip.exit)[0] + slack)
    tip = jnp.where(real.any(), points[jnp.argmax(jnp.where(real, ahead, -1.0))], slip.entry)
    return slip.up_to(tip, real.any()), real.any()
