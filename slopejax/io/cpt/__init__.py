"""Cone penetration tests, as GEF, BRO XML or CSV files."""

from pathlib import Path

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, Remarks, file_name
from slopejax.io.cpt import bro, gef, table
from slopejax.io.cpt.record import Record
from slopejax.io.text import read_text
from slopejax.model.site_data import Sounding, resistance_fault

_USUAL_AREA_RATIO = 0.8
_BACKSTEP = 0.5  # m
_DEEPEST, _MOST_PORE_PRESSURE = 300.0, 20.0  # m and MPa


def read_record(path: Path, name: str, remarks: Remarks) -> Record:
    """The columns as the file has them. Its contents tell its format, whatever it is called."""
    text = read_text(path, limits.CSV_BYTES, any_code_page=True)[0]
    start = text[:2000].lstrip()
    is_gef = start.upper().startswith("#GEFID") or path.suffix.lower() == ".gef"
    reader = bro if start.startswith("<") else gef if is_gef else table
    return reader.read(name, text, remarks)


def _corrected(name: str, record: Record, remarks: Remarks) -> np.ndarray:
    """The file's own qt where it has one, and elsewhere qc + (1 - area ratio) u2."""
    is_worked_out = np.isnan(record.qt) & ~np.isnan(record.qc)
    rows, is_read = np.arange(len(record.u2)), ~np.isnan(record.u2)
    u2 = np.interp(rows, rows[is_read], record.u2[is_read]) if is_read.any() else 0.0 * rows
    ratio = record.area_ratio
    if abs(u2).max() > _MOST_PORE_PRESSURE:
        raise InputError(f"{name}: u2 reaches {abs(u2).max():g} MPa; check its unit, and its voids")
    if not u2.any() and np.isnan(record.qt).all():
        remarks.warnings.append(
            f"{name} has no u2, so qt is taken as qc, which is low in soft clay"
        )
    elif (u2 * is_worked_out).any() and not (ratio is not None and 0.3 <= ratio <= 1):
        ratio = _USUAL_AREA_RATIO
        remarks.warnings.append(
            f"{name} has no usable area ratio for its cone, so qt was worked out with {ratio}"
        )
    return np.where(is_worked_out, record.qc + (1 - (ratio or 1.0)) * u2, record.qt)


def read_cpt(path: Path, name: str | None = None, remarks: Remarks | None = None) -> Sounding:
    """Voids and the pre-drilled depth are left out. How it was read is added to `remarks`."""
    name, remarks = file_name(name or path.name), remarks or Remarks()
    record = read_record(path, name, remarks)
    qt, depth = _corrected(name, record, remarks), record.depth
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
    return Sounding(depth[order] + 0.0, qt[order], record.level)


def sounding_bytes(sounding: Sounding) -> bytes:
    """What `read_cpt` reads as the same sounding."""
    rows = np.transpose([np.asarray(sounding.depth), np.asarray(sounding.qt)]).tolist()
    head = [] if sounding.level is None else [f"Ground level (m),{float(sounding.level)!r}"]
    return "\n".join([*head, "depth (m),qt (MPa)", *(f"{d!r},{q!r}" for d, q in rows), ""]).encode()
