"""From TOML text and `--set` changes to plain tables with the schema's spelling."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args, get_origin

from slopejax import limits
from slopejax.errors import InputError, shown
from slopejax.io import schema
from slopejax.model.parts import SHAPES

_STRINGS_AND_COMMENTS = re.compile(
    r'"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#.*'
)
_LOOKALIKES = {
    "\xa0": "a no-break space; type a plain one",
    "\u2212": "a typographic minus; type -",
    **dict.fromkeys("\u201c\u201d\u2018\u2019", 'a curly quote; type "'),
}
_OF_A_FILE = {*schema.PointsFile.model_fields, *schema.SoundingFile.model_fields}


def parse(text: str, source: str) -> dict[str, Any]:
    bare, depth = _STRINGS_AND_COMMENTS.sub('""', text), 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        if depth > limits.NESTING:
            raise InputError(f"{source}: brackets nest more than {limits.NESTING} deep; close some")
    if re.search(rf"(\.[ \t]*[\w\"-]+[ \t]*){{{limits.NESTING},}}", bare):
        raise InputError(
            f"{source}: a dotted key nests more than {limits.NESTING} deep; shorten it"
        )
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lines, place = text.split("\n"), re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else ""
        hint = next((f"it has {fix}" for mark, fix in _LOOKALIKES.items() if mark in line), None)
        if hint is None and re.search(r"= *-?\d+,\d+ *$", line):
            hint = "write decimals with a point"
        where = f": {shown(line)}" if line else ""
        raise InputError(
            f"{source} is not valid TOML: {error}{where}; "
            f"{hint or 'text needs quotes, and brackets must close'}"
        ) from None


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        table = parse(f"value = {text}", "value")
    except InputError:
        return text.strip()
    return table["value"] if len(table) == 1 else text


def _forms(annotation: Any) -> Iterator[Any]:
    """An annotation and all that it wraps, short of the insides of lists and dictionaries."""
    yield annotation
    if get_origin(annotation) not in (list, dict, Literal):
        for inner in get_args(annotation):
            yield from _forms(inner)


def fields_in(annotation: Any) -> dict[str, Any]:
    """The keys of every table that a value may be, with their annotations."""
    tables = [f for f in _forms(annotation) if isinstance(f, type) and issubclass(f, schema.Table)]
    return {key: field.annotation for table in tables for key, field in table.model_fields.items()}


def choices_in(annotation: Any) -> list[str]:
    return [c for form in _forms(annotation) if get_origin(form) is Literal for c in get_args(form)]


def inside(annotation: Any, key: str | int) -> Any:
    """The annotation of a part of a value."""
    if isinstance(key, str) and (fields := fields_in(annotation)):
        return fields.get(key)
    wanted = list if isinstance(key, int) else dict
    return next((get_args(f)[-1] for f in _forms(annotation) if get_origin(f) is wanted), None)


def match(word: str, known: Iterable[str]) -> str:
    """The known spelling of a word, whatever its letter case; else the word."""
    alike = [name for name in known if name.casefold() == word.strip().casefold()]
    return alike[0] if len(alike) == 1 else word


def respelt(value: Any, annotation: Any = schema.Config, path: str = "") -> Any:
    """Keys and choices in the schema's letter case. Names of soils are left as they are."""
    if isinstance(value, str):
        return match(value, choices_in(annotation))
    if isinstance(value, list):
        item = inside(annotation, 0)
        return [respelt(part, item, f"{path}{k}.") for k, part in enumerate(value)]
    if isinstance(value, float) and value.is_integer() and int in _forms(annotation):
        return int(value)
    if not isinstance(value, dict):
        return value
    fields, tidy = fields_in(annotation), dict[str, Any]()
    for key, part in value.items():
        name = match(key, fields) if fields else key
        if name in tidy:
            raise InputError(f"{path}{key} is given twice, in different letter case; keep one")
        tidy[name] = respelt(part, inside(annotation, name), f"{path}{name}.")
    return tidy


def _step(parent: Any, annotation: Any, keys: list[str], path: str) -> tuple[Any, list[str]]:
    """The key or index in `parent` that a path starts with, and the rest of the path."""
    if isinstance(parent, list):
        if not (re.fullmatch("[0-9]{1,8}", keys[0]) and int(keys[0]) <= len(parent)):
            raise InputError(
                f"{path}: {keys[0]!r} is not a place in a list of {len(parent)}; count from 0"
            )
        return int(keys[0]), keys[1:]
    if not isinstance(parent, dict):
        raise InputError(
            f"{path}: there is no {keys[0]!r} inside the plain value {shown(parent)}; "
            "set that value whole"
        )
    if fields := fields_in(annotation):
        return match(keys[0], fields), keys[1:]
    # The name of a soil, or a path under design.vary, may itself hold dots.
    for taken in range(len(keys), 0, -1):
        if (name := match(".".join(keys[:taken]), parent)) in parent:
            return name, keys[taken:]
    is_by_path = annotation in (dict[str, schema.Pair], schema.SETTINGS)
    return (".".join(keys), []) if is_by_path else (keys[0], keys[1:])


def _names_part_of_file(value: Any, annotation: Any, key: str) -> bool:
    """Whether a path goes on to `x`, `unit` or the like in what is so far a file's name."""
    is_file_name = isinstance(value, str) and "file" in fields_in(annotation)
    return is_file_name and key.strip().lower() in _OF_A_FILE


def _shifts_a_line(value: Any, annotation: Any, key: str) -> bool:
    """Whether a path goes on to `shift` or `weights` in what is so far just points."""
    is_line = schema.tag_of(value) in ("<list>", "<text>", "<file>")
    return (
        is_line and "shift" in fields_in(annotation) and key.strip().lower() in ("shift", "weights")
    )


def assign(config: dict[str, Any], path: str, value: Any) -> None:
    """Set the value at a dotted path of respelt tables, making tables on the way."""
    parent: Any = config
    annotation: Any = schema.Config
    keys = path.strip().split(".")
    if len(keys) > limits.NESTING or not all(keys):
        raise InputError(f"{shown(path)} is not a path; give one such as soils.clay.cohesion.mean")
    while True:
        key, keys = _step(parent, annotation, keys, path)
        annotation = inside(annotation, key)
        if key == len(parent) and isinstance(parent, list):
            parent.append({})
        if not keys:
            break
        if isinstance(parent, dict) and _names_part_of_file(parent.get(key), annotation, keys[0]):
            parent[key] = {"file": parent[key]}
        if isinstance(parent, dict) and _shifts_a_line(parent.get(key), annotation, keys[0]):
            parent[key] = {"points": parent[key]}
        blank: Any = [] if keys[0].isdecimal() and inside(annotation, 0) else {}
        parent = parent[key] if isinstance(parent, list) else parent.setdefault(key, blank)
    parent[key] = respelt(value, annotation, f"{path}.")
    if isinstance(parent, dict):
        rivals = [schema.ALTERNATIVES.get(key)]
        rivals += SHAPES if parent is config.get("surface") and key in SHAPES else []
        for rival in set(rivals) - {key}:
            parent.pop(rival, None)
