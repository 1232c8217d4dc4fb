"""Solved surfaces, as results give them and take them back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.keys import keys_of
from slopejax.model.parts import Surface
from slopejax.model.paths import children
from slopejax.numerics import Number
from slopejax.pytree import is_traced, node, static
from slopejax.section.section import Section
from slopejax.surfaces import composite
from slopejax.surfaces.arc import DRAWN_STEPS
from slopejax.surfaces.slips import SlipShape, crack, with_edges


@node
class SlipSurface:
    """A solved surface, from its exit to its entry or the tip of its tension crack.

    It may be given back to any call as its `surface`. One that a search found is then held still.

    Attributes:
        circle: [x of the centre, y of the centre, radius], or None (m or ft). NaN stands for
            None where the shape was chosen under `jit` or `vmap`.
        polyline: Its points; for a circle, points along it (m or ft).
        exit: The lower end (m or ft).
        entry: The upper end (m or ft).
        composite: Whether the circle is cut off along the base or a rigid soil.
    """

    circle: Array | None  # (xc, yc, r)
    polyline: Array
    exit: Array
    entry: Array
    composite: bool = static(default=False)
    _is_found: bool = static(default=False)  # by a search


GivenSurface = Surface | SlipSurface | dict[str, Any]  # the last as in a config or a result


def as_given(surface: Any) -> Any:
    """A result's surface, or the keys of a `[surface]` table, as input."""
    keys = surface
    if isinstance(surface, SlipSurface):
        is_held = surface._is_found and is_traced(surface)
        keys = children(jax.lax.stop_gradient(surface) if is_held else surface)
    if not isinstance(keys, dict) or not set(keys) <= {*keys_of(Surface), "exit", "entry"}:
        return surface
    if "exit" not in keys:
        return Surface(**{key: value for key, value in keys.items() if key != "entry"})
    if circle_of(keys) is not None:
        return Surface(circle=keys["circle"], composite=keys.get("composite") or None)
    points = keys["polyline"]
    return Surface(polyline=points if is_traced(keys) else distinct_points(points))


def circle_of(keys: dict[str, Any]) -> Any:
    """Where a transform chose the shape, a polyline has a circle of NaN."""
    circle, points = keys["circle"], keys.get("polyline")
    if circle is None or points is None or is_traced(keys):
        return circle
    return None if np.isnan(circle).all() and np.isfinite(points).all() else circle


def distinct_points(points: Number) -> np.ndarray:
    """Without the corners that have collapsed onto an end."""
    points = np.asarray(points, float)
    return points[np.append(True, np.diff(points[:, 0]) != 0)]


def outline_of(section: Section, slip: SlipShape) -> SlipSurface:
    slip, _ = crack(slip, section)
    if composite.is_cut_off(slip, section):
        positions = with_edges(slip.edges(DRAWN_STEPS), [composite.kinks(section, slip)])
        points = composite.outline(section, slip, positions)
        return SlipSurface(slip.circle, points, points[0], points[-1], composite=True)
    return SlipSurface(slip.circle, slip.points, slip.exit, slip.entry)


def in_place(surface: SlipSurface, origin: Number) -> SlipSurface:
    """In the model's own coordinates: float64 unless traced, so surveyed ones stay exact."""
    xp: Any = jnp if is_traced((surface, origin)) else np
    shift = xp.concatenate([origin, xp.zeros(1)])

    def moved(part: Number) -> Number:
        part = xp.asarray(part)
        return part + shift[: part.shape[-1]][(None,) * (part.ndim - 1)]

    return jax.tree.map(moved, surface)


def slices_in_place(table: dict[str, Any], origin: Number) -> dict[str, Any]:
    """As `in_place`, for a table of slices."""
    xp: Any = jnp if is_traced((table, origin)) else np
    moved = {axis: xp.asarray(table[axis]) + origin[k] for k, axis in enumerate("xy") if table}
    return table | moved


def slice_rows(table: dict[str, Any]) -> list[dict[str, float]]:
    """As the JSON has them, without the slices that have no length."""
    if not table:
        return []
    real = table["base_length"] > 1e-5 * table["base_length"].sum()
    return [{name: column[k] for name, column in table.items()} for k in np.flatnonzero(real)]
