"""Files to arrays. Every table goes through `table.read_table`."""

import warnings
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeGuard

from slopejax import limits
from slopejax.errors import InputError, InputWarning, Remarks, shown
from slopejax.readers.cpt import read_cpt
from slopejax.readers.curves import read_curve
from slopejax.readers.grids import read_grid, read_placed_values, read_water
from slopejax.readers.lines import read_line
from slopejax.readers.records import read_record
from slopejax.readers.table import Request
from slopejax.readers.text import read_text

File = str | PathLike[str] | Mapping[str, Any]  # a name, or { file, ... }

# By the key that names the file. Any other takes a line.
_READERS = {
    **dict.fromkeys(("envelope", "strength_table", "quantiles"), read_curve),
    **dict.fromkeys(("pressure_grid", "head_grid"), read_water),
    "grid": read_grid,
    "points": read_placed_values,
    "record": read_record,
    "cpt": read_cpt,
}
_OPTIONS: dict[str, Any] = {"unit": (str, 'text, such as "ft"')}
_OPTIONS |= dict.fromkeys(("scale", "time_step", "area_ratio"), (int | float, "a number"))


def is_file(value: object) -> TypeGuard[File]:
    return isinstance(value, str | PathLike) or (isinstance(value, Mapping) and "file" in value)


def request_for(key: str, file: File, **about: Any) -> Request:
    table = dict(file) if isinstance(file, Mapping) else {"file": file}
    return Request(key, fspath(table.pop("file")), tuple(table.items()), **about)


def read(request: Request, remarks: Remarks, folder: Path = Path()) -> Any:
    """How it was read is added to `remarks`."""
    for key, value in request.options:
        kinds, what = _OPTIONS.get(key, (str | int, "a heading, or a column number from 1"))
        if not isinstance(value, kinds) or isinstance(value, bool):
            raise InputError(f"{key} = {shown(value)}: give {what}")
    text = read_text(folder / request.file, limits.CSV_BYTES)
    return _READERS.get(request.key, read_line)(text, request, remarks)


def read_and_warn(path: str, request: Request) -> Any:
    """For a model that is made in Python, and so has no config to carry its warnings."""
    try:
        contents = read(request, remarks := Remarks())
    except InputError as error:
        raise InputError(f"{path} = {shown(request.file)}, taken as a file: {error}") from None
    for warning in remarks.warnings:
        warnings.warn(warning, InputWarning, stacklevel=4)
    return contents
