"""What the titles and comments of a file state: units, and labelled numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from slopejax.errors import InputError, shown
from slopejax.readers.headings import Heading, heading_of, unit_named
from slopejax.readers.numerals import is_number
from slopejax.readers.sheet import Sheet
from slopejax.readers.units import Unit

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_LABELLED = re.compile(rf"([^\W\d][^:=]{{0,60}}?)[\s:=]+({_NUMBER})(?=[\s:]*([^\s:=,;]*))")
_UNIT_OF_A_NUMBER = re.compile(r"([(\[][^)\]]*[)\]]|\bin \S+?)[\s:=,;]*[:=,;\t][\s,;]*[-+.]?\d")
_OF_UNITS = re.compile(
    r"^\W*units?\b(?! weight)|\bunits\b|\b(unit|einheit|eenheid) *[:=,;\t]", re.I
)
_NOT_OF_A_COLUMN = r"\b(error|spacing|step|interval|dt|diameter|area|peak|pga|max|rain\w*|scale)\b"
_SYSTEMS = {r"\b(si|metric)\b": "m, m/s2", r"\b(imperial|english|us customary)\b": "ft, ft/s2"}
_LONGEST = 400


class Fact(NamedTuple):
    label: str
    value: float
    units: tuple[Unit, ...]


def _clauses(line: str, is_of_units: bool) -> Iterator[Heading]:
    subjects, is_of_a_number = list[str](), False
    for clause in re.split(r"[,;|\t]|\. | and |(?<=[)\]]) ", line):
        found = heading_of(f"units {clause}")
        subjects += [found.name] * bool(found.name)  # "x, y in feet" is said of both
        is_alone = not found.name and not is_of_a_number
        is_introduced = found.before in ("(", "within") or is_of_units or is_alone
        is_stated = found.units and is_introduced and not found.before.isdigit()
        if is_stated and not re.search(_NOT_OF_A_COLUMN, found.name):
            names = [f"{name} units" if is_of_units else name for name in subjects] or [""]
            yield from (found._replace(name=name) for name in names)
        subjects, is_of_a_number = subjects * (not found.units), is_number(clause.strip())


def stated_units(sheet: Sheet) -> Iterator[Heading]:
    """As in "Units: ft" or "time in s, acceleration in gal", or in a column of units.

    Each name is what it is said of, and then "units" if its line is about those.
    """
    listed = [k for k, title in enumerate(sheet.heading) if re.fullmatch("units?", title, re.I)]
    cells = {text for k in listed for _, text in sheet.column(k) if unit_named(text)}
    for line in (*sheet.notes, *(f"units: {text}" for text in sorted(cells))):
        line = _UNIT_OF_A_NUMBER.sub(" ", line[:_LONGEST])
        is_of_units = bool(_OF_UNITS.search(line))
        for words, units in _SYSTEMS.items() if is_of_units else ():
            line = re.sub(words, units, line, flags=re.IGNORECASE)
        yield from (found := [*_clauses(line, is_of_units)])
        if not found and re.search(r"^\W*units?\s*[:=,;]|\bunits of\b", line, re.I):
            yield Heading("", unknown=line.strip("#%/,; \t"))


def fact_in(sheet: Sheet, labels: str) -> Fact | None:
    """The number whose label, in standard words, fits the pattern."""
    found = []
    for line in sheet.notes:
        line = line[:_LONGEST].replace('"', "")
        line = line if sheet.separator == " " else line.replace(sheet.separator, ":")
        for label, number, after in _LABELLED.findall(line):
            # The unit of the number before may lead it.
            first, _, rest = label.partition(" ")
            heading = heading_of(rest if rest and unit_named(first.strip(",;")) else label)
            if re.fullmatch(labels, heading.name):
                value = float(number.rstrip(",").replace(",", "."))
                found.append(Fact(label, value, heading.units or unit_named(after)))
    for other in found[1:]:
        if other[1:] != found[0][1:]:
            raise InputError(
                f"{sheet.name}: {shown(other.label)} gives that a second time; keep one"
            )
    return found[0] if found else None
