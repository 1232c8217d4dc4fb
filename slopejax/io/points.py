"""Lists of points in CSV files."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks, file_name, shown
from slopejax.io import thinning
from slopejax.io.backsteps import in_order
from slopejax.io.columns import Choice, choose_columns
from slopejax.io.damage import refuse_false_points
from slopejax.io.headings import heading_of
from slopejax.io.numerals import decimal_mark, is_plain_number, is_station, values_of
from slopejax.io.sheet import Sheet, sheet_of
from slopejax.io.text import code_page_warning, read_text


@dataclass(frozen=True)
class Request:
    """What a config wants from a file."""

    key: str = "ground"
    name: str | None = None  # the file as the config spells it
    x: Choice = None
    y: Choice = None
    metre: float = 1.0  # in the config's unit of length
    most_points: int = limits.POINTS  # to thin a dense file to


def _coordinates(sheet: Sheet, columns: list[int], remarks: Remarks) -> np.ndarray:
    x_cells, y_cells = map(sheet.column, columns)
    for line, text in y_cells:
        if is_station(text):
            raise InputError(
                f"{sheet.name}, line {line}: {shown(text)} is a station, where an elevation should "
                "be; mend that row, or name the columns with { file, x, y }"
            )
    mark = decimal_mark(sheet.name, x_cells + y_cells, sheet.separator)
    x, y = (values_of(sheet.name, cells, mark) for cells in (x_cells, y_cells))
    note = (
        f"read {len(x):,} rows of {sheet.name}, with x from {sheet.described(columns[0])} "
        f"and y from {sheet.described(columns[1])}"
    )
    thousands = "," if mark == "." else "."
    for (_, text), value in zip(x_cells + y_cells, x + y, strict=True):
        if abs(value) >= 100 and (thousands in text or not is_plain_number(text)):
            note += f"; {shown(text)} is {value:.12g}"
            break
    remarks.notes.append(note)
    return np.column_stack([x, y])


def unit_warnings(sheet: Sheet, columns: list[int], metre: float) -> list[str]:
    unit = "m" if metre == 1 else "ft"
    if not (others := [k for k in columns if heading_of(sheet.title(k)).unit not in (None, unit)]):
        return []
    return [
        f"{sheet.name}: {sheet.listed(others)} cannot be converted, and the numbers were taken as "
        f"{unit}; give them in {unit}, or change the config's units"
    ]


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
    if reached > max(thinning.COARSE * relief, 0.01 * request.metre):
        remarks.warnings.append(
            f"{name} is too rough to thin closely: the tolerance is {tolerance:.2g}, against a "
            f"relief of {relief:.3g}; check the line in the sketch, or give fewer points"
        )
    return kept


def read_sheet(path: Path, request: Request, remarks: Remarks) -> Sheet:
    name = file_name(request.name or path.name)
    text, assumed = read_text(path, limits.CSV_BYTES, any_code_page=True)
    if assumed:
        remarks.warnings.append(code_page_warning(name, "headings"))
    return sheet_of(name, text)


def read_points(
    path: Path, request: Request | None = None, remarks: Remarks | None = None
) -> list[list[float]]:
    """The points of a line or polygon. How they were read is added to `remarks`."""
    request, remarks = request or Request(), remarks or Remarks()
    sheet = read_sheet(path, request, remarks)
    name = sheet.name
    columns = choose_columns(sheet, request.key, request.x, request.y, remarks.warnings)
    remarks.warnings += unit_warnings(sheet, columns, request.metre)
    points = _coordinates(sheet, columns, remarks)
    refuse_false_points(sheet, points[:, 1])
    lines = np.array([line for line, _ in sheet.rows])
    if len(points) < 2:
        raise InputError(f"{name}, line {lines[0]}: that is its only point; give two or more")
    if request.key != "polygon":
        may_step = request.key != "polyline"
        points, warnings = in_order(name, lines, points, request.metre, steps=may_step)
        remarks.warnings += warnings
    points = _without_repeats(points)
    if len(sheet.rows) > limits.POINTS and len(points) > 2:
        points = _thin(name, points, request, remarks)
    return points.tolist()
