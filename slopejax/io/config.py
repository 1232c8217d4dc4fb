"""Loading a config as a study."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, get_origin

from pydantic import ValidationError

from slopejax import checks, limits, readers
from slopejax.errors import (
    Grave,
    InputError,
    InputWarning,
    Remarks,
    prefixed,
    refuse,
    shown,
)
from slopejax.io import schema
from slopejax.io.tables import assign, match, parse, respelt
from slopejax.io.wording import location_of, worded
from slopejax.keys import Key, keys_of
from slopejax.model import parts
from slopejax.model.files import with_files_read
from slopejax.model.model import Model
from slopejax.model.paths import as_data, distributions_in, numbers
from slopejax.model.site_data import Observation, Survived, by_path, is_set_by
from slopejax.probability.kinds import KINDS, from_table
from slopejax.probability.spatial import Grid
from slopejax.pytree import evolve
from slopejax.readers.table import Request
from slopejax.readers.text import read_text
from slopejax.study.checks import analysis_faults, design_faults
from slopejax.study.study import FORMAT, Analysis, Design, Study, posed_analysis, remarks_on
from slopejax.study.suitability import suitability_faults, surface_faults

_MOST_FAULTS = 50
_WORKS = ("geometry", "layers", "water", "loads", "seismic", "tension_crack", "reinforcement")
_TABLES = parts.Part, Observation, Survived  # any other class is that of a value

# The files read so far, so that the cases of a sweep read each once.
Surveys = dict[Request, tuple[Any, Remarks]]


def _flatten_paths(config: dict[str, Any]) -> None:
    """TOML reads a path without quotes as nested tables."""
    states = config.get("survived") if isinstance(config.get("survived"), list) else []
    of_design = [(config.get("design"), key) for key in ("vary", "cost")]
    for table, key in [*of_design, *((own, "set") for own in states or [])]:
        if isinstance(table, dict) and isinstance(table.get(key), dict):
            table[key] = dict(by_path(table[key]))


def _drop_unknown_keys(config: dict[str, Any], errors: list[Any]) -> bool:
    """Remove them, so that the other checks can report too. False if there are worse faults."""
    for error in errors:
        if error["type"] == "extra_forbidden":
            *keys, last = location_of(error)
            parent = config
            for key in keys:
                parent = parent[key]
            del parent[last]
    return all(error["type"] == "extra_forbidden" for error in errors)


class _Builder:
    """Turns tables of the right names and types into the model's values, noting faults."""

    def __init__(self, config: dict[str, Any], folder: Path, surveys: Surveys) -> None:
        self.folder, self.surveys = folder, surveys
        self.faults, self.remarks = list[str](), Remarks()
        lines = [t.get("bottom", t.get("polygon")) for t in config.get("layers", [])]
        lines = [line.get("points", line) if isinstance(line, dict) else line for line in lines]
        files = sum(schema.tag_of(line) in ("<text>", "<file>") for line in lines)
        typed = sum(len(line) for line in lines if isinstance(line, list))
        # Dense files share what the other layers leave of the limit on their points.
        share = (2 * limits.POINTS - typed) // max(files, 1)
        self.points_per_layer = min(max(share, 10), limits.POINTS)

    def value(self, path: str, key: str, value: Any) -> Any:
        if key == "set":
            return {p: self.value(f"{path}.{p}", p.split(".")[-1], v) for p, v in value.items()}
        if isinstance(value, dict) and "distribution" in value:
            return self.distribution(path, value)
        if (tag := schema.tag_of(value)) == "<grid>":
            return Grid(**value)
        if tag == "<shifted>":
            return self.shifted_line(path, value)
        if key in schema.POINT_KEYS and isinstance(value, list):
            return [point for k, point in enumerate(value) if k == 0 or point != value[k - 1]]
        if isinstance(value, list):
            return [self.value(f"{path}.{k}", "", item) for k, item in enumerate(value)]
        return value

    def shifted_line(self, path: str, table: dict[str, Any]) -> Any:
        """Typed points keep their repeats, which weights count."""
        shift = self.value(f"{path}.shift", "shift", table["shift"])
        return parts.ShiftedLine(table["points"], shift, table.get("weights"))

    def read(self, path: str, request: Request) -> Any:
        if path.startswith("layers."):
            request = dataclasses.replace(request, most_points=self.points_per_layer)
        if request not in self.surveys:
            remarks = Remarks()
            try:
                self.surveys[request] = readers.read(request, remarks, self.folder), remarks
            except InputError as error:
                taken = "" if request.key in ("cpt", "record") else ", taken as a CSV file"
                self.faults.append(f"{path} = {shown(request.file)}{taken}: {error}")
                return None
        contents, remarks = self.surveys[request]
        self.remarks.warnings += prefixed(f"{path}: ", remarks.warnings)
        self.remarks.notes += prefixed(f"{path}: ", remarks.notes)
        return contents

    def distribution(self, path: str, table: dict[str, Any]) -> Any:
        name, takes = table["distribution"], keys_of(KINDS[table["distribution"]])
        missing = [key for key, own in takes.items() if own.is_needed and key not in table]
        faults = [f"{path}.{key} is missing: a {name} distribution needs it" for key in missing]
        faults += [
            f"{path}.{key} = {shown(value)}: a {name} distribution takes only {', '.join(takes)}"
            for key, value in table.items()
            if key not in (*takes, "distribution")
        ]
        self.faults += faults
        return None if faults else from_table(table)

    def table(self, kind: Any, path: str, table: dict[str, Any] | None) -> Any:
        if table is None:
            return None
        keys = keys_of(kind)
        return kind(**{k: self.part(f"{path}.{k}", keys[k], given) for k, given in table.items()})

    def part(self, path: str, key: Key, given: Any) -> Any:
        if key.table is None or not issubclass(key.table, _TABLES):
            return self.value(path, path.rpartition(".")[2], given)
        if get_origin(key.type) is Sequence:
            return [self.table(key.table, f"{path}.{k}", table) for k, table in enumerate(given)]
        if get_origin(key.type) is dict:
            return {k: self.table(key.table, f"{path}.{k}", table) for k, table in given.items()}
        return self.table(key.table, path, given)

    def model(self, config: dict[str, Any]) -> Model:
        def placed(state: dict[str, Any]) -> dict[str, Any]:
            layers = state.get("layers", [])
            return state | {"layers": [t | {"soil": match(t["soil"], soils)} for t in layers]}

        soils = {
            name: t | {key: match(t[key], config["soils"]) for key in t.keys() & {"above_table"}}
            for name, t in config["soils"].items()
        }
        given: dict[str, Any] = placed(config) | {"soils": soils}
        given["stages"] = [placed(stage) for stage in config.get("stages", [])]
        keys = keys_of(Model)
        model = Model(**{k: self.part(k, key, given[k]) for k, key in keys.items() if k in given})
        random = distributions_in(model)
        correlations = [
            evolve(pair, between=tuple(match(path, random) for path in pair.between))
            for pair in model.correlations
        ]
        observations = [evolve(own, of=match(own.of, random)) for own in model.observations]
        return dataclasses.replace(model, correlations=correlations, observations=observations)


