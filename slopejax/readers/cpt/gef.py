"""GEF, the Dutch geotechnical exchange format."""

import re
from collections import defaultdict

import numpy as np

from slopejax.errors import InputError, Remarks, shown
from slopejax.readers.cpt.record import Record, cut_short, number_in
from slopejax.readers.headings import heading_of
from slopejax.readers.sheet import refuse_too_many
from slopejax.readers.table import Request
from slopejax.readers.units import ANGLE, LENGTH, PRESSURE, RATIO

# The numbers of quantities, and of measurement variables.
_LENGTH, _QC, _U2, _DEPTH, _QT = 1, 2, 6, 11, 13
_INCLINATION, _INCLINATIONS = 8, ((9, 10), (21, 22))  # the whole; or in two planes
_AREA_RATIO, _PREDRILLED = 3, 13
_ENOUGH = 0.95  # of the rows that #LASTSCAN counts: whole files can have a few fewer

Header = dict[str, list[str]]


def _header(text: str) -> Header:
    found = defaultdict(list)
    for keyword, rest in re.findall(r"^[ \t]*#[ \t]*(\w+)[ \t]*=(.*)$", text, re.MULTILINE):
        found[keyword.upper()].append(rest.strip())
    return found


def _numbered(name: str, header: Header, keyword: str) -> dict[float, list[str]]:
    """The further fields of each line that has this keyword, by its first."""
    lines = [line.split(",") for line in header[keyword] if "," in line]
    return {number_in(f"{name}, #{keyword}", first): rest for first, *rest in lines}


def _rows(name: str, header: Header, body: str, width: int, remarks: Remarks) -> list[list[str]]:
    between, end = ("".join(header[k][:1]) for k in ("COLUMNSEPARATOR", "RECORDSEPARATOR"))
    has_ends = bool(end) and end in body
    if has_ends and not body.rstrip().endswith(end):
        raise cut_short(name, f"its last row does not end in {shown(end)}")
    refuse_too_many(name, body.count(end if has_ends else "\n") // 2)
    lines = [line.strip() for line in body.split(end if has_ends else "\n")]
    rows = [line.removesuffix(between).split(between or None, width) for line in lines if line]
    refuse_too_many(name, len(rows))
    for k, cells in enumerate(rows, 1):
        if len(cells) < width:
            where, sign = f"{name}, row {k:,}", f"it has {len(cells)} of its {width} values"
            raise (
                cut_short(where, sign)
                if k == len(rows)
                else InputError(f"{where}: {sign}; mend it")
            )
    first, last = (
        number_in(f"{name}, #{k}", (header[k] or ["0"])[0] or "0")
        for k in ("FIRSTSCAN", "LASTSCAN")
    )
    if len(rows) < (stated := last - max(first - 1, 0)) or not rows:
        sign = f"it has {len(rows):,} rows, and #LASTSCAN counts {stated:,.0f}"
        if len(rows) <= _ENOUGH * stated or not rows:
            raise cut_short(name, sign)
        remarks.warnings.append(f"{name}: {sign}; check that its end is not truncated")
    return rows


def _depths(lengths: np.ndarray, inclinations: np.ndarray) -> np.ndarray:
    """From the lengths pushed, and degrees from the vertical. The hole above is taken as plumb."""
    rows, depths = np.flatnonzero(~np.isnan(lengths)), lengths.copy()
    is_read = abs(inclinations) < 90
    if not len(rows) or not is_read.any():
        return depths
    tilts = np.interp(rows, np.flatnonzero(is_read), inclinations[is_read])
    steps = np.diff(lengths[rows]) * np.cos(np.radians(tilts[1:]))
    depths[rows[1:]] = lengths[rows[0]] + np.cumsum(steps)
    return depths


def read(text: str, request: Request, remarks: Remarks) -> Record:
    name = request.name
    if not (end := re.search(r"^[ \t]*#[ \t]*EOH.*$", text, re.MULTILINE | re.IGNORECASE)):
        raise cut_short(name, "it has no #EOH line")
    header = _header(text[: end.start()])
    described, voids = (_numbered(name, header, k) for k in ("COLUMNINFO", "COLUMNVOID"))
    places = {
        number_in(f"{name}, #COLUMNINFO", own[-1]): k for k, own in described.items() if k >= 1
    }
    is_of_a_borehole = "BORE" in "".join(header["PROCEDURECODE"] + header["REPORTCODE"]).upper()
    if is_of_a_borehole or not ({_QC, _QT} & places.keys() and {_LENGTH, _DEPTH} & places.keys()):
        raise InputError(f"{name} has no #COLUMNINFO for depth and cone resistance; give a CPT")
    rows = _rows(name, header, text[end.end() :], int(min(max(described), 1000)), remarks)

    def column(quantity: int, dimension: str) -> np.ndarray:
        if (k := places.get(quantity)) is None:
            return np.full(len(rows), np.nan)
        unit = heading_of(f"({described[k][0]})").unit_of((dimension,))
        if (unit is None and dimension != ANGLE) or k > len(rows[0]):
            raise InputError(
                f"{name}: column {k:g} is in {shown(described[k][0].strip())}, which is no known "
                f"unit of {dimension}; mend its #COLUMNINFO"
            )
        size = unit.size if unit else 1.0  # GEF's angles are in degrees, in many spellings
        values = np.array(
            [number_in(f"{name}, row {n:,}", r[int(k) - 1]) for n, r in enumerate(rows, 1)]
        )
        void = number_in(f"{name}, #COLUMNVOID", voids[k][0]) if k in voids else np.nan
        return size * np.where(values == void, np.nan, values)

    def variable(number: int) -> float | None:
        fields = _numbered(name, header, "MEASUREMENTVAR").get(number, [""])
        is_given = fields[0].strip() not in ("", "-")
        unit = heading_of(f"({''.join(fields[1:2])})").unit_of((LENGTH, RATIO))
        size = unit.size if unit else 1.0
        return size * number_in(f"{name}, #MEASUREMENTVAR", fields[0]) if is_given else None

    depth, predrilled = column(_DEPTH, LENGTH), variable(_PREDRILLED) or 0.0
    if not np.nan_to_num(depth).any():
        tilts = [column(_INCLINATION, ANGLE)]
        for planes in _INCLINATIONS:
            slopes = (np.tan(np.radians(column(plane, ANGLE))) for plane in planes)
            tilts.append(np.degrees(np.arctan(np.hypot(*slopes))))
        depth = column(_LENGTH, LENGTH)
        if tilts := [tilt for tilt in tilts if np.nan_to_num(tilt).any()]:
            depth = _depths(depth, tilts[0])
            remarks.notes.append(f"{name} has no depths, so they are from length and inclination")
    heights = [
        own[1] for line in header["ZID"] if len(own := line.split(",")) > 1 and own[1].strip()
    ]
    level = number_in(f"{name}, #ZID", heights[0]) if heights else None
    qc, qt, u2 = (column(quantity, PRESSURE) / 1000 for quantity in (_QC, _QT, _U2))
    return Record(depth, qc, qt, u2, level, variable(_AREA_RATIO), predrilled)
