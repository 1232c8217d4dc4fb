"""Slip surfaces, and where their slice edges fall.

An arc is held as its two ends and its bulge, the tangent of a quarter of the angle it subtends.
Unlike a centre and a radius, that stays well conditioned as the arc flattens into a plane.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, maximum, minimum
from slopejax.hardware import is_accelerated
from slopejax.numerics import Number, count_true, divide, dot, norm, root
from slopejax.pytree import node
from slopejax.section.section import Section, interpolate


@node
class Arc:
    exit: Array
    entry: Array
    bulge: Array

    @property
    def curvature(self) -> Array:
        return divide(4 * self.bulge, norm(self.entry - self.exit) * (1 + self.bulge**2))

    @property
    def down(self) -> Array:
        """The chord turned a right angle toward the arc."""
        return (self.entry - self.exit)[::-1] * np.array([1.0, -1.0]) * direction_of(self)

    @property
    def circle(self) -> Array:
        """Centre and radius."""
        centre = (self.exit + self.entry) / 2 - self.down * (1 - self.bulge**2) / (4 * self.bulge)
        return jnp.append(centre, 1 / self.curvature)

    @property
    def quadratic(self) -> tuple:
        """The circle, as `circle_roots` takes it."""
        linear = (1 - self.bulge**2) / 2 * self.down - self.bulge * (self.entry - self.exit)
        return self.exit, self.bulge, linear, 0.0

    def along_rays(self, x: Array, y: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
        """The slope and the value of `quadratic` at the start of each ray."""
        origin, square, (a, b), _ = self.quadratic
        x, y = x - origin[0], y - origin[1]
        slope = (2 * square * x + a) * cos + (2 * square * y + b) * sin
        return slope, (square * x + a) * x + (square * y + b) * y

    def at(self, position: Number) -> tuple[Array, Array]:
        """x and y at positions from -1 (exit) to 1 (entry), at nearly equal angles."""
        spread = 1 + (self.bulge * position) ** 2
        along = (1 + position * (1 + self.bulge**2) / spread) / 2
        sag = self.bulge * (1 - position**2) / spread / 2
        chord, down = self.entry - self.exit, self.down
        x, y = (self.exit[k] + along * chord[k] + sag * down[k] for k in (0, 1))
        return x, y

    def position_of(self, points: Array) -> Array:
        """Of points [count, 2] that lie on it."""
        from_exit, from_entry = (norm(points - end[None]) for end in (self.exit, self.entry))
        return divide(from_exit - from_entry, from_exit + from_entry)

    def elevation(self, x: Array) -> Array:
        """At x between its ends."""
        _, square, linear, _ = self.quadratic
        run = x - self.exit[0]
        constant = (square * run + linear[0]) * run
        return self.exit[1] + divide(
            2 * constant, root(linear[1] ** 2 - 4 * square * constant) - linear[1]
        )


@node
class Path:
    points: Array  # from exit to entry

    @property
    def exit(self) -> Array:
        return self.points[0]

    @property
    def entry(self) -> Array:
        return self.points[-1]

    @property
    def curvature(self) -> Array:
        return jnp.zeros(())

    def position_of(self, x: Array) -> Array:
        """From -1 at the exit to 1 at the entry."""
        return 2 * divide(x - self.exit[0], self.entry[0] - self.exit[0]) - 1

    @property
    def positions(self) -> Array:
        return self.position_of(self.points[:, 0])

    def at(self, position: Array) -> tuple[Array, Array]:
        x = self.exit[0] + (position + 1) / 2 * (self.entry[0] - self.exit[0])
        return x, interpolate(position, self.positions, self.points[:, 1])


Slip = Arc | Path


def direction_of(slip: Slip) -> Array:
    """1 where the mass slides toward lower x, else -1."""
    return jnp.where(slip.entry[0] < slip.exit[0], -1.0, 1.0)


def reverse(slip: Slip) -> Slip:
    if isinstance(slip, Arc):
        return Arc(slip.entry, slip.exit, slip.bulge)
    return Path(slip.points[::-1])


def edge_positions(
    slip: Slip, count: int, extra: Array | None = None, *, fine_entry: bool = False
) -> Number:
    """From -1 (exit) to 1 (entry): `count` equal steps, a path's corners, and any `extra`.

    With `fine_entry`, an arc's last step is cut into three that shrink toward the entry.
    """
    positions: Number = np.linspace(-1, 1, count + 1)
    if isinstance(slip, Path):
        positions = _merge(jnp.asarray(positions), slip.positions[1:-1])
    elif fine_entry:
        positions = np.append(positions[:-1], 1 - np.array([0.7, 0.2, 0.0]) / count)
    if extra is None:
        return positions

    def insert(known: Array, new: Array) -> tuple[Array, None]:
        return maximum(jnp.append(-1.0, known[:-1]), minimum(known, new)), None

    room = jnp.pad(jnp.asarray(positions), (0, len(extra)), constant_values=1.0)
    return jax.lax.scan(insert, room, extra, unroll=4 if is_accelerated() else 1)[0]


def slice_edges(slip: Slip, count: int) -> tuple[Array, Array]:
    """x and y from exit to entry."""
    return slip.at(edge_positions(slip, count))


def _merge(first: Array, second: Array) -> Array:
    """The sorted union of two sorted arrays, by rank: sorting is slow on CPUs."""
    if not len(second):
        return first
    before = second[None, :] < first[:, None]
    ranks = [
        jnp.arange(len(first)) + count_true(before, axis=1),
        jnp.arange(len(second)) + count_true(~before, axis=0),
    ]
    values = jnp.concatenate([first, second])
    return jnp.zeros_like(values).at[jnp.concatenate(ranks)].set(values)


def circle_roots(line: Array, quadratic: tuple, slack: Number) -> tuple[Array, Array]:
    """Where a line meets a (p - o).(p - o) + b.(p - o) + c = 0: points, and which are real.

    A segment that misses the circle gives its point nearest to it.
    """
    origin, a, b, c = quadratic
    start, step = line[:-1] - origin[None, :], jnp.diff(line, axis=0)
    length = norm(step)
    unit = divide(step, length[:, None])
    linear = dot(2 * a * start + b[None, :], unit)
    constant = dot(a * start + b[None, :], start) + c
    discriminant = linear**2 - 4 * a * constant
    stable = -(linear + jnp.where(linear < 0, -1, 1) * root(discriminant)) / 2
    far = divide(stable, a, -1e9)
    reach = jnp.stack([far, jnp.where(discriminant > 0, divide(constant, stable, 0.0), far)])
    real = (discriminant > 0) & (length > 0)
    real = real[None, :] & (reach > -slack) & (reach < length[None, :] + slack)
    reach = jnp.where(real, reach, clip(reach, 0.0, length[None, :]))
    points = line[None, :-1] + reach[..., None] * unit[None]
    return points.reshape(-1, 2), real.ravel()


def path_crossings(points: Array, line: Array, slack: Number) -> tuple[Array, Array]:
    """Where two lines meet: points, and which are real."""

    def cross(a: Array, b: Array) -> Array:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    own, other = jnp.diff(points, axis=0)[:, None], jnp.diff(line, axis=0)[None]
    gap, turn = line[None, :-1] - points[:-1, None], cross(own, other)
    real = jnp.abs(turn) > 1e-6 * norm(own) * norm(other)
    shares = [cross(gap, step) / jnp.where(real, turn, 1.0) for step in (other, own)]
    for share, step in zip(shares, (own, other), strict=True):
        real &= jnp.abs(share - 0.5) * norm(step) <= norm(step) / 2 + slack
    met = points[:-1, None] + jnp.where(real, shares[0], 0.0)[..., None] * own
    return met.reshape(-1, 2), real.ravel()


def clip_path(path: Path, exit_: Array, entry: Array) -> Path:
    """The part of a path between two of its points. Corners outside collapse onto the ends."""
    ahead = direction_of(path) * (path.points[1:-1, :1] - jnp.array([[exit_[0], entry[0]]]))
    corners = jnp.where(ahead[:, 1:] >= 0, entry[None], path.points[1:-1])
    corners = jnp.where(ahead[:, :1] <= 0, exit_[None], corners)
    return Path(jnp.concatenate([exit_[None], corners, entry[None]]))


def crack(slip: Slip, section: Section) -> tuple[Slip, Array]:
    """The surface up to the tip of the tension crack, and whether it is deep enough to have one."""
    if section.crack_depth is None:
        return slip, jnp.array(False)
    tips = section.ground - jnp.array([[0.0, 1.0]]) * section.crack_depth
    chord, slack, direction = slip.entry - slip.exit, 1e-5 * section.size, direction_of(slip)
    if isinstance(slip, Arc):
        points, real = circle_roots(tips, slip.quadratic, slack)
        real &= dot(points - slip.exit[None], slip.down[None]) > -slack * norm(chord)
    else:
        points, real = path_crossings(slip.points, tips, slack)
    ahead = direction * (points[:, 0] - slip.exit[0])
    real &= (ahead > 10 * slack) & (ahead < direction * chord[0] + slack)
    tip = jnp.where(real.any(), points[jnp.argmax(jnp.where(real, ahead, -1.0))], slip.entry)
    if isinstance(slip, Path):
        return clip_path(slip, slip.exit, tip), real.any()
    bulge = bulge_of(norm(tip - slip.exit) * slip.curvature / 2)
    return Arc(slip.exit, tip, jnp.where(real.any(), bulge, slip.bulge)), real.any()


def bulge_of(sine: Array) -> Array:
    """The bulge of an arc from half its chord over its radius."""
    return sine / (1 + root(1 - sine**2))
