"""Which two columns of a sheet are x and y. Where that is in doubt, the user has to say."""

import json
import re

import numpy as np

from slopejax.errors import InputError, shown
from slopejax.io.damage import check_overflow, refuse_split_into_remarks
from slopejax.io.headings import Heading, heading_of, without_units
from slopejax.io.numerals import decimal_mark, is_number, is_station, values_of
from slopejax.io.sheet import Sheet

Choice = str | int | None  # a heading, a column number from 1, or left to the headings


def named_column(sheet: Sheet, axis: str, choice: str | int) -> int:
    """The column that the config asks for."""
    found = [choice - 1] if isinstance(choice, int) and 1 <= choice <= sheet.width else []
    if isinstance(choice, str) and choice.strip():
        for tidy in (str.strip, lambda text: text.casefold().split()):
            found = found or [k for k, t in enumerate(sheet.heading) if tidy(t) == tidy(choice)]
        # A unit may be left out, but one that is typed has to match.
        typed = " ".join(re.findall(r"[^\W_]+", choice.casefold())) or None
        found = found or [k for k, t in enumerate(sheet.heading) if without_units(t) == typed]
    if len(found) != 1:
        raise InputError(
            f"{axis} = {shown(choice)} names {'several columns' if found else 'no column'} of "
            f"{sheet.name}, which has {sheet.listed(list(range(sheet.width)))}; "
            "give one heading, or a column number from 1"
        )
    return found[0]