def _design(table: dict[str, Any] | None, model: Model) -> Design | None:
    if table is None:
        return None
    known = dict(numbers(model))
    goals = {key: match(table[key], known) for key in ("maximise", "minimise") if key in table}
    vary: Any = {match(path, known): tuple(bounds) for path, bounds in table["vary"].items()}
    cost = {match(path, known): price for path, price in table.get("cost", {}).items()}
    matched: Any = goals | {"vary": vary, "cost": cost if "cost" in table else None}
    return Design(**table | matched)


def _name_faults(config: dict[str, Any]) -> Iterator[str]:
    if config.get("format", FORMAT) != FORMAT:
        yield f"format = {config['format']}: this release reads format {FORMAT}; upgrade slopejax"
    if len(config.get("title", "")) > 5 * limits.NAME_LENGTH:
        yield f"title = {shown(config['title'])}: shorten it to {5 * limits.NAME_LENGTH} characters"
    for name in config["soils"]:
        if not 0 < len(name) <= limits.NAME_LENGTH:
            yield f"soils: the name {shown(name)} must have 1 to {limits.NAME_LENGTH} characters"


def study_from(
    config: dict[str, Any],
    folder: Path,
    earlier_warnings: Iterable[str] = (),
    surveys: Surveys | None = None,
) -> Study:
    """Check respelt tables and build their study. CSV files are looked for in `folder`."""
    _flatten_paths(config)
    faults = []
    try:
        schema.Config.model_validate(config)
    except ValidationError as invalid:
        errors = invalid.errors()
        faults = [worded(error) for error in errors[:_MOST_FAULTS]]
        if not _drop_unknown_keys(config, errors):
            refuse(faults)
    builder = _Builder(config, folder, {} if surveys is None else surveys)
    config = with_files_read(config, config.get("units", "SI"), builder.read)
    refuse(faults + builder.faults if builder.faults else [])
    model = builder.model(config)
    surface = builder.table(parts.Surface, "surface", config.get("surface"))
    refuse(faults + builder.faults if builder.faults else [])
    analysis = Analysis(**config.get("analysis", {}))
    remarks = Remarks([*earlier_warnings, *builder.remarks.warnings], builder.remarks.notes)
    design, title = _design(config.get("design"), model), config.get("title", "")
    study = Study(model, analysis, surface, design, title, _remarks=remarks)
    faults += [*_name_faults(config), *checks.faults(model, surveyed=True)]
    faults += [*analysis_faults(analysis), *design_faults(study)]
    faults += () if surface is None else surface_faults(surface)
    refuse(faults[:_MOST_FAULTS] or suitability_faults(model, posed_analysis(study), surface))
    return study


