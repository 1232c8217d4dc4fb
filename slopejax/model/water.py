"""Water: its table, and the other sources of pore pressure."""

from __future__ import annotations  # so that `help` shows the types by their short names

from collections.abc import Sequence
from typing import Any

from slopejax.keys import (
    ELEVATION,
    PLACED_HEADS,
    PLACED_VALUES,
    POSITIVE,
    UNIT_WEIGHT,
    key,
    required,
)
from slopejax.model.parts import FORCES, MovingLine, Part, PlacedValues, Value
from slopejax.model.water_grid import Mesh
from slopejax.probability.distributions import as_array
from slopejax.pytree import node

GRIDS = "pressure_grid", "head_grid"


@node
class Head(Part):
    """The head along a line in the ground, such as the top of an aquifer.

    Args:
        along: That line: an elevation, points or a shifted line (m or ft).
        head: The level that water rises to from it, given likewise (m or ft).
    """

    along: MovingLine = required(ELEVATION, None, FORCES)
    head: MovingLine = required(ELEVATION, None, FORCES)


@node
class Water(Part):
    """Groundwater. Pore pressure is from the vertical head under the table, unless given otherwise.

    Args:
        table: An elevation, points or a shifted line (m or ft). Above the ground it is ponded
            water.
        unit_weight: Of water; 9.81 or 62.4 by default (kN/m3 or pcf).
        heads: Heads at depth. The head is linear in elevation between the table and these lines,
            and constant below the lowest.
        pressure_grid: Scattered rows of x, y and pore pressure, or a file of them. A table then
            only makes the pond and the saturated weight.
        head_grid: Or rows of x, y and total head.
        inclined_correction: Multiply the table's pore pressure by the squared cosine of its slope.
        drawdown_to: The table after a rapid drawdown: an elevation, points or a shifted line
            (m or ft).
    """

    table: MovingLine | None = key(ELEVATION, None, FORCES)
    unit_weight: Value | None = key(UNIT_WEIGHT, POSITIVE, FORCES)
    heads: Sequence[Head] = key(default=())
    pressure_grid: PlacedValues | None = key(PLACED_VALUES, None, FORCES)
    head_grid: PlacedValues | None = key(PLACED_HEADS, None, FORCES)
    inclined_correction: bool | None = key(static=True)
    drawdown_to: MovingLine | None = key(ELEVATION, None, FORCES)
    _mesh: Mesh | None = None  # of a grid, once the model is posed

    def __post_init__(self) -> None:
        for name in GRIDS:
            vars(self)[name] = as_array(getattr(self, name))
        vars(self)["heads"] = () if self.heads is None else self.heads
        super().__post_init__()


def water_key(model: Any, name: str) -> Any:
    return None if model.water is None else getattr(model.water, name)


def grid_in(model: Any) -> tuple[str, Any] | None:
    """The name and the rows of its grid, if it has one."""
    return next(((n, rows) for n in GRIDS if (rows := water_key(model, n)) is not None), None)


def is_drawn_down(model: Any) -> bool:
    return water_key(model, "drawdown_to") is not None


def is_confined(model: Any) -> bool:
    """Whether it has a source of pore pressure that can lift the ground."""
    has_lines = any(soil.piezometric_line is not None for soil in model.soils.values())
    return bool(has_lines or grid_in(model) or water_key(model, "heads"))


def water_lines(model: Any) -> dict[str, Any]:
    """By path, each line of water but the table."""
    lines = {
        f"soils.{name}.piezometric_line": s.piezometric_line for name, s in model.soils.items()
    }
    for k, own in enumerate(water_key(model, "heads") or ()):
        lines |= {f"water.heads.{k}.along": own.along, f"water.heads.{k}.head": own.head}
    lines["water.drawdown_to"] = water_key(model, "drawdown_to")
    return {path: line for path, line in lines.items() if line is not None}