class _Chooser:
    """Reads the headings on behalf of one config key, such as "ground"."""

    def __init__(self, sheet: Sheet, key: str, warnings: list[str]) -> None:
        self.sheet, self.key, self.warnings = sheet, key, warnings
        self.fix = (
            f"{key} = {{ file = {json.dumps(sheet.name, ensure_ascii=False)}, x = ..., y = ... }}, "
            "with headings in quotes or column numbers"
        )
        every = {k: heading_of(sheet.title(k)) for k in range(sheet.width)}
        self.headings = {k: every[k] for k in sheet.numeric}
        # A column that should be taken but holds no number is a fault, not a reason to take
        # another.
        usable = list(self.headings.values())
        has_x = any(h.is_horizontal for h in usable)
        has_y = any(h.is_vertical and h.line in (None, key) for h in usable)
        for k, heading in every.items():
            is_x = heading.is_horizontal and not has_x
            is_y = heading.is_vertical and heading.line in (None, key) and not has_y
            is_explicit = heading.starts_with_kind or heading.ends_with_kind
            if (is_x or is_y) and is_explicit and not heading.is_qualified:
                self.headings[k] = heading

    def warn(self, doubt: str) -> None:
        self.warnings.append(f"{self.sheet.name}: {doubt}; to settle it, write {self.fix}")

    def refusal(self) -> InputError:
        sheet = self.sheet
        line, _ = max(sheet.rows[:1000], key=lambda row: sum(map(is_number, row[1])))
        unheaded = not any(map(sheet.title, sheet.numeric))
        commas = "; if these are decimal commas, separate the columns with semicolons"
        return InputError(
            f"{sheet.name}, line {line}: there are numbers in {sheet.listed(sheet.numeric)}, and "
            "no headings settle which are the distance along the section and the elevation; "
            f"write {self.fix}{commas if unheaded and sheet.separator == ',' else ''}"
        )

    def of_kind(self, *kinds: str) -> list[int]:
        return [k for k, heading in self.headings.items() if heading.kind in kinds]

    def is_constant(self, k: int) -> bool:
        return len({text for _, text in self.sheet.column(k)} - {""}) == 1

    def letter_pair(self) -> tuple[int, int] | None:
        """Columns headed just x and y, which may be the section's or a map's."""
        x, y = ([k for k in self.of_kind(axis) if self.headings[k].line is None] for axis in "xy")
        return (x[0], y[0]) if len(x) == len(y) == 1 else None

    def horizontal(self, excluded: set[int]) -> int | None:
        # Beside a northing alone, x is the easting.
        is_easting = sum(heading.is_on_a_map for heading in self.headings.values()) == 1
        kinds = ("distance",) if is_easting else ("distance", "x")
        found = [k for k in self.of_kind(*kinds) if k not in excluded]
        if len(found) > 1:  # a cross-section's own station is the same on every row
            found = [k for k in found if not self.is_constant(k)]
        if len(found) > 1:  # "Ground x, Ground y, Water x, Water y"
            own = [k for k in found if self.headings[k].line == self.key]
            found = own or [k for k in found if self.headings[k].line is None]
        if len(found) > 1:  # "Station" beside "Slope distance"
            found = [k for k in found if self.headings[k].starts_with_kind]
        return found[0] if len(found) == 1 else None

    def vertical(self, excluded: set[int]) -> tuple[int | None, list[int]]:
        """The column of elevations, and any others that could have been meant."""
        left = {k: heading for k, heading in self.headings.items() if k not in excluded}
        levels = [k for k, heading in left.items() if heading.is_vertical]
        unknown = [k for k, heading in left.items() if heading.kind == "unknown"]
        unnamed = [k for k in levels if left[k].line is None]
        own = [k for k in levels if left[k].line == self.key]
        if len(own) == 1 and self.key == "ground":
            # A bare "Elevation" is the ground's too, and "Slip surface" may be anything.
            rivals = unnamed + unknown * left[own[0]].is_qualified
            stands_out = not left[own[0]].is_qualified and all(left[k].is_qualified for k in rivals)
            return (own[0] if stands_out or not rivals else None), rivals
        if own or (self.key != "ground" and any(h.line == self.key for h in left.values())):
            return (own[0] if len(own) == 1 else None), []  # it may be there, but as a depth
        if len(levels) == len(unnamed) == 1 and not unknown:
            return levels[0], []
        plain = [k for k in unnamed if not left[k].is_qualified]
        if len(plain) == 1:
            # Beside the levels of other lines, a bare "Elevation" is the ground's.
            rivals = [k for k in (unnamed if self.key == "ground" else levels) if k != plain[0]]
            # "Elevation" stands out beside "Design elevation", but "Top elevation" does not.
            leading = [k for k in (*plain, *rivals) if left[k].starts_with_kind]
            return (plain[0] if not rivals or leading == plain else None), rivals
        # "Elevation of point" says what it is but not whose, so it is taken only with a warning.
        leading = [k for k in levels if left[k].starts_with_kind]
        if len(leading) == 1 and leading in (unnamed, levels):
            rivals = [k for k in (*levels, *unknown) if k != leading[0]]
            return (None if rivals and leading != unnamed else leading[0]), rivals
        return None, []

    def by_headings(self, x: int | None, y: int | None, excluded: set[int]) -> list[int]:
        """Both columns, given either or neither; empty unless the headings settle it."""
        excluded = excluded | {k for k in (x, y) if k is not None}
        x = self.horizontal(excluded) if x is None else x
        y, rivals = self.vertical(excluded) if y is None else (y, [])
        if x is None or y is None:
            return []
        if rivals:
            self.warn(
                f"{self.sheet.described(y)} was taken as the elevation, "
                f"and not {self.sheet.listed(rivals)}"
            )
        elif y not in excluded and self.headings[y].line not in (None, self.key):
            self.warn(f"{self.sheet.described(y)} was taken, though it names another line")
        return [x, y]

    def beside_letters(self, letters: tuple[int, int]) -> list[int]:
        def competes(heading: Heading) -> bool:
            is_named = heading.kind in ("distance", "elevation") and heading.starts_with_kind
            return is_named and heading.line in (None, self.key)

        others = [k for k in self.sheet.numeric if k not in letters]
        vertical = [self.headings[k] for k in others if self.headings[k].is_vertical]
        names_this_line = any(heading.line in (None, self.key) for heading in vertical)
        if names_this_line and (found := self.by_headings(None, None, set(letters))):
            return found
        if any(competes(self.headings[k]) for k in others):
            return []
        if others:
            self.warn(
                f"the columns headed x and y were taken, and not {self.sheet.listed(others)}, "
                "which is wrong if x and y are plan coordinates"
            )
        return list(letters)

    def only_two(self, first: int, second: int) -> list[int]:
        def is_clear(heading: Heading) -> bool:  # and not a title with a comma in it
            return heading.starts_with_kind or heading.ends_with_kind or not heading.is_qualified

        left, right = self.headings[first], self.headings[second]
        says_y_first = left.is_vertical and not right.is_vertical and is_clear(left)
        says_x_last = right.is_horizontal and not left.is_horizontal and is_clear(right)
        is_reversed = says_y_first or says_x_last or (left.is_vertical and right.is_horizontal)
        x, y = (second, first) if is_reversed else (first, second)
        if self.sheet.title(x) and self.sheet.title(y):
            self.warn_if_headed(x, "elevation", taken_as="distance along the section")
            self.warn_if_headed(y, "distance", taken_as="elevation, which is positive upward")
        return [x, y]

    def warn_if_headed(self, k: int, opposite: str, taken_as: str) -> None:
        heading = self.headings[k]
        if heading.kind == "other" or (heading.kind == opposite and not heading.is_qualified):
            self.warn(f"{self.sheet.described(k)} was taken as the {taken_as}")

    def warn_if_counting(self, x: int) -> None:
        """To a total station, "Station" is a point's number."""
        has_plan = self.letter_pair() or len(self.of_kind("other")) > 1
        if has_plan and self.sheet.title(x).casefold() in ("station", "sta", "stn"):
            texts = [text for _, text in self.sheet.column(x)]
            if all(map(str.isdecimal, texts)) and texts[0] != "0" and (self.steps(x) == 1).all():
                self.warn(
                    f"{self.sheet.described(x)} was taken as the distance along the section, "
                    "but goes up by one, as point numbers do"
                )

    def warn_if_unread(self, x: int, y: int) -> None:
        """Between spaces, headings of several words may not have been told apart."""
        words = [heading_of(word) for word in self.sheet.above]
        is_heading = any(word.is_horizontal or word.is_vertical for word in words)
        across, up = (heading_of(self.sheet.title(k)) for k in (x, y))
        is_read = across.is_horizontal and up.is_vertical
        if self.sheet.separator == " " and is_heading and not is_read:
            self.warn(
                f"its headings do not settle the columns, so column {x + 1} was taken as the "
                f"distance along the section and column {y + 1} as the elevation"
            )

    def steps(self, k: int) -> np.ndarray:
        name, cells = self.sheet.name, self.sheet.column(k)
        return np.diff(values_of(name, cells, decimal_mark(name, cells, self.sheet.separator)))

    def is_label(self, k: int) -> bool:
        """Whether a column has stations that only name the section, or repeat its distances."""
        if not any(is_station(text) for _, text in self.sheet.column(k)):
            return False
        others = [other for other in self.sheet.numeric if other != k]
        try:
            return self.is_constant(k) or any(
                np.allclose(self.steps(k), self.steps(other), atol=0.02) for other in others
            )
        except InputError:
            return False

    def choose(self, x: int | None, y: int | None) -> list[int]:
        columns, letters = sorted(self.headings), self.letter_pair()
        if x is not None or y is not None:
            rest = [k for k in columns if k not in (x, y)]
            if len(rest) == 1:
                return [rest[0] if k is None else k for k in (x, y)]
            # With only one column named, x and y beside other candidates are a map's.
            return self.by_headings(x, y, set()) or self.by_headings(x, y, set(letters or ()))
        if len(columns) == 2:
            return self.only_two(*columns)
        if found := self.beside_letters(letters) if letters else self.by_headings(x, y, set()):
            self.warn_if_counting(found[0])
            return found
        if len(columns) == 3 and len(rest := [k for k in columns if not self.is_label(k)]) == 2:
            return self.only_two(*rest)
        return []


def choose_columns(sheet: Sheet, key: str, x: Choice, y: Choice, warnings: list[str]) -> list[int]:
    """The columns of x and y, from 0, for the config key `key`. Doubts are added to `warnings`."""
    chooser = _Chooser(sheet, key, warnings)
    named_x = None if x is None else named_column(sheet, "x", x)
    named_y = None if y is None else named_column(sheet, "y", y)
    is_settled = isinstance(x, int) and isinstance(y, int)
    check_overflow(sheet, warnings, is_settled=is_settled)
    if named_x is None or named_y is None:
        columns = chooser.choose(named_x, named_y)
    elif named_x == named_y:
        raise InputError(f"x and y both name {sheet.described(named_x)}; name two columns")
    else:
        columns = [named_x, named_y]
    if not columns:
        raise chooser.refusal()
    if not is_settled:
        refuse_split_into_remarks(sheet, max(columns))
    if x is None and y is None:
        chooser.warn_if_unread(*columns)
    return columns
