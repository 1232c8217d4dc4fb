"""Loading a config as a study."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from slopejax import limits
from slopejax.analysis.study import FORMAT, Analysis, Design, Study, analysis_faults, design_faults
from slopejax.analysis.suitability import suitability_faults, surface_faults
from slopejax.errors import InputError, refuse, shown, suggest
from slopejax.io import schema
from slopejax.io.points import read_points
from slopejax.io.tables import assign, choices_in, inside, match, parse, respelt, table_in
from slopejax.io.text import read_text
from slopejax.model import checks, parts
from slopejax.model.paths import as_data, numbers, variables
from slopejax.probability.distributions import KINDS, from_table

_POINT_KEYS = ("ground", "base", "bottom", "polygon", "table", "polyline")
_EXPECTED = {
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets; a list of tables is written [[like_this]]",
    "dict_type": "a table",
    "model_type": "a table",
}
_LENGTH_ADVICE = "name its convention: autocorrelation_distance or scale_of_fluctuation"
_MOST_FAULTS = 50


def _worded(error: Any) -> str:
    """One of pydantic's errors, as a path, a value and a fix."""
    keys = [key for key in error["loc"] if key not in ("<table>", "<list>", "<text>", "<number>")]
    path, kind, value = ".".join(map(str, keys)), error["type"], shown(error["input"])
    parent = annotation = schema.Config
    for key in keys:
        parent, annotation = annotation, inside(annotation, key)
    if kind == "extra_forbidden":
        is_length = table_in(parent) is schema.RandomField and "length" in keys[-1].lower()
        fix = _LENGTH_ADVICE if is_length else suggest(keys[-1], table_in(parent).model_fields)
        return f"{path} = {value}: unknown key; {fix}"
    if kind == "missing":
        return f"{path} is missing: give it"
    if kind == "literal_error":
        return f"{path} = {value}: not a choice; {suggest(error['input'], choices_in(annotation))}"
    if kind in ("too_short", "too_long"):
        return (
            f"{path} = {value}: give "
            f"{error['ctx'].get('min_length') or error['ctx']['max_length']} values"
        )
    return f"{path} = {value}: give {_EXPECTED.get(kind, error['msg'])}"


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """design.vary with unquoted paths, which TOML reads as nested tables."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _drop_unknown_keys(config: dict[str, Any], errors: list[Any]) -> bool:
    """Remove them, so that the other checks can report too. False if there are worse faults."""
    for error in errors:
        if error["type"] == "extra_forbidden":
            *keys, last = (key for key in error["loc"] if key not in ("<table>", "<list>"))
            parent = config
            for key in keys:
                parent = parent[key]
            del parent[last]
    return all(error["type"] == "extra_forbidden" for error in errors)


class _Builder:
    """Turns tables of the right names and types into the model's values, noting faults."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.faults = folder, list[str]()

    def value(self, path: str, key: str, value: Any) -> Any:
        if isinstance(value, dict) and "distribution" in value:
            return self.distribution(path, value)
        if key in _POINT_KEYS and isinstance(value, str | list):
            return self.points(path, value)
        if isinstance(value, list):
            return [self.value(f"{path}.{k}", "", item) for k, item in enumerate(value)]
        return value

    def points(self, path: str, value: Any) -> Any:
        if isinstance(value, str):
            try:
                value = read_points(self.folder / value)
            except InputError as error:
                self.faults.append(f"{path} = {shown(value)}, taken as a CSV file: {error}")
                return None
        return [point for k, point in enumerate(value) if k == 0 or point != value[k - 1]]

    def distribution(self, path: str, table: dict[str, Any]) -> Any:
        name, fields = table["distribution"], dataclasses.fields(KINDS[table["distribution"]])
        takes = [field.name for field in fields]
        needs = [field.name for field in fields if field.default is dataclasses.MISSING]
        faults = [
            f"{path}.{key} is missing: a {name} distribution needs it"
            for key in needs
            if key not in table
        ]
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
        return kind(
            **{key: self.value(f"{path}.{key}", key, value) for key, value in table.items()}
        )

    def tables(self, kind: Any, path: str, tables: list[dict[str, Any]]) -> list[Any]:
        return [self.table(kind, f"{path}.{k}", table) for k, table in enumerate(tables)]

    def model(self, config: dict[str, Any]) -> parts.Model:
        layers = [t | {"soil": match(t["soil"], config["soils"])} for t in config.get("layers", [])]
        model = parts.Model(
            self.table(parts.Geometry, "geometry", config["geometry"]),
            {
                name: self.table(parts.Soil, f"soils.{name}", t)
                for name, t in config["soils"].items()
            },
            tuple(self.tables(parts.Layer, "layers", layers)),
            self.table(parts.Water, "water", config.get("water")),
            tuple(self.tables(parts.Load, "loads", config.get("loads", []))),
            self.table(parts.Seismic, "seismic", config.get("seismic")),
            self.table(parts.TensionCrack, "tension_crack", config.get("tension_crack")),
            search=self.table(parts.Search, "search", config.get("search", {})),
            units=config.get("units", "SI"),
        )
        random = variables(model)
        correlations = [
            parts.Correlation(
                **(table | {"between": [match(path, random) for path in table["between"]]})
            )
            for table in config.get("correlations", [])
        ]
        return dataclasses.replace(model, correlations=tuple(correlations))


