"""The saved state of a sampling run."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slopejax.errors import InputError, shown
from slopejax.io.files import npz_bytes, read_npz, require_format, write_all
from slopejax.io.superseded import solver_of
from slopejax.runs.job import State
from slopejax.study.study import FORMAT, Study, config_of, sample_count
from slopejax.version import SOLVER

CHECKPOINT = "checkpoint.npz"
_FREE = ("title", "analysis.samples", "analysis.target_cov", "analysis.batch_size")
_DEFAULTS = {"analysis.seed": 0, "analysis.sampling": "random", "analysis.surface": "search"}
# A run that turns out to be on another shape is solved again.
_DEFAULTS |= {"analysis.method": "bishop", "search.shape": "circle"}


class Saved(NamedTuple):
    state: State
    solver: int


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(part, f"{path}{key}.")
    elif path[:-1] not in _FREE:
        yield path[:-1], value


def require_same(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Refuse to join the results of two different studies."""
    before, after = (_DEFAULTS | dict(_flat(config)) for config in (old, new))
    for path in before | after:
        if before.get(path) != after.get(path):
            was, now = (shown(one[path]) if path in one else "not set" for one in (before, after))
            raise InputError(
                f"--resume: the study has changed. {path} was {was} in {folder} and is now {now}; "
                "change it back, or use another --out"
            )


def _identity(study: Study, precision: int) -> dict[str, Any]:
    return config_of(study) | {"precision": precision}


def save(folder: Path, study: Study, precision: int, state: State, samples: int) -> None:
    identity = _identity(study, precision)
    about = {"format": FORMAT, "solver": SOLVER, "samples": samples, "study": identity}
    write_all(folder, {CHECKPOINT: npz_bytes(state | {"about": np.array(json.dumps(about))})})


def restore(folder: Path, study: Study, precision: int) -> Saved | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    state = read_npz(path)
    try:
        about = json.loads(str(state.pop("about")))
        version, done, identity = about["format"], about["samples"], about["study"]
    except (ValueError, LookupError, TypeError):
        raise InputError(
            f"{path} is not a slopejax checkpoint; run again with --overwrite"
        ) from None
    require_format(path, version)
    require_same(folder, identity, _identity(study, precision))
    if done > (wanted := sample_count(study.analysis)):
        raise InputError(
            f"analysis.samples = {wanted}: {folder} already holds {done}; "
            "ask for at least that many"
        )
    return Saved(state, solver_of(about))
