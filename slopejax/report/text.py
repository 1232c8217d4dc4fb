"""Numbers and users' text, made ready to show."""

import unicodedata
from typing import Any

_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
UNITS = {"SI": "m", "imperial": "ft"}


def printable(text: object) -> str:
    """With control characters spelt out, so that they cannot drive a terminal or forge a line."""

    def is_control(c: str) -> bool:
        return unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _REORDERING

    return "".join(repr(c)[1:-1] if is_control(c) else c for c in str(text))


def in_units(both: str, units: str) -> str:
    """One of "kPa or psf", say."""
    return both.split(" or ")[0 if units == "SI" else -1]


def number(value: Any, digits: int = 4) -> str:
    if value is None:
        return "none"
    if isinstance(value, list):
        return f"[{', '.join(number(item, digits) for item in value)}]"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(value)


def fixed(value: float | None) -> str:
    return "none" if value is None else f"{value:.3f}"


def point(values: list[float]) -> str:
    return f"({', '.join(f'{round(value, 2) + 0:.2f}' for value in values)})"


def aligned(rows: list[Any], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
