"""What the heading of a survey's column says that it holds."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_DISTANCE = _set(
    "station stations stationing sta stn chainage ch chn distance distances dist offset tape "
    "position abstand afstand entfernung stationierung distancia abscisse abscisa progresiva"
)
_ELEVATION = _set(
    "elevation elevations elev elv el level levels lvl height ht rl altitude alt "
    "hohe hoehe hoogte cota elevacion"
)
# By the key that each fills. The first to match wins, so "ground water" and "rock surface" are
# not the ground.
_LINES = {
    "table": _set("water groundwater watertable gw gwl gwt wl wt ws wse wsel phreatic piezometric"),
    "base": _set("rock bedrock rockhead base"),
    "bottom": _set("bottom boundary interface"),
    "ground": _set("ground surface terrain topo topography dem dtm gl egl ngl ogl bed streambed"),
}
_COUNTERS = _set("id no nr num number index point pt pnt shot fid objectid row name code")
_ON_A_MAP = _set("easting northing east north latitude longitude lat lon")
_MEASURES = _ON_A_MAP | _set(
    "depth thickness rod staff instrument hi target prism antenna backsight foresight bs fs"
)
_UNITS = {
    **dict.fromkeys(_set("m metre metres meter meters"), "m"),
    **dict.fromkeys(_set("ft feet foot usft"), "ft"),
    **{unit: unit for unit in ("km", "cm", "mm", "mi", "yd")},
}
_FILLERS = _set(
    "of the in at top line table value coord coordinate reduced horizontal horiz "
    "above sea datum asl masl msl amsl aod mod maod ahd mahd nap navd ngvd nhn"
)
_LETTERS = ("x", "y", "z")
_LINE_WORDS = frozenset[str]().union(*_LINES.values())
_KNOWN = _DISTANCE.union(_ELEVATION, _UNITS, _FILLERS, _LETTERS, _LINE_WORDS)
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_NO_COORDINATE = re.compile(
    r"\b(error|accuracy|difference|diff|change|below|(m|ft)? ?b ?g ?[ls]|btoc"
    r"|slope dist(ance)?|dist(ance)? slope"
    r"|(height|ht) (of )?(rod|staff|instrument|target|prism|antenna))\b"
)
# "Height above bed" is measured from that line, and is not the line's own.
_DATUM = re.compile(r"\b(above|from|over) (the )?\w+")
_ALONG_THE_SLOPE = re.compile(r"(?<![^\W_])3 ?d\b", re.IGNORECASE)
_LONGEST = 200

Kind = Literal["distance", "elevation", "x", "y", "z", "other", "unknown"]


def words_of(text: str) -> list[str]:
    """In lower case and without accents, split at marks, digits and inner capitals."""
    letters = unicodedata.normalize("NFKD", text[:_LONGEST])
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words: list[str] = []
    for run in re.findall(r"[^\W\d_]+", bare):
        is_one_word = run.lower() in _KNOWN
        words += [run] if is_one_word else re.sub(r"(?<=[a-z])(?=[A-Z])", " ", run).split()
    return [part for word in words for part in _joined_words(word.lower())]


def _joined_words(word: str) -> list[str]:
    """GROUNDELEV has no capital to split at."""
    for k in range(4, len(word) - 3):
        if word not in _KNOWN and word[:k] in _KNOWN and word[k:] in _KNOWN:
            return [word[:k], word[k:]]
    return [word]


def without_units(text: str) -> str:
    """For comparing a heading with what a user typed for it."""
    parts = re.findall(r"[^\W_]+", _BRACKETS.sub(" ", text[:_LONGEST]).casefold())
    return " ".join(part for part in parts if part not in _UNITS)


def is_unit(text: str) -> bool:
    words = set(words_of(text))
    return bool(words & set(_UNITS)) and words <= _FILLERS.union(_UNITS)


@dataclass(frozen=True)
class Heading:
    kind: Kind  # "other" is known to be neither coordinate, as a point's number is
    line: str | None  # the key of the line that it names, such as "ground"
    is_qualified: bool  # by words that are not understood, as in "Design elevation"
    starts_with_kind: bool
    ends_with_kind: bool
    unit: str | None
    is_on_a_map: bool

    @property
    def is_horizontal(self) -> bool:
        return self.kind in ("distance", "x")

    @property
    def is_vertical(self) -> bool:
        return self.kind in ("elevation", "y", "z")


def _kind_of(words: list[str], names_a_line: bool) -> Kind:
    found = set(words)
    letters: list[Kind] = [letter for letter in ("x", "y", "z") if letter in found]
    if words and letters == words[:1] and not found & (_DISTANCE | _ELEVATION):
        return letters[0]
    leads = bool(words) and (words[0] in _DISTANCE or words[0] in _ELEVATION)
    if _NO_COORDINATE.search(" ".join(words)) or (found & _MEASURES and not leads):
        return "other"
    # "Elevation at station" is an elevation, and "Station at ground level" a distance.
    for word in words:
        if word in _DISTANCE or word in _ELEVATION:
            return "distance" if word in _DISTANCE else "elevation"
    if len(letters) == 1:
        return letters[0]
    if found & _COUNTERS:
        return "other"
    return "elevation" if names_a_line else "unknown"


def heading_of(text: str) -> Heading:
    words = words_of(text)
    outside = [word for word in words_of(_BRACKETS.sub(" ", text[:_LONGEST])) if word not in _UNITS]
    unknown = set(outside) - _KNOWN
    subject = set(_DATUM.sub("", " ".join(words)).split())
    line = next((key for key, names in _LINES.items() if names & subject), None)
    # "Water content" is no level, but "Existing ground" is.
    names_a_line = line is not None and (not unknown or outside[-1] in _LINES[line])
    if unknown and {"base", "bottom"} & subject:
        line = "stratum"  # "Base of fill" may be any layer's, or none's
    axis_words = _DISTANCE.union(_ELEVATION, _LETTERS)
    kind = _kind_of(words, names_a_line)
    is_slant = kind == "distance" and _ALONG_THE_SLOPE.search(text[:_LONGEST])
    return Heading(
        "other" if text == "#" or is_slant else kind,
        line,
        bool(unknown) or (line is None and not _LINE_WORDS.isdisjoint(words)),
        starts_with_kind=bool(axis_words.intersection(outside[:1])),
        ends_with_kind=bool(axis_words.intersection(outside[-1:])),
        unit=next((_UNITS[word] for word in words if word in _UNITS), None),
        is_on_a_map=kind == "other" and not _ON_A_MAP.isdisjoint(words),
    )


def names_both_axes(cells: list[str]) -> bool:
    headings = [heading_of(cell) for cell in cells]
    return any(h.is_horizontal for h in headings) and any(h.is_vertical for h in headings)
