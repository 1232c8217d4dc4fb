"""Surveyed lines and polygons."""

import math

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks
from slopejax.readers import thinning
from slopejax.readers.backsteps import in_order
from slopejax.readers.columns import Column, Usual, to_type
from slopejax.readers.table import Request, Table, read_table, refuse_void_marks, sheet_for
from slopejax.readers.units import LENGTH, usual_unit

# The standard word for the line that each key takes.
_WORDS = {"ground": "ground", "base": "rock", "bottom": "bottom"}
_WORDS |= dict.fromkeys(("table", "piezometric_line", "drawdown_to", "head"), "water")
_ANY_LINE = r"\b(ground|water|rock|bottom|stratum)\b"
_UP = r"(elevation|y|z)"
NO_COORDINATE = r"\b(depth|slant|error)\b|^(rod|east|north)\b"


def _columns(key: str) -> tuple[Column, Column]:
    own = _WORDS.get(key, "(?!)")
    # Beside the levels of other lines, a bare "Elevation" is the ground's.
    level = rf"(?!.*({_ANY_LINE}|{NO_COORDINATE})).*\belevation\b.*|z"
    level = level if key == "ground" else rf".*(\belevation\b|{_ANY_LINE}).*|z"
    unknown = rf"{level}|(?!.*({_ANY_LINE}|{NO_COORDINATE}|\b(distance|x|y)\b)).*"
    across = (
        Usual(rf"{own} (x|distance)|(x|distance) {own}"),
        Usual(r"distance\b.*"),
        Usual(rf"(?!{_UP}\b).*\bdistance\b.*"),
        Usual(r"x\b.*|.*\bx", unless=r"y|north\b.*"),  # those are a map's
        Usual("y"),
    )
    up = (
        Usual(rf"({_UP} )*{own}( {_UP})*", unless="elevation|z" if key == "ground" else "(?!)"),
        Usual(rf"(?=.*\b{own}\b)({_UP}\b.*|.*\b({_UP}|{own}))", unless=unknown),
        Usual("(z )?elevation( z)?|z", unless=level),
        Usual(rf"(?!.*{_ANY_LINE})((elevation|z)\b.*|.*\b(elevation|z))", unless=unknown),
        Usual(r"y( elevation)?", unless=".*"),
    )
    return (
        Column(
            "x", "distance along the section", (LENGTH,), across, f"{NO_COORDINATE}|^elevation$"
        ),
        Column("y", "elevation", (LENGTH,), up, rf"{NO_COORDINATE}|^distance\b"),
    )


def _refuse_point_numbers(table: Table, request: Request) -> None:
    """To a total station, "Station" is a point's number."""
    title, x = table.sheet.title(table.places["x"]), table.numbers["x"]
    has_plan = len(table.sheet.numeric) > 3 and request.option("x") is None
    is_counting = x[0] != 0 and (np.diff(x) == 1).all()
    if has_plan and is_counting and title.casefold() in ("station", "sta", "stn"):
        raise InputError(
            f"{table.described('x')} goes up by one, as point numbers do; if it is the distance "
            f"along the section, {to_type(request.key, request.name, f'x = {title!r}')}"
        )


def _metre(request: Request) -> float:
    return 1 / usual_unit(LENGTH, request.system).size


def _without_repeats(points: np.ndarray) -> np.ndarray:
    return points[np.append(True, np.diff(points, axis=0).any(axis=1))]


def _rounded_up(value: float) -> float:
    """To two figures, so that a stated tolerance holds."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit


def _thin(name: str, points: np.ndarray, request: Request, remarks: Remarks) -> np.ndarray:
    width, relief = np.ptp(points, axis=0)
    # Neighbouring polygons are thinned apart, and must still meet.
    share = thinning.FINE / 4 if request.key == "polygon" else thinning.FINE
    aim = max(share * relief, 1e-9 * width, 1e-12)
    kept, reached, is_smoothed = thinning.thinned(points, aim, request.most_points)
    tolerance = _rounded_up(max(reached, aim))
    done = "smoothed and thinned" if is_smoothed else "thinned"
    remarks.notes.append(
        f"{name} was {done} from {len(points):,} points to {len(kept):,}, to a tolerance of "
        f"{tolerance:.2g} normal to the line"
    )
    if reached > max(thinning.COARSE * relief, 0.01 * _metre(request)):
        remarks.warnings.append(
            f"{name} is too rough to thin closely: the tolerance is {tolerance:.2g}, against a "
            f"relief of {relief:.3g}; check the line in the sketch, or give fewer points"
        )
    return kept


def read_line(text: str, request: Request, remarks: Remarks) -> np.ndarray:
    name, columns = request.name, _columns(request.key)
    table = read_table(sheet_for(text, request, columns), request, columns, remarks)
    refuse_void_marks(table, "y", "elevation")
    points, lines = table.rows(), np.array([line for line, _ in table.sheet.rows])
    if len(points) < 2:
        raise InputError(f"{name}, line {lines[0]}: that is its only point; give two or more")
    _refuse_point_numbers(table, request)
    if request.key != "polygon":
        may_step = request.key != "polyline"
        points, warnings = in_order(name, lines, points, _metre(request), steps=may_step)
        remarks.warnings += warnings
    points = _without_repeats(points)
    if len(lines) > limits.POINTS and len(points) > 2:
        points = _thin(name, points, request, remarks)
    return points
