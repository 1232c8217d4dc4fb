"""Figures of a yield acceleration and of a displacement."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from slopejax.report.drawing import chart
from slopejax.report.style import BLUE, RED
from slopejax.report.text import UNITS
from slopejax.study.results import Result


def record(result: Result, data: dict[str, Any]) -> Figure | None:
    if data.get("displacement") is None:
        return None
    seismic: Any = result.study.model.seismic
    (times, accelerations), least = np.asarray(seismic.record).T, data["yield_acceleration"]
    figure, axes = chart("time (s)", "acceleration (g)")
    axes.plot(times, accelerations, color=BLUE, linewidth=0.7, label="record")
    axes.axhline(least, color=RED, linewidth=1.2, label=f"yield acceleration, {least:.3f} g")
    axes.legend(frameon=False)
    return figure


def spread(name: str, result: Result, data: dict[str, Any]) -> Figure | None:
    """The share of the samples that are worse than each value."""
    if name not in result.arrays:
        return None
    values = np.sort((every := result.arrays[name])[~np.isnan(every)])
    shares, is_slid = np.arange(1, len(values) + 1) / len(values), name == "displacement"
    unit = UNITS[data["units"]] if is_slid else "g"
    figure, axes = chart(
        f"{name.replace('_', ' ')} ({unit})",
        "share of samples " + ("above" if is_slid else "below"),
    )
    shown = np.isfinite(values) & (shares <= (0.995 if is_slid and len(values) > 200 else 1))
    axes.step(values[shown], (1 - shares if is_slid else shares)[shown], where="post", color=BLUE)
    axes.set(ylim=(0, 1))
    return figure
