"""Water on the picture of a section."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from slopejax.model.outline import at_means, spanning
from slopejax.model.water import grid_in, water_key
from slopejax.report.style import BLUE, GREEN, ORANGE, PURPLE, SKY, label

Entry = tuple[Any, str]  # of the figure's key
_DASHED, _DOTTED = (0, (6, 2)), (0, (1, 2))


def _grid(axes: Axes, name: str, rows: np.ndarray, outline: Polygon) -> Entry:
    """Its points, and contours between them."""
    style: Any = {"color": BLUE, "marker": "+", "markersize": 3, "markeredgewidth": 0.5}
    axes.plot(*rows[:: len(rows) // 500 + 1, :2].T, linestyle="", zorder=3, **style)
    x, y, values = rows[np.unique(rows[:, :2], axis=0, return_index=True)[1]].T
    if np.ptp(values) > 0:
        contours = axes.tricontour(x, y, values, 7, colors=BLUE, linewidths=0.5, zorder=3)
        contours.set_clip_path(outline)
        axes.clabel(contours, fontsize=7, fmt="%g")
    return Line2D([], [], linewidth=0.5, **style), name.replace("_", " ")


def draw_water(axes: Axes, model: Any, ground: np.ndarray, outline: Polygon) -> list[Entry]:
    x = np.linspace(ground[0, 0], ground[-1, 0], 1500)
    top, key, colours = np.interp(x, *ground.T), list[Entry](), cycle((PURPLE, GREEN, ORANGE))

    def line(given: Any, name: str, colour: str, dashes: Any = _DASHED) -> np.ndarray:
        points = spanning(at_means(given), ground)
        (drawn,) = axes.plot(*points.T, color=colour, linewidth=1.2, linestyle=dashes, zorder=5)
        key.append((drawn, name))
        return np.interp(x, *points.T)

    lowered = water_key(model, "drawdown_to")
    for given, name, dashes in (
        (water_key(model, "table"), "water table" if lowered is None else "water before", _DASHED),
        (lowered, "water after drawdown", "-"),
    ):
        if given is not None:
            level = np.maximum(line(given, name, BLUE, dashes), top)
            alpha = 0.4 if lowered is None else 0.25
            axes.fill_between(x, top, level, color=SKY, alpha=alpha, linewidth=0)
    for k, own in enumerate(water_key(model, "heads") or ()):
        line(own.head, f"head {k}", colour := next(colours), "-.")
        line(own.along, f"where head {k} holds", colour, _DOTTED)
    for name, soil in model.soils.items():
        if soil.piezometric_line is not None:
            line(soil.piezometric_line, f"head in {label(name, 20)}", next(colours), "-.")
    if grid := grid_in(model):
        key.append(_grid(axes, grid[0], np.asarray(grid[1], float), outline))
    return key
