"""The files that an observation may name."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from slopejax.errors import InputWarning, Remarks
from slopejax.io.cpt import read_cpt
from slopejax.io.grids import read_placed_values
from slopejax.io.points import Request


def _points(path: Path, request: Request, remarks: Remarks) -> np.ndarray:
    return np.column_stack(read_placed_values(path, request, remarks)[1])


def _sounding(path: Path, request: Request, remarks: Remarks) -> Any:
    return read_cpt(path, request.name, remarks)


READERS = {"points": _points, "cpt": _sounding}


def read(key: str, file: str | PathLike[str]) -> Any:
    """For an `Observation` that is made in Python, and so has no config to carry its warnings."""
    remarks = Remarks()
    contents = READERS[key](Path(file), Request(key), remarks)
    for warning in remarks.warnings:
        warnings.warn(warning, InputWarning, stacklevel=4)
    return contents
