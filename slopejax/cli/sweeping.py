"""The command sweep."""

import copy
import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any

from slopejax import limits
from slopejax.cli.running import changed_tables, save, split_assignment
from slopejax.cli.terminal import INTERRUPTED, NO_ANSWER, tell
from slopejax.cli.watcher import Watcher
from slopejax.errors import InputError, shown
from slopejax.io.config import Surveys, study_from
from slopejax.io.files import require_absent, require_writable
from slopejax.io.stored import as_json
from slopejax.io.tables import assign, parse_value
from slopejax.report import sweeps
from slopejax.runs.job import Monitor
from slopejax.runs.run import execute
from slopejax.study.problem import shared_space
from slopejax.study.study import FORMAT, remarks_on

_FILES = ("sweep.csv", "sweep.json", "sweep.png")


def _cases(vary: list[str]) -> list[dict[str, Any]]:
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


def sweep(
    config: Path, vary: list[str], changes: list[str], out: Path | None, overwrite: bool, json: bool
) -> int:
    tables, config_warnings = changed_tables(config, changes)
    cases, studies, surveys = _cases(vary), [], Surveys()
    for case in cases:
        changed = copy.deepcopy(tables)
        for path, value in case.items():
            assign(changed, path, copy.deepcopy(value))
        studies.append(study_from(changed, config.parent, config_warnings, surveys))
    if out is not None:
        require_absent(out, () if overwrite else _FILES, "add --overwrite, or name another folder")
        require_writable(out)
    # With one set of KL terms, cases that differ in numbers alone share one compilation.
    space, results, code = shared_space([study.model for study in studies]), list[Any](), 0
    with Watcher() as watcher:
        try:
            for study in studies:
                watcher.count("Case", len(results), len(studies))
                try:
                    results.append(execute(study, Monitor(), space).to_dict())
                except InputError as error:
                    refused = {"status": str(error), "factor_of_safety": None}
                    results.append(refused | dataclasses.asdict(remarks_on(study)))
            watcher.count("Case", len(results), len(studies))
        except KeyboardInterrupt:
            if not results:
                raise
            cases, code = cases[: len(results)], INTERRUPTED
    for warning in dict.fromkeys(warning for data in results for warning in data["warnings"]):
        which = [str(k) for k, data in enumerate(results, 1) if warning in data["warnings"]]
        where = "" if len(which) == len(results) else f"case {', '.join(which)}: "
        tell("warning", where + warning)
    rows = sweeps.rows_of(cases, results)
    pairs = [{"values": case, "result": data} for case, data in zip(cases, results, strict=True)]
    whole = as_json({"format": FORMAT, "cases": pairs})
    print(whole if json else sweeps.table(rows) + "\n", end="")
    if out is not None:
        contents = sweeps.csv_bytes(rows), whole.encode(), sweeps.plot_bytes(rows, list(cases[0]))
        save(out, dict(zip(_FILES, contents, strict=True)))
    return code or NO_ANSWER * any(data["status"] != "ok" for data in results)
