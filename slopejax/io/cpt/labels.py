"""What the headings and the preamble of a sounding's CSV file say. A label counts only whole."""

import re
from itertools import product

from slopejax.errors import InputError, Remarks, shown
from slopejax.io.cpt.record import LENGTHS, PRESSURES, unit_in, words_in

_RESISTANCE = "(cone )?(cone|tip) (resistance|stress|pressure)"
_PORE_PRESSURE = "(dynamic )?pore ?(water )?pressure"
# Of a label's words without its unit. The first that any column has is meant.
_HEADINGS = {
    "depth": (
        "corrected depth|depth corrected|gecorrigeerde diepte",
        "(test |penetration )?depth( z| bgl| below (ground|surface)( level)?)?|diepte|tiefe",
        "penetration( length)?|sondeerlengte|z|d|h",
    ),
    "qc": (f"qc|(qc )?(measured )?{_RESISTANCE}( qc)?|(cone|tip) qc|conusweerstand",),
    "qt": (f"qt|(qt )?(corrected|total) {_RESISTANCE}( qt)?|{_RESISTANCE} qt",),
    "u2": (f"({_PORE_PRESSURE} )?u2|u2 {_PORE_PRESSURE}", f"u|{_PORE_PRESSURE}( u)?"),
}
_PREAMBLE = {
    "level": "(ground|surface|ground surface) (level|elevation)|elevation",
    "area_ratio": "((cone|net|tip) )*area ratio( cone| tip| a)?",
    "predrilled": "pre ?(drill|excavat|bor)(e|ed|ing|ion)?( depth)?",
}
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_NUMBER = re.compile(r"(?<![\w.,])[-+]?\d+(?:[.,]\d+)?(?![\d.,])")
_DATUMS = re.compile(r"\b(nap|aod|msl|asl|ahd|nhn|elevation|level)\b", re.IGNORECASE)


def _words(label: str) -> str:
    text = re.sub(r"\b([qu])[_ ]([ct2])(?![a-z])", r"\1\2", _BRACKETS.sub(" ", label[:200].lower()))
    return " ".join(word for word in words_in(text) if word not in (*LENGTHS, *PRESSURES, "in"))


def columns_of(heading: list[str]) -> dict[str, int]:
    """A column in "(-)" has been normalised, and a depth from a datum is an elevation."""
    found: dict[str, int] = {}
    for quantity, patterns in _HEADINGS.items():
        for pattern, (k, cell) in product(patterns, enumerate(heading)):
            brackets = " ".join(_BRACKETS.findall(cell[:200])).strip()
            is_other = brackets == "-" or (_DATUMS.search(brackets) and "below" not in brackets)
            if re.fullmatch(pattern, _words(cell)) and not is_other:
                found.setdefault(quantity, k)
    return found


def size_of(name: str, title: str, units: dict[str, float], remarks: Remarks) -> float:
    """Of a column's unit. One that names none is taken to be in the first of `units`."""
    if (size := unit_in(title, units)) is not None:
        return size
    if _BRACKETS.search(title):
        raise InputError(
            f"{name}: {shown(title)} is in no known unit; use one of: {', '.join(units)}"
        )
    usual = "m" if units is LENGTHS else "MPa"
    remarks.warnings.append(f"{name}: {shown(title)} names no unit, and is taken as {usual}")
    return 1.0


def preamble_of(
    name: str, rows: list[list[str]], depth_unit: float, remarks: Remarks
) -> dict[str, float]:
    """Lengths that name no unit are in that of the depths."""
    found: dict[str, float] = {}
    for cells in rows:
        label, _, rest = (
            ":".join(cell for cell in cells if cell)[:400].replace("=", ":").partition(":")
        )
        for quantity in (k for k, own in _PREAMBLE.items() if re.fullmatch(own, _words(label))):
            if not (number := _NUMBER.search(rest)):
                remarks.warnings.append(f"{name}: {shown(label)} has no number, and is left out")
                continue
            size = 1.0 if quantity == "area_ratio" else unit_in(f"{label} {rest}", LENGTHS)
            value = (size or depth_unit) * float(number[0].replace(",", "."))
            if found.setdefault(quantity, value) != value:
                raise InputError(f"{name}: {shown(label)} gives that a second time; keep one")
    return found
