"""The section to scale, and what every figure shares."""

import io
import warnings
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Polygon

from slopejax.model.model import Model
from slopejax.model.outline import at_means, ground_and_base, painting_order, spanning
from slopejax.model.parts import METRE
from slopejax.model.site_data import with_top
from slopejax.report.sketch import soil_names, view_of
from slopejax.report.text import UNITS, printable

# Okabe and Ito's colours, and Tol's pale ones for soils: both are made for colour-blind readers.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLOURS
_SOILS = ("#EEDD88", "#CCDDAA", "#FFCCCC", "#DDDDDD", "#BBCCEE", "#EEEEBB")
_HATCHES = ("", "..", "//", "\\\\", "xx", "--", "oo", "++", "||")
WIDTH = 9.0  # inches


def label(text: object, longest: int = 60) -> str:
    """Users' text for matplotlib, which would read dollar signs as mathematics."""
    text = printable(text)
    return (text if len(text) <= longest else text[: longest - 3] + "...").replace("$", r"\$")


def chart(x_label: str, y_label: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name may hold characters that the font lacks
        figure.savefig(
            buffer, format="png", dpi=130, bbox_inches="tight", metadata={"Software": None}
        )
    return buffer.getvalue()


class Drawing:
    """A section, to which surfaces and a field can be added. `finish` gives the figure."""

    def __init__(self, model: Model, surfaces: list[np.ndarray], *, soils: bool = True) -> None:
        self.model, (self.ground, base) = model, ground_and_base(model)
        self.view = view_of(model, surfaces)
        wide, tall = self.view[1] - self.view[0]
        unit = UNITS[model.units]
        inches = float(np.clip(WIDTH * tall / wide + 1.6, 3, 7.5))
        self.figure, self.axes = chart(f"x ({unit})", f"elevation ({unit})", inches)
        self.key: list[tuple[Any, str]] = []
        base = spanning(base, self.ground)
        self.outline = Polygon(
            np.concatenate([self.ground, base[::-1]]), transform=self.axes.transData
        )
        self._layers(soils)
        self.axes.plot(*self.ground.T, color="black", linewidth=1.4, zorder=4)
        self.axes.plot(*base.T, color="#555555", linewidth=2.5, zorder=4)
        self._water()
        self._loads(0.07 * max(tall, wide / 4))
        self._observations()

    def _layers(self, filled: bool) -> None:
        styles = {
            name: {"facecolor": colour, "hatch": _HATCHES[k // len(_SOILS)], "edgecolor": "#777777"}
            for k, (name, colour) in enumerate(zip(self.model.soils, cycle(_SOILS)))
        }
        (_, bottom), (_, top) = self.view
        for layer in painting_order(self.model):
            points = layer.polygon
            if points is None:
                level = 2 * bottom - top if layer.bottom is None else at_means(layer.bottom)
                line = spanning(level, self.ground)
                points = np.vstack([line, [[x, 2 * top - bottom] for x in line[[-1, 0], 0]]])
            style: Any = (
                styles[layer.soil] if filled else {"fill": False, "edgecolor": "white", "zorder": 2}
            )
            self.axes.add_patch(Polygon(points, linewidth=0.6, **style)).set_clip_path(self.outline)
        if filled:
            self.key += [(Patch(**style), label(name, 30)) for name, style in styles.items()]  # type: ignore[arg-type]

    def _water(self) -> None:
        if self.model.water is not None and self.model.water.table is not None:
            table = spanning(at_means(self.model.water.table), self.ground)
            self.line(table, "water table", color=BLUE, linewidth=1.2, linestyle=(0, (6, 2)))
            x = np.linspace(self.ground[0, 0], self.ground[-1, 0], 1500)
            level, ground = np.interp(x, *table.T), np.interp(x, *self.ground.T)
            self.axes.fill_between(
                x, ground, np.maximum(level, ground), color=SKY, alpha=0.4, linewidth=0
            )
        if self.model.tension_crack is not None:
            tips = self.ground - [0, at_means(self.model.tension_crack.depth)]
            self.line(tips, "depth of tension crack", color="#555555", linewidth=0.8, linestyle=":")

    def _loads(self, length: float) -> None:
        for load in at_means(self.model.loads):
            is_line = load.force is not None
            x = np.array([load.x]) if is_line else np.linspace(load.x[0], load.x[1], 7)
            y = np.interp(x, *self.ground.T)
            for foot in zip(x, y, strict=True):
                arrow = {"arrowstyle": "->", "color": "black", "linewidth": 1.6 if is_line else 0.8}
                self.axes.annotate("", foot, (foot[0], foot[1] + length), arrowprops=arrow)
            values = np.atleast_1d(load.force if is_line else load.pressure)
            size = " to ".join(f"{value:g}" for value in values)
            self.axes.text(
                x.mean(), y.max() + 1.1 * length, size, ha="center", fontsize=8, clip_on=True
            )
            self.view[1, 1] = max(self.view[1, 1], y.max() + 1.8 * length)

    def _observations(self) -> None:
        named = set[str]()
        for given in self.model.observations:
            own: Any = with_top(given, self.model)
            style: Any = {"color": "black", "markeredgecolor": "white", "markeredgewidth": 0.5}
            if own.cpt is None:
                name, points = "measured values", np.asarray(own.points)[:, :2]
                style |= {
                    "linestyle": "",
                    "marker": "o",
                    "markersize": 5,
                    "markevery": len(points) // 200 + 1,
                }
            else:
                levels = own.top - np.array([0, own.cpt.depth[-1]]) * METRE[self.model.units]
                name, points = "sounding", np.column_stack([[own.x] * 2, levels])
                style |= {"linewidth": 1.6, "marker": "v", "markersize": 8, "markevery": [0]}
            self.line(points, None if name in named else name, **style)
            named.add(name)

    def field(self, soils: dict[str, np.ndarray], box: np.ndarray, name: str) -> None:
        """Values on a level mesh over `box`, for each soil that has them."""
        (left, bottom), (right, top) = box
        low, high = min(map(np.min, soils.values())), max(map(np.max, soils.values()))
        x, y = np.meshgrid(np.linspace(left, right, 700), np.linspace(bottom, top, 350))
        owner = soil_names(self.model, x, y)
        for soil, values in soils.items():
            mesh = np.linspace(left, right, len(values)), np.linspace(bottom, top, values.shape[1])
            across = np.array([np.interp(x[0], mesh[0], row) for row in values.T])
            fine = np.array([np.interp(y[:, 0], mesh[1], column) for column in across.T]).T
            own, extent = np.where(owner == soil, fine, np.nan), (left, right, bottom, top)
            image = self.axes.imshow(
                own, "cividis", vmin=low, vmax=high, origin="lower", extent=extent
            )
            image.set_clip_path(self.outline)
        self.figure.colorbar(image, cax=self.axes.inset_axes((1.02, 0, 0.025, 1)), label=name)

    def line(self, points: np.ndarray, name: str | None, **style: Any) -> None:
        (drawn,) = self.axes.plot(*np.asarray(points).T, zorder=5, **style)
        self.key += [(drawn, name)] if name else []

    def surface(self, points: np.ndarray, name: str | None, **style: Any) -> None:
        """A slip surface, carried up its tension crack."""
        points = np.asarray(points)
        if self.model.tension_crack is not None:
            points = np.vstack([points, [points[-1, 0], np.interp(points[-1, 0], *self.ground.T)]])
        self.line(points, name, **({"color": RED, "linewidth": 2.2} | style))

    def finish(self) -> Figure:
        (left, bottom), (right, top) = self.view
        pad = 0.02 * max(right - left, top - bottom)
        self.axes.set(xlim=(left, right), ylim=(bottom - pad, top + pad), aspect="equal")
        self.axes.ticklabel_format(useOffset=False, style="plain")
        if self.key:
            handles, names = zip(*self.key, strict=True)
            place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": 9}
            self.axes.legend(handles, names, ncols=min(len(names), 4), frameon=False, **place)
        return self.figure
