"""What a checking engineer looks for: trial surfaces, stresses, thrust, and the other methods."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slopejax.analysis.second_opinions import Opinions, second_opinions
from slopejax.model.outline import at_means, ground_and_base, spanning
from slopejax.model.paths import name_in, soil_in
from slopejax.model.water import water_key
from slopejax.report.drawing import Drawing, chart
from slopejax.report.style import BLUE, GREEN, ORANGE, RED, SKY, label
from slopejax.report.summary import Rows, analysed_model
from slopejax.report.text import UNITS, fixed, in_units
from slopejax.study.results import Result

Data = dict[str, Any]
_NAMES = {"morgenstern_price": "Morgenstern-Price", "janbu_corrected": "Janbu, corrected"}
_SLIGHT = 0.02  # of the greatest thrust: less has no meaningful line


def _name_of(method: str) -> str:
    return _NAMES.get(method, method.capitalize())


def trials(result: Result, data: Data) -> Figure | None:
    if "tried_surfaces" not in result.arrays or not data["surface"]:
        return None
    order = np.argsort(-result.arrays["tried_factors"])  # the lowest are drawn last
    factors, surfaces = (result.arrays[f"tried_{name}"][order] for name in ("factors", "surfaces"))
    low = factors.min()
    high = np.clip(np.percentile(factors, 80), low + 0.1, 2 * low + 0.1)
    drawing = Drawing(
        analysed_model(result),
        list(surfaces[factors <= high]),
        soils=False,
        edges="#999999",
        is_close=True,
    )
    style: Any = {"cmap": "viridis", "norm": Normalize(low, high), "linewidths": 0.7, "zorder": 3}
    lines = LineCollection(list(surfaces), array=factors, **style)
    drawing.axes.add_collection(lines, autolim=False)
    drawing.scale(lines, "F at mean values", extend="max")
    drawing.surface(surfaces[-1], f"least F = {low:.3f}")
    return drawing.finish()


def _columns(data: Data) -> dict[str, np.ndarray]:
    rows = data["slices"]
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def base_stresses(result: Result, data: Data) -> Figure | None:
    if not data.get("slices"):
        return None
    slices = _columns(data)
    slices = {
        name: own[slices["base_length"] > 2e-4 * slices["base_length"].sum()]
        for name, own in slices.items()
    }
    normal = slices["effective_normal_force"] / slices["base_length"]
    strength = slices["cohesion"] + normal * np.tan(np.radians(slices["friction_angle"]))
    curves = {
        "effective normal stress": (normal, "black", "-"),
        "pore pressure": (slices["pore_pressure"], SKY, "-"),
        "shear strength": (strength, GREEN, "-"),
        "shear stress": (slices["shear_force"] / slices["base_length"], RED, "--"),
    }
    if (yields := slices.get("yield_stress", np.zeros(0))).any():
        curves["vertical effective stress"] = slices["vertical_effective_stress"], ORANGE, "-"
        curves["yield stress"] = np.where(yields > 0, yields, np.nan), ORANGE, ":"
    unit = in_units("kPa or psf", data["units"])
    figure, axes = chart(f"x ({UNITS[data['units']]})", f"stress ({unit})", 3.0)
    for name, (values, colour, dashes) in curves.items():
        if values.any():
            axes.plot(slices["x"], values, dashes, color=colour, linewidth=1.4, label=name)
    axes.axhline(0, color="#999999", linewidth=0.6)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
    return figure


def _opinions(result: Result, data: Data) -> Opinions | None:
    """None unless the surface, given again, has the F that the result says."""
    factor = data["factor_of_safety"]
    if not data["surface"] or factor is None or "yield_acceleration" in data:
        return None
    found = second_opinions(
        analysed_model(result), result.study.analysis, data["method"], data["surface"]
    )
    own = found.factors.get(data["method"], factor)
    return None if isinstance(own, str) or abs(own - factor) > 0.01 * factor else found


def other_methods(result: Result, data: Data) -> Rows | None:
    if (found := _opinions(result, data)) is None:
        return None
    own, rows = data["factor_of_safety"], [("method", "F", "difference")]
    for method, factor in (found.factors | {data["method"]: own}).items():
        if isinstance(factor, str):
            rows.append((_name_of(method), "none", factor.partition(";")[0]))
        else:
            difference = f"{round(factor / own - 1, 3) + 0:+.1%}" if own else ""
            rows.append(
                (
                    _name_of(method),
                    fixed(factor),
                    "used" if method == data["method"] else difference,
                )
            )
    return rows


def thrust(result: Result, data: Data) -> Figure | None:
    if (found := _opinions(result, data)) is None or (own := found.thrust) is None:
        return None
    length, force = UNITS[data["units"]], in_units("kN/m or lb/ft", data["units"])
    tall = np.ptp([own.base, own.ground]) / np.ptp(own.x)
    figure, above = chart("", f"elevation ({length})", 3.2 + float(np.clip(8 * tall, 1.2, 3.2)))
    grid = figure.add_gridspec(2, height_ratios=[np.clip(8 * tall, 1.2, 3.2), 2.2])
    above.set_subplotspec(grid[0])
    below = figure.add_subplot(
        grid[1], sharex=above, xlabel=f"x ({length})", ylabel=f"force ({force})"
    )
    above.fill_between(own.x, own.base, own.ground, color="#EEEEBB")
    above.vlines(own.x, own.base, own.ground, color="#BBBBBB", linewidth=0.4)
    low, high = (own.base + share * (own.ground - own.base) for share in (1 / 3, 2 / 3))
    above.fill_between(own.x, low, high, color="#DDDDDD", alpha=0.7, label="middle third")
    above.plot(own.x, own.ground, color="black", linewidth=1.2)
    above.plot(own.x, own.base, color=RED, linewidth=1.8)
    if (table := water_key(model := analysed_model(result), "table")) is not None:
        water = np.interp(own.x, *spanning(at_means(table), ground_and_base(model)[0]).T)
        above.plot(own.x, water, "--", color=SKY, linewidth=1, label="water table")
    level = np.where(own.normal > _SLIGHT * abs(own.normal).max(), own.level, np.nan)
    above.plot(own.x, level, color=BLUE, label=f"line of thrust, by {_name_of(found.thrust_by)}")
    margin = 0.1 * np.ptp([own.base, own.ground])
    above.set(ylim=(own.base.min() - margin, own.ground.max() + margin))
    above.tick_params(labelbottom=False)
    below.plot(own.x, own.normal, color=BLUE, label="normal force between slices")
    below.plot(own.x, own.shear, "--", color=ORANGE, label="shear force between slices")
    below.axhline(0, color="#999999", linewidth=0.6)
    below.spines[["top", "right"]].set_visible(False)
    for axes in (above, below):
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
    return figure


def where_it_matters(result: Result, data: Data) -> Figure | None:
    """In each soil, of the field that departs furthest."""
    if "departure_paths" not in (arrays := result.arrays):
        return None
    each = {
        path: abs(arrays[f"departure_{k}"])
        for k, path in enumerate(arrays["departure_paths"].tolist())
    }
    ranked = sorted(each, key=lambda path: (round(float(each[path].max()), 2), path))
    shown = {soil_in(path): path for path in ranked}
    slides = [np.array(data["surface"]["polyline"])] if data["surface"] else []
    drawing = Drawing(analysed_model(result), slides, soils=False, edges="#999999", is_close=True)
    maps = {soil: each[path] for soil, path in shown.items()}
    drawing.field(maps, arrays["departure_box"], "standard deviations", colours="YlOrRd", low=0.0)
    for slide in slides:
        drawing.surface(slide, "reported surface", color="black", linewidth=1.2)
    fields = ", ".join(f"{name_in(path)} in {soil}" for soil, path in sorted(shown.items()))
    drawing.axes.set_xlabel(f"{drawing.axes.get_xlabel()}\n{label(fields, 110)}")
    return drawing.finish()
