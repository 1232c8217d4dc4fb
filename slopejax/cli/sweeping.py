"""The command sweep."""

import copy
import dataclasses
import hashlib
import itertools
import math
import time
from pathlib import Path
from typing import Any

from slopejax import limits
from slopejax.cli.destination import Destination
from slopejax.cli.running import changed_tables, precision, split_assignment
from slopejax.cli.terminal import INTERRUPTED, NO_ANSWER, despite_sigterm, tell
from slopejax.cli.watcher import Watcher
from slopejax.errors import InputError, shown
from slopejax.io import cases
from slopejax.io.cases import Case
from slopejax.io.config import Surveys, past_changes, study_from
from slopejax.io.folder import Folder
from slopejax.io.stored import as_json
from slopejax.io.superseded import set_aside, solver_of
from slopejax.io.tables import assign, parse_value
from slopejax.probability.joint import Space
from slopejax.report import sweeps
from slopejax.runs.run import execute
from slopejax.runs.shared.job import Monitor
from slopejax.study.problem import shared_space
from slopejax.study.study import FORMAT, Study, config_hash, remarks_on
from slopejax.version import SOLVER

_CSV, _PLOT = "sweep.csv", "sweep.png"
FILES = (_CSV, cases.SWEEP, _PLOT, cases.JOURNAL)


def _values(vary: list[str]) -> list[dict[str, Any]]:
    axes: dict[str, list[Any]] = {}
    for path, text in (split_assignment("--vary", item) for item in vary):
        values = parse_value(f"[{text}]")
        if not isinstance(values, list):
            values = [parse_value(part) for part in text.split(",")]
        if not values or path in axes:
            raise InputError(
                f"--vary {path}={shown(text)}: name each path once, with values between commas"
            )
        axes[path] = values
    if (count := math.prod(map(len, axes.values()))) > limits.SWEEP_CASES:
        raise InputError(
            f"--vary makes {count:,} cases and the limit is {limits.SWEEP_CASES:,}; "
            "give fewer values"
        )
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _studies(config: Path, changes: list[str], values: list[dict[str, Any]]) -> list[Study]:
    tables, warnings = changed_tables(config, changes)
    warnings += past_changes(tables, values[0])
    studies, surveys = [], Surveys()
    for case in values:
        changed = copy.deepcopy(tables)
        for path, value in case.items():
            assign(changed, path, copy.deepcopy(value))
        studies.append(study_from(changed, config.parent, warnings, surveys))
    return studies


def _kept(out: Folder, studies: list[Study], terms: str) -> dict[str, Case]:
    """The stored cases that need not be run again, by the hashes of their configs."""
    folder = out.path
    wanted, kept, finished = {config_hash(study) for study in studies}, {}, cases.finished(folder)
    if others := {solver_of(case["result"]["provenance"]) for case in finished} - {SOLVER}:
        tell("warning", f"--resume: {set_aside(out, min(others), FILES, ())}")
        return {}
    for case in finished:
        about = case["result"]["provenance"]
        if about["config_hash"] not in wanted or about.get("precision") != precision():
            raise InputError(
                f"--resume: the sweep has changed. {folder} holds the case "
                f"{shown(case.get('values'))} of another config or precision, or one that is no "
                "longer asked for; change it back, or use another --out"
            )
        # More cases can mean more KL terms for all of them.
        if case.get("terms") == terms or "fields" not in case["result"]:
            kept[about["config_hash"]] = case
    return kept


def _result_of(study: Study, space: Space | None) -> dict[str, Any]:
    try:
        return execute(study, Monitor(), space).to_dict()
    except Exception as error:  # whatever stops one case must not cost the others
        status = str(error) if isinstance(error, InputError) else f"failed: {error!r:.300}"
        return {"status": status, "factor_of_safety": None} | dataclasses.asdict(remarks_on(study))


def _tables(done: list[Case]) -> dict[str, bytes]:
    whole = as_json({"format": FORMAT, "cases": done})
    return {_CSV: sweeps.csv_bytes(sweeps.rows_of(done)), cases.SWEEP: whole.encode()}


class _Keeper:
    """Journals each case at once, and writes the tables as often as that stays cheap."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._next_tables, self._complained = folder, 0.0, False

    def keep(self, case: Case, done: list[Case]) -> None:
        try:
            if not self._folder.is_ours(cases.JOURNAL):
                self._folder.write({cases.JOURNAL: b""})
            cases.append(self._folder.path, case)
            if (start := time.monotonic()) >= self._next_tables:
                self._folder.write(_tables(done), dropping=[_PLOT])
                self._next_tables = start + 20 * (time.monotonic() - start)
        except OSError as error:
            if not self._complained:
                tell("warning", f"cases cannot be saved as they finish ({error.strerror})")
            self._complained = True


def _tell_warnings(done: list[Case]) -> None:
    each = [case["result"]["warnings"] for case in done]
    for warning in dict.fromkeys(itertools.chain(*each)):
        which = [str(k) for k, warnings in enumerate(each, 1) if warning in warnings]
        where = "" if len(which) == len(done) else f"case {', '.join(which)}: "
        tell("warning", where + warning)


def sweep(config: Path, vary: list[str], changes: list[str], out: Destination, json: bool) -> int:
    values = _values(vary)
    studies = _studies(config, changes, values)
    # With one set of KL terms, cases that differ in numbers alone share one compilation.
    space = shared_space([study.model for study in studies])
    terms = hashlib.sha256(repr(space).encode()).hexdigest()[:16]
    kept = _kept(out.open(), studies, terms) if out.path and out.resume else {}
    slots: list[Case | None] = [
        (case := kept.get(config_hash(study))) and case | {"values": own}
        for study, own in zip(studies, values, strict=True)
    ]
    keeper, code = out.path and _Keeper(out.open()), 0
    if out.path is not None and not out.resume:
        out.save({}, dropping=[cases.JOURNAL])
    with Watcher() as watcher:
        try:
            for k in [k for k, case in enumerate(slots) if case is None]:
                watcher.count("Case", len(slots) - slots.count(None), len(slots))
                result = _result_of(studies[k], space)
                slots[k] = case = {"values": values[k], "result": result, "terms": terms}
                if keeper:
                    keeper.keep(case, [*filter(None, slots)])
            watcher.count("Case", len(slots), len(slots))
        except KeyboardInterrupt:
            if not any(slots):
                raise
            tell("error", f"interrupted with {slots.count(None):,} of {len(slots):,} cases to run")
            code = INTERRUPTED
    done = [*filter(None, slots)]
    _deliver(done, out, json)
    return code or NO_ANSWER * any(case["result"]["status"] != "ok" for case in done)


@despite_sigterm()
def _deliver(done: list[Case], out: Destination, json: bool) -> None:
    _tell_warnings(done)
    tables, rows = _tables(done), sweeps.rows_of(done)
    try:  # the files go first, since a closed pipe must not cost them
        if out.path is not None:
            plot = {_PLOT: sweeps.plot_bytes(rows, list(done[0]["values"]))}
            out.save(plot | tables, dropping=[cases.JOURNAL])
    finally:
        print(tables[cases.SWEEP].decode() if json else sweeps.table(rows) + "\n", end="")
