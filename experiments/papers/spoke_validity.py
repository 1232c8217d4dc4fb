"""The Spoke model against Bishop, each on its own critical circle. Draws docs/img/spoke.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import slopejax as sj

ANGLES = (15, 20, 25, 30, 35, 45, 60)
FRICTIONS = (5, 10, 15, 20, 25, 30, 35, 40, 44)
COHESIONS = (0.02, 0.05, 0.1, 0.2)  # c / (w H)


def difference(angle: float, friction: float, cohesion: float) -> float:
    model = sj.Model(
        sj.Geometry(height=10, angle=angle), {"soil": sj.Soil(20, 200 * cohesion, friction)}
    )
    spoke, bishop = (
        sj.stability(model, method=name).factor_of_safety for name in ("spoke", "bishop")
    )
    return 100 * float(spoke / bishop - 1)


if __name__ == "__main__":
    figure = Figure((10, 7), layout="constrained")
    for axes, cohesion in zip(figure.subplots(2, 2).ravel(), COHESIONS, strict=True):
        table = np.array([[difference(a, phi, cohesion) for phi in FRICTIONS] for a in ANGLES])
        print(f"c / (w H) = {cohesion}; rows {ANGLES}, columns {FRICTIONS}\n{table.round(1)}")
        axes.imshow(table, cmap="PuOr_r", vmin=-25, vmax=25, origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(table):
            axes.text(
                column,
                row,
                f"{value:+.1f}",
                ha="center",
                va="center",
                fontsize=8,
                color="white" if abs(value) > 15 else "black",
            )
        axes.set_xticks(range(len(FRICTIONS)), map(str, FRICTIONS))
        axes.set_yticks(range(len(ANGLES)), map(str, ANGLES))
        axes.set(title=f"c / (w H) = {cohesion}", xlabel="friction angle", ylabel="slope angle")
    figure.suptitle("Spoke's least F over Bishop's, % difference")
    figure.savefig(Path(__file__).parents[2] / "docs/img/spoke.png", dpi=90)
