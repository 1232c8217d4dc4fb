"""The commands run, check and report."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax

from slopejax.analysis.non_circular import block_method
from slopejax.analysis.shapes import is_open
from slopejax.cli.terminal import INTERRUPTED, NO_ANSWER, despite_sigterm, tell
from slopejax.cli.watcher import Watcher
from slopejax.errors import InputError, gravest_first, shown
from slopejax.io import checkpoint, stored
from slopejax.io.config import read_tables, study_from
from slopejax.io.files import require_absent, require_writable, write_all
from slopejax.io.superseded import set_aside, solver_of
from slopejax.io.tables import parse_value
from slopejax.numerics import float_type
from slopejax.report.sketch import sketch
from slopejax.report.summary import summary
from slopejax.report.text import printable
from slopejax.runs import observations
from slopejax.runs.at_means import checked_surface
from slopejax.runs.job import Monitor, State, job_for
from slopejax.runs.run import execute
from slopejax.runtime.devices import in_any_process
from slopejax.study.checks import input_warnings
from slopejax.study.results import Result
from slopejax.study.study import TYPES, Study, config_of, method_name, remarks_on, shape_in
from slopejax.study.surfaces import as_given
from slopejax.version import SOLVER

_OUTPUTS = (stored.RESULT, *stored.ARRAYS, stored.REPORT, checkpoint.CHECKPOINT)
_KEPT_TOO = (stored.CONFIG, *stored.CONFIG_FILES, "figures")
_FILES = (stored.CONFIG, *_OUTPUTS)


def split_assignment(option: str, text: str) -> tuple[str, str]:
    path, equals, value = text.partition("=")
    if not equals or not path.strip():
        raise InputError(
            f"{option} {shown(text)}: write PATH=VALUE, as in {option} analysis.seed=2"
        )
    return path.strip(), value


def changed_tables(config: Path, changes: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The config's tables after --set, and warnings about reading it."""
    pairs = [split_assignment("--set", change) for change in changes]
    return read_tables(config, [(path, parse_value(value)) for path, value in pairs])


def _changed_study(config: Path, changes: list[str]) -> Study:
    tables, warnings = changed_tables(config, changes)
    return study_from(tables, config.parent, warnings)


def save(folder: Path, files: dict[str, bytes]) -> None:
    try:
        write_all(folder, files)
    except OSError as error:
        raise InputError(
            f"--out {folder}: cannot write there ({error.strerror}); what it held is unchanged, so "
            "make room and run again"
        ) from None


def precision() -> int:
    return 8 * float_type().itemsize


class Destination:
    """The --out folder, checked before any work is done."""

    def __init__(
        self, path: Path | None, resume: bool, overwrite: bool, files: Iterable[str] = _FILES
    ) -> None:
        self.path, self.resume = path, resume
        if (resume or overwrite) and path is None:
            raise InputError("--resume and --overwrite act on a folder; name it with --out DIR")
        if resume and overwrite:
            raise InputError("--resume keeps earlier work and --overwrite discards it; give one")
        if path is not None and not (resume or overwrite):
            fix = "add --resume to carry on, --overwrite to replace, or name another folder"
            require_absent(path, files, fix)

    def watcher(self, study: Study) -> Watcher:
        leads = jax.process_index() == 0
        if self.path is None:
            return Watcher(shown=leads)
        saved, solver = _earlier(self.path, study) if self.resume else (None, SOLVER)
        if jax.process_count() > 1:
            in_any_process(False)  # all have read the folder before the first changes it
        if not leads:
            return Watcher(shown=False, saved=saved)
        require_writable(self.path)
        save = partial(checkpoint.save, self.path, study, precision())
        keep = partial(set_aside, self.path, solver, _OUTPUTS, _KEPT_TOO)
        watcher = Watcher(save=save, saved=saved, set_aside=keep)
        if solver != SOLVER:
            watcher.start_afresh()
        return watcher


def _earlier(folder: Path, study: Study) -> tuple[State | None, int]:
    """The state to carry on from, if there is one, and the solver that wrote the folder."""
    if (saved := checkpoint.restore(folder, study, precision())) is not None:
        return saved.state if saved.solver == SOLVER else None, saved.solver
    solver = SOLVER
    if (folder / stored.RESULT).exists():
        earlier = stored.read_result(folder)
        checkpoint.require_same(folder, config_of(earlier.study), config_of(study))
        solver = solver_of(earlier.to_dict().get("provenance") or {})
    if solver == SOLVER:
        tell("warning", f"--resume: {folder} has no checkpoint, so the run starts afresh")
    return None, solver


def run(config: Path, changes: list[str], folder: Destination) -> Result:
    study = _changed_study(config, changes)
    with folder.watcher(study) as watcher:
        if jax.process_count() > 1 and TYPES[study.analysis.type].samples:
            watcher.defer_stops()  # one that stopped alone would leave the others waiting
        return execute(study, watcher)


def _draw_report(folder: Path, result: Result) -> None:
    from slopejax.report.figures import FIGURES
    from slopejax.report.page import report_files

    save(folder, files := report_files(result))
    for stale in {f"figures/{name}.png" for name in FIGURES} - set(files):
        (folder / stale).unlink(missing_ok=True)


@despite_sigterm()
def deliver(result: Result, folder: Destination, as_json: bool) -> int:
    """Show and store a result; gives the exit status."""
    if jax.process_index() == 0:
        for warning in result.warnings:
            tell("warning", warning)
        if result.status != "ok":
            tell("error", result.status)
        # The files go first, since a closed pipe must not cost them; the answer still shows.
        try:
            if folder.path is not None:
                save(folder.path, files := stored.result_files(result))
                stale = [name for name in stored.ARRAYS if name not in files]
                stale += [checkpoint.CHECKPOINT] * (not TYPES[result.type].samples)
                for name in stale:
                    (folder.path / name).unlink(missing_ok=True)
                _draw_report(folder.path, result)
        finally:
            print(stored.as_json(result.to_dict()) if as_json else summary(result) + "\n", end="")
    if result.status == "ok":
        return 0
    return INTERRUPTED if result.status.startswith("interrupted") else NO_ANSWER


def redraw(folder: Path) -> None:
    result = stored.read_result(folder)
    try:
        _draw_report(folder, result)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder}: the stored result is incomplete or was edited ({error!r}); run again"
        ) from None
    print(f"Wrote {printable(folder / stored.REPORT)}")


def check(config: Path, changes: list[str], out: Path | None, overwrite: bool) -> None:
    study = _changed_study(config, changes)
    if out is not None and not overwrite:
        require_absent(out, ["section.png"], "add --overwrite, or name another folder")
    surface = checked_surface(study)
    observed = observations.findings(job_for(study, Monitor())) if study.model.observations else ()
    warnings = [*input_warnings(study), *(text for own in observed for text in own.warnings)]
    for warning in gravest_first(warnings):
        tell("warning", warning)
    print(sketch(study.model, surface))
    for note in remarks_on(study).notes:
        print(printable(note))
    method = method_name(study.analysis.method, shape_in(study.model, as_given(study.surface)))
    asked = f"{study.analysis.type} by {method}"
    if is_open(study.model, study.analysis, study.surface):
        asked += f" on circles, or by {block_method(method)} on polylines if they govern"
    print(f"{printable(study.title or config)}: valid, for {asked}")
    if out is not None:
        from slopejax.report.drawing import Drawing, png

        drawing = Drawing(study.model, [] if surface is None else [surface])
        if surface is not None:
            drawing.surface(surface, "given surface")
        save(out, {"section.png": png(drawing.finish())})
