"""What the three formats of a sounding have in common."""

from typing import NamedTuple

import numpy as np

from slopejax.errors import InputError, shown


class Record(NamedTuple):
    """In m and MPa. A void reading, or one of a column that the file lacks, is NaN."""

    depth: np.ndarray
    qc: np.ndarray
    qt: np.ndarray
    u2: np.ndarray
    level: float | None
    area_ratio: float | None
    predrilled: float


def number_in(where: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{where}: {shown(text.strip())} is not a number; mend the file")
    return value


def cut_short(where: str, sign: str) -> InputError:
    return InputError(f"{where}: {sign}, so the file seems to be truncated; get a whole copy")
