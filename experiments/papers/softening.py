"""The strain-softening paper's cases beside its values. Draws docs/img/softening.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import slopejax as sj

ROOT = Path(__file__).parents[2]
RANDOM = {"distribution": "beta", "cov": 0.3}
CASES = {  # the residual factor, and the paper's beta
    "A: peak": (0.0, 4.244),
    "B: residual": (1.0, -2.059),
    "C: held at 0.395": (0.395, 3.555),
    "C: random, mean held at 0.396": (RANDOM | {"mean": 0.396}, 2.856),
    "C: estimated": ("progressive_failure", 3.555),
    "C: random, mean estimated": (RANDOM | {"mean": "progressive_failure"}, 2.856),
}
DRAWN = {
    "A: peak": "#0072B2",
    "B: residual": "#009E73",
    "C: estimated": "#D55E00",
    "C: random, mean estimated": "#CC79A7",
}

if __name__ == "__main__":
    figure = Figure((9, 6.5), layout="constrained")
    section, bars = figure.subplots(2, height_ratios=(3, 2))
    print("| Case | Paper's beta | beta | Residual factor |\n|---|---|---|---|")
    for name, (factor, published) in CASES.items():
        result = sj.run(
            sj.load(ROOT / "configs/softening.toml", {"soils.clay.residual_factor": factor})
        )
        print(
            f"| {name} | {published} | {result.beta:.3f} | {result.residual_factor:.3f} |",
            flush=True,
        )
        if name in DRAWN:
            section.plot(
                *np.transpose(result.surface.polyline),
                color=DRAWN[name],
                label=f"{name}, beta {result.beta:.2f}",
            )
            failed = [(row["x"], row["y"]) for row in result.slices if row.get("failed", 0) >= 0.5]
            section.scatter(*np.reshape(failed, (-1, 2)).T, color=DRAWN[name], s=16)
    crest = 25 / np.tan(np.radians(22))
    section.plot([-15, 0, crest, 85], [0, 0, 25, 25], color="black")
    section.set(aspect="equal", title="Critical surfaces; dots are slices at residual strength")
    section.legend(frameon=False, fontsize=8)
    bars.barh(
        [path.rpartition(".")[2] for path in result.importance],
        np.sqrt(list(result.importance.values())),
        color="#0072B2",
    )
    bars.set(xlabel=f"size of the direction cosine ({name})")
    figure.savefig(ROOT / "docs/img/softening.png", dpi=90)
