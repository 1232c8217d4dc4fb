"""The one slicer: a surface and a section to the geometry of slices, before any soil value.

Slices are in the slide's own frame, mirrored if need be so that the mass moves toward lower x.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.extrema import clip, least, maximum, minimum
from slopejax.numerics import apart, positive, root
from slopejax.pytree import evolve, node, static
from slopejax.section.section import Section, elevation
from slopejax.slices import rigid
from slopejax.slices.history import History, history_of
from slopejax.slices.piercing import Piercings, piercings
from slopejax.slices.profiles import Frame, Level, Profile, lines_over
from slopejax.slices.strata import Layers, Stratum
from slopejax.surfaces import composite
from slopejax.surfaces.composite import CutOff
from slopejax.surfaces.crossings import Crossings, layer_crossings
from slopejax.surfaces.slips import Arc, Path, Slip, crack, direction_of, edge_positions


@node
class Cut:
    x: Array  # [slices + 1], from exit to entry
    y: Array
    direction: Array
    curvature: Array
    cracked: Array
    ground: Profile
    table: Level | None
    lines: dict[str, Level]  # as in the section
    strata: tuple[Stratum, ...]
    breaks: Array | None  # x of the corners and changes of soil, where a point force needs them
    footings: tuple[Any, ...]
    cut_off: CutOff | None  # of a composite circle
    code: Array | None  # where the floor or a rigid soil can rule the surface out
    piercings: Piercings | None  # of reinforcement
    history: History | None
    is_arc: bool = static()


def _breaks(slip: Slip, crossings: Crossings | None) -> Array | None:
    found = [] if isinstance(slip, Arc) else [slip.points[:, 0]]
    if crossings is not None:
        found.append(slip.at(jnp.where(crossings.real, crossings.positions, -1.0))[0])
    return direction_of(slip) * jnp.concatenate(found) if found else None


def half_spread(at: Array, exit_x: Array, entry_x: Array, slices: int, breaks: Any) -> Array:
    """Spread over a slice's width, a line load passes smoothly from one slice to the next."""
    span = entry_x - exit_x
    half = minimum(span / slices / 2, minimum(at - exit_x, entry_x - at))
    if breaks is not None:  # it bears on the slope and the soil under it alone
        half = minimum(half, least(abs(breaks - at))[None])
    return maximum(half, 2e-4 * span)


def _beside_line_loads(section: Section, path: Path, slices: int, breaks: Array | None) -> Array:
    """Edges at both ends of each: a base's force acts at its middle, far from a load if steep."""
    direction, slices = direction_of(path), slices + 2 * len(section.line_loads)
    ends, found = (direction * path.exit[:1], direction * path.entry[:1]), []
    for x in section.line_loads:
        half = half_spread(direction * x[None], *ends, slices, breaks)
        found += [x - half, x + half]
    return clip(path.position_of(jnp.concatenate(found)), -1.0, 1.0)


def _positions(section: Section, slip: Slip, count: int) -> tuple[Any, Array | None]:
    """Those of the slices' edges; and the breaks of a `Cut`."""
    crossings = layer_crossings(section, slip) if section.splits else None
    extra = None if crossings is None else crossings.positions
    has_point_forces = bool(section.line_loads) or section.elements is not None
    breaks = _breaks(slip, crossings) if has_point_forces else None
    if composite.is_cut_off(slip, section):
        kinks = composite.kinks(section, slip)
        extra = kinks if extra is None else jnp.append(extra, kinks)
    if section.line_loads and isinstance(slip, Path):
        # A wedge under a line load ends so steeply that even steps of x give that leg one slice.
        on_last_leg = 1 - (1 - slip.positions[-2]) * np.array([0.25, 0.5, 0.75])
        extra = on_last_leg if extra is None else jnp.append(extra, on_last_leg)
        slices = count + len(slip.points) - 2 + len(extra)
        extra = jnp.append(extra, _beside_line_loads(section, slip, slices, breaks))
    return edge_positions(slip, count, extra, fine_entry=bool(section.line_loads)), breaks


