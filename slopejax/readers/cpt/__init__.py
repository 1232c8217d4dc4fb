"""Cone penetration tests, as GEF, BRO XML or CSV files."""

from typing import Any

import numpy as np

from slopejax.errors import InputError, Remarks, shown
from slopejax.readers.columns import to_type
from slopejax.readers.cpt import bro, gef, table
from slopejax.readers.cpt.record import Record
from slopejax.readers.table import Request

_USUAL_AREA_RATIO = 0.8
_BACKSTEP = 0.5  # m
_DEEPEST, _MOST_PORE_PRESSURE = 300.0, 20.0  # m and MPa
_LEAST_PEAK, _MOST_RESISTANCE = 0.03, 150.0  # MPa


def resistance_fault(qt: np.ndarray) -> str | None:
    """If these cannot be cone resistances in MPa."""
    if not _LEAST_PEAK <= qt.max() <= _MOST_RESISTANCE:
        return f"reaches {qt.max():g} MPa, which no ground gives; check its unit, and its voids"
    if qt.min() <= -1:
        return f"falls to {qt.min():g} MPa; if that stands for no reading, remove it"
    return None


def read_record(text: str, request: Request, remarks: Remarks) -> Record:
    """The columns as the file has them. Its contents tell its format, whatever it is called."""
    start = text[:2000].lstrip()
    is_gef = start.upper().startswith("#GEFID") or request.file.lower().endswith(".gef")
    reader = bro if start.startswith("<") else gef if is_gef else table
    for key, value in request.options if reader is not table else ():
        if key != "area_ratio":
            raise InputError(f"{key} = {shown(value)}: GEF and BRO files take only area_ratio")
    record = reader.read(text, request, remarks)
    given = request.option("area_ratio")
    return record if given is None else record._replace(area_ratio=given)


def _corrected(request: Request, record: Record, remarks: Remarks) -> np.ndarray:
    """The file's own qt where it has one, and elsewhere qc + (1 - area ratio) u2."""
    is_worked_out = np.isnan(record.qt) & ~np.isnan(record.qc)
    rows, is_read = np.arange(len(record.u2)), ~np.isnan(record.u2)
    u2 = np.interp(rows, rows[is_read], record.u2[is_read]) if is_read.any() else 0.0 * rows
    name, ratio = request.name, record.area_ratio
    resistance = np.nanmax(np.r_[record.qc, record.qt, 0.0])
    if abs(u2).max() > min(2 * resistance + 1, _MOST_PORE_PRESSURE):
        raise InputError(f"{name}: u2 reaches {abs(u2).max():g} MPa; check its unit, and its voids")
    if not u2.any() and np.isnan(record.qt).all():
        remarks.warnings.append(
            f"{name} has no u2, so qt is taken as qc, which is low in soft clay"
        )
    elif (u2 * is_worked_out).any() and not (ratio is not None and 0.3 <= ratio <= 1):
        fix = to_type("cpt", name, f"area_ratio = {_USUAL_AREA_RATIO}")
        if ratio:
            raise InputError(f"{name}: no cone has the area ratio {ratio:g}; {fix} or the like")
        ratio = _USUAL_AREA_RATIO
        remarks.warnings.append(
            f"{name} has no area ratio for its cone, so qt was worked out with {ratio}; for "
            f"another, {fix} or the like"
        )
    return np.where(is_worked_out, record.qc + (1 - (ratio or 1.0)) * u2, record.qt)


def read_cpt(text: str, request: Request, remarks: Remarks) -> dict[str, Any]:
    """The keys of a `Sounding`. Voids and the pre-drilled depth are left out."""
    name, record = request.name, read_record(text, request, remarks)
    qt, depth = _corrected(request, record, remarks), record.depth
    if (depth < -0.5).any() and (depth > 0.5).any():
        raise InputError(f"{name} has depths of both signs; give depths below the ground")
    depth = -depth if (depth < 0).sum() > (depth > 0).sum() else depth
    is_kept = ~np.isnan(qt) & (depth >= max(record.predrilled, 0.0))
    order = np.flatnonzero(is_kept)[np.argsort(depth[is_kept], kind="stable")]
    if len(order) < 2 or not np.ptp(depth[order]):
        raise InputError(f"{name} has fewer than two readings of cone resistance; check the file")
    steps = np.diff(depth[is_kept])
    if (steps * np.sign(np.sign(steps).sum()) < -_BACKSTEP).any():
        raise InputError(f"{name}: its depths start again part way; give each sounding a file")
    if (deepest := depth[order[-1]]) > _DEEPEST:
        raise InputError(f"{name} goes to a depth of {deepest:g} m; correct its unit in the file")
    if fault := resistance_fault(qt[order]):
        raise InputError(f"{name}: the cone resistance {fault}")
    stated = {
        "ground level": record.level,
        "area ratio": record.area_ratio,
        "pre-drilled depth": record.predrilled or None,
    }
    span = f"{depth[order[0]]:g} to {deepest:g} m"
    parts = [f"read {len(order):,} readings from {name}, at depths of {span}"]
    parts += [f"{label} {value:g}" for label, value in stated.items() if value is not None]
    parts += [f"void or pre-drilled rows left out: {len(qt) - len(order):,}"] * (
        len(order) < len(qt)
    )
    remarks.notes.append("; ".join(parts))
    return {"depth": depth[order] + 0.0, "qt": qt[order], "level": record.level}
