"""The command fit."""

import math
from pathlib import Path

from slopejax import readers
from slopejax.cli.destination import Destination
from slopejax.cli.running import split_assignment
from slopejax.cli.terminal import tell
from slopejax.errors import InputError, Remarks, refuse
from slopejax.io.stored import as_json
from slopejax.io.tables import parse_value
from slopejax.model.site_data import Sounding
from slopejax.report import fits
from slopejax.report.text import printable
from slopejax.runs.sounding_fit import Asked, fit_sounding

FILES = _DATA, _PLOT = "fit.json", "fit.png"


def _read(file: Path, changes: list[str], remarks: Remarks) -> Sounding:
    pairs = (split_assignment("--set", change) for change in changes)
    options = {key.lower(): parse_value(value) for key, value in pairs}
    try:
        request = readers.request_for("cpt", options | {"file": file.name})
        return Sounding(**readers.read(request, remarks, file.parent))
    except InputError as error:
        hint = "; for fit, each of those keys goes in --set KEY=VALUE" * ("{ file" in str(error))
        raise InputError(f"{error}{hint}") from None


def fit(file: Path, changes: list[str], asked: Asked, out: Destination, json: bool) -> None:
    sizes = {"--cone-factor": asked.cone_factor, "--unit-weight": asked.unit_weight}
    refuse(
        f"{flag} {value:g}: give a number above 0"
        for flag, value in sizes.items()
        if not 0 < value < math.inf
    )
    sounding = _read(file, changes, remarks := Remarks())
    fitted = fit_sounding(sounding, asked)
    fitted = fitted._replace(
        warnings=remarks.warnings + fitted.warnings, notes=remarks.notes + fitted.notes
    )
    data = fits.data_of(fitted, sounding, asked)
    for warning in fitted.warnings:
        tell("warning", warning)
    if out.path is not None:
        out.save({_PLOT: fits.picture_of(fitted), _DATA: as_json(data).encode()})
    notes = "".join(f"{printable(note)}\n" for note in fitted.notes)
    print(as_json(data) if json else notes + fits.summary_of(data), end="")