@partial(jax.jit, static_argnames="count")
def cut(section: Section, slip: Slip, count: int) -> Cut:
    """Slice the mass above a surface, up to its tension crack."""
    slip, cracked = crack(slip, section)
    direction, is_composite = direction_of(slip), composite.is_cut_off(slip, section)
    positions, breaks = _positions(section, slip, count)
    true_x, y = slip.at(positions)
    x, middles, cut_off, code = direction * true_x, None, None, None
    if section.splits and isinstance(slip, Arc):
        middle_x, middle_y = slip.at((positions[1:] + positions[:-1]) / 2)
        middle_y = composite.on_or_above_the_floor(section, slip, middle_x, middle_y)
        middles = clip(direction * middle_x, x[:-1], x[1:]), middle_y
    if is_composite or section.rigid:
        y, as_drawn = composite.on_or_above_the_floor(section, slip, true_x, y), y
        code = composite.fault(section, slip, true_x, y, as_drawn)
        cut_off = (
            composite.cut_off(section, slip, y - as_drawn)
            if isinstance(slip, Arc) and is_composite
            else None
        )
    lines = lines_over(section, frame := Frame(x, y, direction))
    assert lines.ground is not None
    depths = positive(elevation(section.ground, true_x) - y)
    top = 0.0 if section.crack_depth is None else jnp.where(cracked, section.crack_depth, 0.0)
    top = top if cut_off is None else positive(top - (y - as_drawn)[-1])
    # At an end on a vertical step the ground has two heights; the surface's own is the right one.
    ground = evolve(lines.ground, at_edges=depths.at[0].set(0.0).at[-1].set(top))
    layers = Layers(section, frame, ground, lines.bottoms)
    shares = layers.shares(middles)
    if section.rigid:
        shares, code = rigid.beside(layers, middles, shares, code)
    met = (
        None
        if section.elements is None
        else apart(piercings(section, *apart((slip, x, y, breaks))))
    )
    return Cut(
        x=x,
        y=y,
        direction=direction,
        curvature=slip.curvature,
        cracked=cracked,
        ground=ground,
        table=lines.table,
        lines=lines.water,
        strata=layers.strata(lines.wet, shares),
        breaks=breaks,
        footings=section.footings,
        cut_off=cut_off,
        code=code,
        piercings=met,
        history=history_of(layers, lines.pop_lines, shares, middles),
        is_arc=isinstance(slip, Arc),
    )


@node
class Bases:
    """The straight base of each slice. x and y are its midpoint, with x as in the section."""

    x: Array
    y: Array
    width: Array
    length: Array
    cos: Array
    sin: Array
    arm: Array  # distance from a circle's centre over its radius; 1 on a polyline
    shares: tuple[Array, ...]
    skew: Array | None  # off the arc, what Bishop's arm gains from the moment of the normal force
    run: Array  # the width, with the sign of x as in the section

    @property
    def rise(self) -> Array:
        return self.length * self.sin


@jax.jit
def bases_of(cut: Cut) -> Bases:
    width, rise = jnp.diff(cut.x, axis=0), jnp.diff(cut.y, axis=0)
    length = root(width**2 + rise**2)
    # Where a corner meets a slice edge, the sliver between has no meaningful slope.
    real = length > 2e-6 * (abs(cut.x[:1]) + abs(cut.x[-1:]))
    safe = jnp.where(real, length, 1.0)
    cos, sin = jnp.where(real, width / safe, 1.0), jnp.where(real, rise / safe, 0.0)
    x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (cut.x, cut.y))
    if cut.cut_off is None:
        arm, skew = root(1 - (length * cut.curvature[None] / 2) ** 2), None
    else:
        across, up = (cut.curvature[None] * own for own in (x - cut.x[:1], y - cut.y[:1]))
        arm, skew = cut.cut_off.arms(across, up, cos, sin)
    shares = tuple(stratum.share for stratum in cut.strata)
    way = cut.direction[None]
    return Bases(way * x, y, width, length, cos, sin, arm, shares, skew, way * width)
