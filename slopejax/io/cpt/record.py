"""What the three formats of a sounding have in common."""

import re
from typing import NamedTuple

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, shown

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}
LENGTHS |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1.0)
PRESSURES = {"mpa": 1.0, "mn/m2": 1.0, "n/mm2": 1.0, "kpa": 1e-3, "kn/m2": 1e-3, "pa": 1e-6}
PRESSURES |= {
    "bar": 0.1,
    "t/m2": 0.00980665,
    "kg/cm2": 0.0980665,
    "kgf/cm2": 0.0980665,
    "tsf": 0.0957605,
}
PRESSURES |= {"ksf": 0.0478803, "psf": 4.78803e-5, "psi": 6.894757e-3}


class Record(NamedTuple):
    """In m and MPa. A void reading, or one of a column that the file lacks, is NaN."""

    depth: np.ndarray
    qc: np.ndarray
    qt: np.ndarray
    u2: np.ndarray
    level: float | None
    area_ratio: float | None
    predrilled: float


def words_in(text: str) -> list[str]:
    """In lower case, with each unit as one word."""
    text = text.lower().replace("^", "").replace("\xb2", "2")
    return re.findall(r"[a-z]+(?:/[a-z]+)?\d?", re.sub(r"(?<![a-z])([km])[ _-]pa", r"\1pa", text))


def unit_in(text: str, units: dict[str, float]) -> float | None:
    """The size of the first of these units that the text names."""
    return next((units[word] for word in words_in(text) if word in units), None)


def number_in(where: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{where}: {shown(text.strip())} is not a number; mend the file")
    return value


def refuse_too_many(name: str, rows: int) -> None:
    if rows > limits.CSV_ROWS:
        raise InputError(f"{name} has more than the limit of {limits.CSV_ROWS:,} rows; keep fewer")


def cut_short(where: str, sign: str) -> InputError:
    return InputError(f"{where}: {sign}, so the file seems to be truncated; get a whole copy")