def past_changes(config: dict[str, Any], paths: Iterable[str]) -> Iterator[str]:
    """Warnings for changes to the works or their loads, which states that stood would share."""
    states = config["survived"] if isinstance(config.get("survived"), list) else []
    for (k, state), path in product(enumerate(states), paths):
        pinned = state.get("set") if isinstance(state, dict) else None
        is_of_works = path.strip().lower().startswith(_WORKS) and isinstance(pinned, dict)
        if is_of_works and not is_set_by(dict(by_path(pinned or {})), path.strip().lower()):
            yield (
                Grave(
                    f"survived.{k} does not set {path}, so the slope is taken to have stood with "
                    f"the new value too. If it did not, Pf may be far too low: set the old value "
                    f"there"
                )
            )


def read_tables(
    path: Path, changes: Iterable[tuple[str, Any]] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The tables of a config with changes made, and warnings about those."""
    config = respelt(parse(read_text(path), str(path)))
    for key, value in (changes := list(changes)):
        assign(config, key, value)
    return config, [*past_changes(config, [key for key, _ in changes])]


def load(path: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Study:
    """Read a TOML config, with `changes` by path as `--set` makes them.

    Raises `InputError`, listing every fault found. Warns of what was assumed or changed in
    reading the files; the study's result repeats those warnings.

    Args:
        path: The config. Files that it names are looked for beside it.
        changes: New values by path, such as `{"analysis.samples": 50_000}`.
    """
    pairs = [(key, as_data(value)) for key, value in (changes or {}).items()]
    tables, config_warnings = read_tables(Path(path), pairs)
    study = study_from(tables, Path(path).parent, config_warnings)
    for warning in remarks_on(study).warnings:
        warnings.warn(warning, InputWarning, stacklevel=2)
    return study
