"""The saved state of a sampling run."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slopejax.errors import InputError, shown
from slopejax.io.files import damaged, npz_bytes, read_npz, require_format
from slopejax.io.folder import PRIVATE
from slopejax.io.superseded import solver_of
from slopejax.runs.shared.job import State
from slopejax.study.study import FORMAT, Study, config_of, sample_count
from slopejax.version import SOLVER

CHECKPOINT = "checkpoint.npz"
APART = f"{PRIVATE}.{CHECKPOINT}"  # that of a run which has yet to replace older results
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


def _outline(state: State) -> dict[str, str]:
    return {name: f"{np.asarray(a).dtype.kind}{np.shape(a)}" for name, a in state.items()}


def as_bytes(study: Study, precision: int, state: State, samples: int) -> bytes:
    about = {"format": FORMAT, "solver": SOLVER, "samples": samples, "arrays": _outline(state)}
    about["study"] = _identity(study, precision)
    return npz_bytes(state | {"about": np.array(json.dumps(about))})


def restore(folder: Path, study: Study, precision: int, name: str = CHECKPOINT) -> Saved | None:
    path = folder / name
    if not path.exists():
        return None
    state = read_npz(path)
    try:
        about = json.loads(str(state.pop("about")))
        version, done, identity = about["format"], about["samples"], about["study"]
        lost = dict(about.get("arrays", {})).items() - _outline(state).items()
    except (ValueError, LookupError, TypeError):
        raise InputError(
            f"{path} is not a slopejax checkpoint; run again with --overwrite"
        ) from None
    if lost:
        raise damaged(path, f"{shown(min(lost)[0])} is missing or changed")
    require_format(path, version)
    require_same(folder, identity, _identity(study, precision))
    if done > (wanted := sample_count(study.analysis)):
        raise InputError(
            f"analysis.samples = {wanted}: {folder} already holds {done}; "
            "ask for at least that many"
        )
    return Saved(state, solver_of(about))
