"""Which column of a sheet holds each quantity. Where that is in doubt, the user has to say."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from slopejax.errors import InputError, shown
from slopejax.readers.headings import heading_of, without_unit
from slopejax.readers.numerals import is_number, is_station
from slopejax.readers.sheet import Sheet
from slopejax.readers.units import LENGTH, RATIO, Unit

MEANINGLESS = r"[a-z]?|value|col|column"


class Usual(NamedTuple):
    """A pattern for a heading, in the standard words of `headings`."""

    pattern: str
    unless: str = "(?!)"  # another column that is headed so leaves it in doubt


class Column(NamedTuple):
    key: str  # which names it in { file, ... }
    noun: str
    dimensions: tuple[str, ...]  # the first, if the file states no unit
    headings: tuple[Usual, ...]  # the first that any column has is meant
    never: str = "(?!)"  # words that head something else
    by_place: str = ".*"  # the other headings that it may have, where it is all that is left
    is_needed: bool = True
    unit: Unit | None = None  # if the file states none; by default, the config's

    def fits(self, name: str) -> bool:
        is_usual = any(re.fullmatch(usual.pattern, name) for usual in self.headings)
        return is_usual and not re.search(self.never, name)


def to_type(key: str, name: str, rest: str) -> str:
    return f"write {key} = {{ file = {json.dumps(name, ensure_ascii=False)}, {rest} }}"


def _named(sheet: Sheet, key: str, choice: str | int) -> int:
    found = [choice - 1] if isinstance(choice, int) and 1 <= choice <= sheet.width else []
    if isinstance(choice, str) and choice.strip():
        for tidy in (str.strip, lambda text: re.findall(r"\w+", text.casefold())):
            found = found or [k for k, t in enumerate(sheet.heading) if tidy(t) == tidy(choice)]
        # A unit may be left out, but one that is typed has to match.
        if not found and not heading_of(choice).units and (typed := without_unit(choice)):
            found = [k for k, title in enumerate(sheet.heading) if without_unit(title) == typed]
    if len(found) != 1:
        raise InputError(
            f"{key} = {shown(choice)} names {'several columns' if found else 'no column'} of "
            f"{sheet.name}, which has {sheet.listed(list(range(sheet.width)))}; "
            "give one heading, or a column number from 1"
        )
    return found[0]


class _Choice:
    def __init__(self, sheet: Sheet, key: str, wanted: tuple[Column, ...]) -> None:
        self.sheet, self.wanted = sheet, wanted
        self.names = [heading_of(sheet.title(k)).name for k in range(sheet.width)]
        self.places: dict[str, int] = {}
        self.repeats: list[int] = []  # of columns that have been taken
        keys = ", ".join(f"{column.key} = ..." for column in wanted)
        self.fix = f"{to_type(key, sheet.name, keys)}, with headings in quotes or column numbers"

    def texts(self, k: int) -> set[str]:
        return {text for _, text in self.sheet.column(k)} - {""}

    def left(self) -> list[int]:
        """But for those that only number the points, name the section, or fill a third axis."""

        def is_label(k: int) -> bool:
            if self.names[k] == "z":
                return not any(text.strip("0.,eE+-") for text in self.texts(k))
            is_stations = not self.names[k] and is_station(self.sheet.column(k)[0][1])
            return self.names[k] == "number" or (is_stations and len(self.texts(k)) == 1)

        free = [k for k in self.sheet.numeric if k not in (*self.places.values(), *self.repeats)]
        return [k for k in free if not is_label(k)]

    def doubt(self, columns: list[Column]) -> InputError:
        sheet = self.sheet
        line, _ = max(sheet.rows[:1000], key=lambda row: sum(map(is_number, row[1])))
        nouns = " and ".join(f"the {column.noun}" for column in columns)
        commas = "; if these are decimal commas, separate the columns with semicolons"
        return InputError(
            f"{sheet.name}, line {line}: there are numbers in {sheet.listed(sheet.numeric)}, and "
            f"no headings settle which {'are' if columns[1:] else 'is'} {nouns}; {self.fix}"
            f"{commas if sheet.separator == ',' and not sheet.heading and sheet.width > 3 else ''}"
        )

    def are_one(self, columns: list[int]) -> bool:
        """Whether columns only repeat each other, perhaps in other units."""
        headings = [heading_of(self.sheet.title(k)) for k in columns]
        units = {heading.units for heading in headings} - {()}
        is_converted = len(units) == len(columns) and len({h.name for h in headings}) == 1
        return is_converted or all(self.texts(k) == self.texts(columns[0]) for k in columns)

    def by_heading(self, column: Column, among: list[int]) -> Usual | None:
        headings = {k: heading_of(self.sheet.title(k)) for k in among}
        is_ratio = RATIO in column.dimensions
        free = [
            k
            for k, heading in headings.items()
            if k not in self.places.values()
            and not re.search(column.never, heading.name)
            and (is_ratio or not heading.unit_of((RATIO,)))  # it has been normalised
        ]
        for usual in column.headings:
            found = [k for k in free if re.fullmatch(usual.pattern, self.names[k])]
            if len(found) > 1:  # a cross-section's own station is the same on every row
                is_along = column.key == "x"
                found = [k for k in found if not is_along or len(self.texts(k)) > 1] or found
            if len(found) > 1 and not self.are_one(found):
                raise self.doubt([column])
            if found:
                self.places[column.key], *repeats = found
                self.repeats += repeats
                return usual
        # A unit can show it too, unless another quantity has the same.
        others = [other.dimensions[0] for other in self.wanted if other is not column]
        found = [k for k in free if headings[k].unit_of(column.dimensions[:1])]
        if len(found) == 1 and column.dimensions[0] not in (*others, LENGTH):
            self.places[column.key] = found[0]
            return Usual("")
        return None

    def by_order(self, columns: list[Column]) -> None:
        """Columns whose headings say nothing are in the usual order, if nothing else is left."""
        left = self.left()
        order = self.places | dict(zip((column.key for column in columns), left, strict=False))
        places = [order.get(column.key, -1) for column in self.wanted]
        if len(left) != len(columns) or (columns[1:] and places != sorted(places)):
            raise self.doubt(columns)
        for column, k in zip(columns, left, strict=True):
            # A value may be a z or a level; any other column is what its heading says.
            is_another = column.key != "value" and any(c.fits(self.names[k]) for c in self.wanted)
            if is_another or re.search(column.never, self.names[k]):
                raise InputError(
                    f"{self.sheet.name}: {self.sheet.described(k)} is not the {column.noun}; give "
                    f"a column of that, or if this is one, {self.fix}"
                )
            if not re.fullmatch(column.by_place, self.names[k]):
                raise self.doubt([column])
        self.places = order

    def refuse_unread_headings(self) -> None:
        """Between spaces, headings of several words may not have been told apart."""
        line = self.sheet.notes[-1] if self.sheet.separator == " " and self.sheet.notes else ""
        words = heading_of(line).name.split()
        is_title = re.search(r"\b(by|vs|versus|against|at|for|and|all)\b", " ".join(words))
        first, *others = self.wanted
        is_first_later = any(map(first.fits, words[1:])) and not first.fits(words[0])
        is_other_first = any(other.fits(word) for other in others for word in words[:1])
        if not is_title and len(words) > 1 and (is_first_later or is_other_first):
            raise self.doubt([*self.wanted])


def choose_columns(
    sheet: Sheet, key: str, wanted: tuple[Column, ...], named: Mapping[str, str | int]
) -> dict[str, int]:
    """By their keys, from 0. `key` is the config's, and `named` are the columns that it names."""
    choice = _Choice(sheet, key, wanted)
    for name, given in named.items():
        if (k := _named(sheet, name, given)) in choice.places.values():
            raise InputError(
                f"{' and '.join(named)} both name {sheet.described(k)}; name each once"
            )
        choice.places[name] = k
    # A column that should be taken but holds no number is a fault, not a reason to take another.
    wordy = [k for k in range(len(sheet.heading)) if k not in sheet.numeric]
    taken = {
        column: choice.by_heading(column, sheet.numeric) or choice.by_heading(column, wordy)
        for column in reversed(wanted)  # the last is the most particular
        if column.key not in named
    }
    missing = [column for column in wanted if column.is_needed and column.key not in choice.places]
    if missing and not all(column.is_needed for column in wanted):
        raise choice.doubt(missing)
    if missing and not named and not sheet.heading:
        choice.refuse_unread_headings()
    if missing:
        choice.by_order(missing)
    for column, usual in taken.items():
        if usual and any(re.fullmatch(usual.unless, choice.names[k]) for k in choice.left()):
            raise choice.doubt([column])
    return {
        column.key: choice.places[column.key] for column in wanted if column.key in choice.places
    }
