"""The files of a result, written and read back."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from slopejax.errors import InputError
from slopejax.io.config import read_tables, study_from
from slopejax.io.files import npz_bytes, read_npz, require_format
from slopejax.model.averaging import readings_in
from slopejax.model.paths import children
from slopejax.model.site_data import Sounding
from slopejax.model.water import grid_in
from slopejax.probability.spatial import Grid
from slopejax.readers.table import table_bytes
from slopejax.study.results import Result
from slopejax.study.study import config_of

RESULT, CONFIG = "result.json", "config.resolved.toml"
SAMPLES, DRAWN = ARRAYS = "samples.npz", "drawn.npz"
REPORT = "report.html"
# Patterns: what a resolved config may read, and the report with its figures.
CONFIG_FILES = r"(?!sweep).*\.csv"
REPORT_FILES = r"report\.html|figures/.*"
_ONLY_DRAWN = "tried_", "departure_"
_INLINE_VALUES = 100
_PLACED = "x,y,value"


def as_json(data: object) -> str:
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def _needs_a_file(grid: Grid) -> bool:
    """Written out, a large one would take the config past its limit. Files give rising axes."""
    rises = all(lines[0] <= lines[-1] for lines in (grid.x, grid.y))
    return rises and len(grid.x) * len(grid.y) > _INLINE_VALUES


def _grid_rows(grid: Grid) -> np.ndarray:
    x, y, values = map(np.asarray, (grid.x, grid.y, grid.values))
    columns = *np.meshgrid(x, y, indexing="ij"), values
    return np.stack(columns, axis=-1).reshape(-1, 3)


def _sounding_bytes(sounding: Sounding) -> bytes:
    level = "" if sounding.level is None else f"Ground level (m),{float(sounding.level)!r}\n"
    return table_bytes(f"{level}depth (m),qt (MPa)", np.c_[sounding.depth, sounding.qt])


def result_files(result: Result, free_name: Callable[[str], str] = str) -> dict[str, bytes]:
    """In the order to write them: result.json last, since it marks the folder as complete.

    `free_name` gives the name to use for a file that the config reads.
    """
    model: Any = result.study.model
    config, files = config_of(result.study), dict[str, bytes]()

    def stored(name: str, content: bytes) -> str:
        files[name := free_name(name)] = content
        return name

    for name, soil in model.soils.items():
        for key, value in children(soil).items():
            if isinstance(value, Grid) and _needs_a_file(value):
                content = table_bytes(_PLACED, _grid_rows(value))
                config["soils"][name][key] = {"grid": stored(f"grids/{len(files)}.csv", content)}
    for k, (seen, table) in enumerate(
        zip(model.observations, config.get("observations", ()), strict=True)
    ):
        if readings_in(seen) > _INLINE_VALUES:
            is_cpt = seen.cpt is not None
            content = _sounding_bytes(seen.cpt) if is_cpt else table_bytes(_PLACED, seen.points)
            table["cpt" if is_cpt else "points"] = stored(f"observations/{k}.csv", content)
    states = zip((model, *model.stages), (config, *config.get("stages", ())), strict=True)
    for state, table in states:
        if (grid := grid_in(state)) and len(grid[1]) > _INLINE_VALUES:
            name = grid[0] if state is model else f"grids/{len(files)}"
            table["water"][grid[0]] = stored(f"{name}.csv", table_bytes(_PLACED, grid[1]))
    record = model.seismic and model.seismic.record
    if record is not None and len(record) > _INLINE_VALUES:
        content = table_bytes("time (s),acceleration (g)", record)
        config["seismic"]["record"] = stored("record.csv", content)
    files[CONFIG] = tomli_w.dumps(config).encode(errors="replace")
    drawn = {name: own for name, own in result.arrays.items() if name.startswith(_ONLY_DRAWN)}
    sampled = {name: own for name, own in result.arrays.items() if name not in drawn}
    files |= {name: npz_bytes(own) for name, own in ((SAMPLES, sampled), (DRAWN, drawn)) if own}
    return files | {RESULT: as_json(result.to_dict()).encode()}


def read_result(folder: Path) -> Result:
    try:
        data = json.loads((folder / RESULT).read_bytes())
        version = data["format"]
    except OSError as error:
        raise InputError(
            f"{folder / RESULT} cannot be read ({error.strerror}); "
            "name a folder written by run --out"
        ) from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{folder / RESULT} is not a slopejax result; restore it, or run again"
        ) from None
    require_format(folder / RESULT, version)
    files = [read_npz(folder / name) for name in ARRAYS if (folder / name).exists()]
    arrays = {name: array for own in files for name, array in own.items()}
    tables = read_tables(folder / CONFIG)[0]
    water = tables.get("water")
    if isinstance(water, dict) and isinstance(file := water.get("pressure_grid"), str):
        water["pressure_grid"] = {"file": file, "scale": 1}  # it was solved with this sign
    return Result(data, study_from(tables, folder), arrays)
