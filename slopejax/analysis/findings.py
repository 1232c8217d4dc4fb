"""A result while it is being put together."""

from typing import Any

import jax
import numpy as np

from slopejax import status
from slopejax.analysis.cautions import (
    field_cautions,
    field_summaries,
    search_cautions,
    surface_cautions,
)
from slopejax.analysis.non_circular import MUCH_LOWER, block_method, least_block, needs_block_check
from slopejax.analysis.problem import Problem, pose
from slopejax.analysis.results import in_place
from slopejax.analysis.stability import Solved, solve_once
from slopejax.analysis.study import Study
from slopejax.errors import InputError, shown
from slopejax.model.outline import bounding_box
from slopejax.model.paths import as_data
from slopejax.numerics import Number
from slopejax.pytree import evolve
from slopejax.search.critical import Found

_SURFACE_FIXES = {
    status.MISSES_GROUND: "move it so that it enters and leaves the ground once",
    status.LEAVES_SECTION: "move it, or widen the section",
    status.CUTS_BASE: "raise it or lower the base; a slide along the base is a polyline",
    status.OVERHANGS: "raise its centre, or add a tension crack",
    status.OUTSIDE_SPOKE: 'move it, or use method = "bishop"',
}


def _refuse_misplaced(study: Study, code: int) -> None:
    """A given surface that does not fit the section is bad input, not a failed solve."""
    if study.surface is not None and code in _SURFACE_FIXES:
        ((key, value),) = as_data(study.surface).items()
        (left, bottom), (right, top) = bounding_box(study.model)
        raise InputError(
            f"surface.{key} = {shown(value)}: {status.REASONS[code]}; {_SURFACE_FIXES[code]} "
            f"(the section spans x = {left:g} to {right:g} and y = {bottom:g} to {top:g})"
        )


def checked_surface(study: Study) -> np.ndarray | None:
    """The points of a study's given surface, if it has one that can be solved."""
    if study.surface is None:
        return None
    problem, origin = pose(
        study.model, evolve(study.analysis, type="factor_of_safety"), study.surface
    )
    solved = jax.device_get(solve_once(problem)[0])
    _refuse_misplaced(study, int(solved.code))
    return solved.surface.polyline + origin if solved.code == status.OK else None


class Findings:
    """`data` becomes the JSON, and `arrays` becomes samples.npz."""

    def __init__(self, study: Study, problem: Problem, origin: Number) -> None:
        self.study, self.problem, self.origin = study, problem, origin
        self.status = "ok"
        self.warnings: list[str] = []
        self.data: dict[str, Any] = {"factor_of_safety": None, "surface": None}
        self.arrays: dict[str, Any] = {}

    def fail(self, reason: str) -> None:
        self.status = reason if self.status == "ok" else self.status

    def at_means(self) -> tuple[Solved, Found | None]:
        """The least F at mean values, or F on the given surface."""
        solved, found = jax.device_get(solve_once(self.problem))
        if found is not None and found.unsolved < 0.99 * found.values.min():
            self.warnings.append(
                f"{self.study.analysis.method} has no solution on some circles where Bishop's F is "
                f"as low as {found.unsolved:.3f}, so the least F may be lower than the one given; "
                'add a tension crack, or use method = "bishop"'
            )
        if solved.code == status.OK and needs_block_check(self.problem):
            self._check_blocks(solved.factor)
        return solved, found

    def _check_blocks(self, on_circle: float) -> None:
        factor, outline = jax.device_get(least_block(self.problem))
        self.data["non_circular_factor_of_safety"] = factor
        self.data["non_circular_surface"] = (
            in_place(outline, self.origin) if np.isfinite(factor) else None
        )
        method = block_method(self.problem.method.name)
        if not np.isfinite(factor):
            self.warnings.append(
                f"No block along a layer fits the search's ranges and has a solution by {method}, "
                'so only circles were tried. If a layer is weak, set search.shape = "polyline" and '
                'analysis.method = "janbu_corrected"'
            )
        elif factor < MUCH_LOWER * on_circle:
            self.warnings.append(
                f"A block that slides along a layer has F = {factor:.3f} at mean values, and the "
                f"best circle {on_circle:.3f}, so circles overstate the safety of this slope. Set "
                f'search.shape = "polyline" and analysis.method = "{method}"'
            )

    def show(self, solved: Solved, *, searched: bool) -> bool:
        """Make this the reported surface. False if it has no answer."""
        study, code = self.study, int(solved.code)
        _refuse_misplaced(study, code)
        if code != status.OK:
            self.fail(status.REASONS[code])
            return False
        surface = in_place(solved.surface, self.origin)
        self.data |= {"factor_of_safety": solved.factor, "surface": surface}
        if self.problem.method.is_rigorous:
            self.data["interslice_lambda"] = solved.interslice
        if solved.residual_factor is not None:
            self.data["residual_factor"] = solved.residual_factor
        self.data["slices"] = self._rows(solved.slices)
        if searched:
            self.warnings += search_cautions(study.model, surface, solved.ends + self.origin)
        self.warnings += surface_cautions(study, solved)
        if self.problem.space is not None and self.problem.space.fields:
            self.data["fields"] = field_summaries(study.model, self.problem.space)
            self.warnings += field_cautions(study.model, self.data["fields"], solved)
        return True

    def _rows(self, table: dict[str, Any]) -> list[dict[str, Any]]:
        if not table:
            return []
        table = table | {
            axis: table[axis] + shift for axis, shift in zip("xy", self.origin, strict=True)
        }
        real = table["base_length"] > 1e-5 * table["base_length"].sum()
        return [{name: column[k] for name, column in table.items()} for k in np.flatnonzero(real)]