def _design(table: dict[str, Any] | None, model: parts.Model) -> Design | None:
    if table is None:
        return None
    known = dict(numbers(model))
    goals = {key: match(table[key], known) for key in ("maximise", "minimise") if key in table}
    vary = {match(path, known): tuple(bounds) for path, bounds in table["vary"].items()}
    return Design(vary, table["target_beta"], **goals)


def _name_faults(config: dict[str, Any]) -> Iterator[str]:
    if config.get("format", FORMAT) != FORMAT:
        yield f"format = {config['format']}: this release reads format {FORMAT}; upgrade slopejax"
    if len(config.get("title", "")) > 5 * limits.NAME_LENGTH:
        yield f"title = {shown(config['title'])}: shorten it to {5 * limits.NAME_LENGTH} characters"
    for name in config["soils"]:
        if not 0 < len(name) <= limits.NAME_LENGTH:
            yield f"soils: the name {shown(name)} must have 1 to {limits.NAME_LENGTH} characters"


def study_from(config: dict[str, Any], folder: Path) -> Study:
    """Check respelt tables and build their study. CSV files are looked for in `folder`."""
    if isinstance(design := config.get("design"), dict) and isinstance(design.get("vary"), dict):
        design["vary"] = dict(_flattened(design["vary"]))
    faults = []
    try:
        schema.Config.model_validate(config)
    except ValidationError as invalid:
        errors = invalid.errors()
        faults = [_worded(error) for error in errors[:_MOST_FAULTS]]
        if not _drop_unknown_keys(config, errors):
            refuse(faults)
    builder = _Builder(folder)
    model = builder.model(config)
    surface = builder.table(parts.Surface, "surface", config.get("surface"))
    refuse(faults + builder.faults if builder.faults else [])
    analysis = Analysis(**config.get("analysis", {}))
    study = Study(
        model, analysis, surface, _design(config.get("design"), model), config.get("title", "")
    )
    faults += [
        *_name_faults(config),
        *checks.faults(model, surveyed=True),
        *analysis_faults(analysis),
    ]
    faults += [*design_faults(study), *(() if surface is None else surface_faults(surface))]
    refuse(faults[:_MOST_FAULTS] or suitability_faults(model, analysis, surface))
    return study


def read_tables(
    path: Path, changes: Iterable[tuple[str, Any]] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The tables of a config with changes made, and warnings about reading it."""
    text, assumed = read_text(path)
    config = respelt(parse(text, str(path)))
    for key, value in changes:
        assign(config, key, value)
    note = f"{path.name} is not UTF-8 and was read as Windows-1252; check its title and names"
    return config, [note] * assumed


def load(path: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Study:
    """Read a TOML config, with `changes` by path as `--set` makes them.

    Raises `InputError`, listing every fault found.
    """
    pairs = [(key, as_data(value)) for key, value in (changes or {}).items()]
    return study_from(read_tables(Path(path), pairs)[0], Path(path).parent)
