"""Tension on a solved surface, and whether it matters to F."""

import numpy as np

from slopejax.analysis.stability import Solved
from slopejax.equilibrium.methods import METHODS
from slopejax.errors import Grave
from slopejax.numerics import Number
from slopejax.study.results import Finding
from slopejax.study.study import Study

_MATTERS = 0.03  # of F


def loss_to_a_crack(slices: dict[str, Number]) -> float:
    """Roughly the share of F that is owed to slices near the entry holding the others back."""
    angles = np.radians(slices["base_angle"])
    driving = slices["vertical_force"] * np.sin(angles) + slices["horizontal_force"] * np.cos(
        angles
    )
    held = np.cumsum((slices["shear_force"] - driving)[::-1])
    whole = slices["shear_force"].sum()
    rest = whole - np.cumsum(driving[::-1])
    is_near = rest > 0.3 * whole  # a crack further down would leave another slide altogether
    return float(np.max(held[is_near] / rest[is_near], initial=0.0))


def tension_on(study: Study, method: str, solved: Solved) -> Finding:
    if not solved.slices:
        return Finding()
    real = solved.slices["base_length"] > 1e-4 * solved.slices["base_length"].sum()
    slices = {name: column[real] for name, column in solved.slices.items()}
    normal, thrust = slices["effective_normal_force"], slices["interslice_normal"]
    pulled = {"on slice bases": normal < -0.01 * abs(normal).max()}
    if METHODS[method].is_rigorous:
        pulled["between slices"] = thrust < -0.02 * max(abs(thrust).max(), abs(normal).max())
    if not (places := [f"{where} ({own.sum()})" for where, own in pulled.items() if own.any()]):
        return Finding()
    found, loss = f"There is tension {' and '.join(places)}", loss_to_a_crack(slices)
    if loss < _MATTERS:
        return Finding(notes=[f"{found}. A dry crack would lower F by under {_MATTERS:.0%}"])
    crack = "a deeper crack" if study.model.tension_crack else "a [tension_crack]"
    warning = f"{found}, and F would be about {loss:.0%} lower without it; consider {crack}"
    return Finding(warnings=[Grave(warning) if loss > 0.1 else warning])
