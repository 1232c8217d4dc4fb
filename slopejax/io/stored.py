"""The files of a result, written and read back."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from slopejax.errors import InputError
from slopejax.io.config import load
from slopejax.io.cpt import sounding_bytes
from slopejax.io.files import npz_bytes, read_npz, require_format
from slopejax.io.grids import grid_bytes, placed_bytes
from slopejax.io.series import record_bytes
from slopejax.model.averaging import readings_in
from slopejax.model.paths import children
from slopejax.model.water import GRIDS, grid_in
from slopejax.probability.spatial import Grid
from slopejax.study.results import Result
from slopejax.study.study import config_of

RESULT, CONFIG = "result.json", "config.resolved.toml"
SAMPLES, DRAWN = ARRAYS = "samples.npz", "drawn.npz"
REPORT = "report.html"
# What a resolved config may read.
CONFIG_FILES = "grids", "observations", *(f"{name}.csv" for name in (*GRIDS, "record"))
_ONLY_DRAWN = "tried_", "departure_"
_INLINE_VALUES = 100


def as_json(data: object) -> str:
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def _needs_a_file(grid: Grid) -> bool:
    """Written out, a large one would take the config past its limit. Files give rising axes."""
    rises = all(lines[0] <= lines[-1] for lines in (grid.x, grid.y))
    return rises and len(grid.x) * len(grid.y) > _INLINE_VALUES


def result_files(result: Result) -> dict[str, bytes]:
    """In the order to write them: result.json last, since it marks the folder as complete."""
    config, files = config_of(result.study), dict[str, bytes]()
    for name, soil in result.study.model.soils.items():
        for key, value in children(soil).items():
            if isinstance(value, Grid) and _needs_a_file(value):
                config["soils"][name][key] = {"grid": (file := f"grids/{len(files)}.csv")}
                files[file] = grid_bytes(value)
    for k, own in enumerate(result.study.model.observations):
        if readings_in(own) > _INLINE_VALUES:
            key, write = ("points", placed_bytes) if own.cpt is None else ("cpt", sounding_bytes)
            config["observations"][k][key] = (file := f"observations/{k}.csv")
            files[file] = write(getattr(own, key))
    model: Any = result.study.model
    if (grid := grid_in(model)) and len(grid[1]) > _INLINE_VALUES:
        config["water"][grid[0]] = (file := f"{grid[0]}.csv")
        files[file] = placed_bytes(grid[1])
    record = model.seismic and model.seismic.record
    if record is not None and len(record) > _INLINE_VALUES:
        config["seismic"]["record"], files["record.csv"] = "record.csv", record_bytes(record)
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
    return Result(data, load(folder / CONFIG), arrays)
