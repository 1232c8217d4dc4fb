"""An imported calculation as the text of a config, and the list of a file's calculations."""

import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from slopejax.io.stix.contents import Calculation
from slopejax.io.stix.draft import Noted, Random, bare
from slopejax.report.text import aligned, printable

_WIDTH = 100


def listing(calculations: list[Calculation]) -> str:
    rows = [("scenario", "calculation", "method", "values", "stored", "labels")] + [
        (
            str(own.scenario),
            str(own.number),
            *map(printable, (own.method, own.values, own.stored or "none")),
            printable(" / ".join(dict.fromkeys((own.scenario_label, own.label)))),
        )
        for own in calculations
    ]
    return "\n".join(aligned(rows))


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), _WIDTH - 2)]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Random):
        return f'{{ distribution = "lognormal", mean = {value.mean:.10g}, std = {value.std:.10g} }}'
    if isinstance(value, str):
        return json.dumps(printable(value), ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return f"{round(value, 6) + 0:.15g}"


def _assignment(key: str, given: Any) -> Iterator[str]:
    value, comment = given if isinstance(given, Noted) else (given, "")
    line, after = f"{_key(key)} = {_value(value)}", f"  # {printable(comment)}" * bool(comment)
    if len(line + after) <= _WIDTH:
        yield line + after
        return
    yield from _comment(comment)
    if len(line) <= _WIDTH or not isinstance(value, list):
        yield line
        return
    yield f"{_key(key)} = ["
    row = " "
    for item in map(_value, value):
        if len(row) + len(item) + 2 > _WIDTH and row.strip():
            yield row
            row = " "
        row += f" {item},"
    yield from (row, "]")


def _holds_tables(value: Any) -> bool:
    value = bare(value)
    return isinstance(bare(value[0]) if isinstance(value, list) and value else value, dict)


def _lines(given: Any, path: str = "", brackets: str = "[{}]") -> Iterator[str]:
    table, comment = given if isinstance(given, Noted) else (given, "")
    plain = {key: value for key, value in table.items() if not _holds_tables(value)}
    if path and (plain or not table or brackets != "[{}]"):
        yield from ("", *_comment(comment), brackets.format(path))
    for key, value in plain.items():
        yield from _assignment(key, value)
    for key in (key for key in table if key not in plain):
        inner, is_list = f"{path}.{_key(key)}".removeprefix("."), isinstance(table[key], list)
        for own in table[key] if is_list else [table[key]]:
            yield from _lines(own, inner, "[[{}]]" if is_list else "[{}]")


def config_text(imported: Any) -> str:
    """Of an `Imported`."""
    lines = [line for text in imported.about for line in _comment(text)]
    lines += [line for text in imported.warnings for line in _comment(f"Warning: {text}.")]
    lines += _lines(imported.tables)
    if imported.stored_surface is not None:
        stored = Noted(
            imported.stored_surface, "To solve the stored surface, in place of a search:"
        )
        first, comment, *rest = _lines(stored, "surface")
        lines += [first, comment, *(f"# {line}" for line in rest)]
    return "\n".join(lines) + "\n"
