"""Print docs/keys.md from the declarations of the keys."""

from collections.abc import Sequence
from dataclasses import MISSING
from typing import get_origin

from slopejax.io.schema import TOP_KEYS
from slopejax.keys import Key, keys_of
from slopejax.model.parts import Chord, ShiftedLine
from slopejax.model.site_data import Sounding
from slopejax.model.soils import Anisotropy, UndrainedEnvelope
from slopejax.model.water import Head
from slopejax.probability.distributions import Field, Trend
from slopejax.probability.spatial import Grid

HEAD = """# Every key

Python's classes take the same keys as arguments. Units are SI, or imperial where `units` says so.
A number that affects something may be a [distribution](config.md#distributions-and-fields), unless
it is in a list of points. That page gives the keys of each distribution.
`make docs` prints this page.
"""


def allowed(key: Key) -> str:
    choices = [f'`"{name}"`' + " (default)" * (name == key.default) for name in key.choices]
    if key.range is None:
        return ", ".join(choices)
    low, high, _ = key.range
    return ", ".join([f"{low:,} to {high:,}" if isinstance(low, int) else str(key.range), *choices])


def row(name: str, key: Key) -> str:
    name = f"`{name}`" + " (required)" * (key.is_needed or key.default is MISSING)
    about = key.description + (f" Or give `{key.instead_of}`." if key.instead_of else "")
    return f"| {name} | {about} | {allowed(key)} | {key.affects.value if key.affects else ''} |"


def table(heading: str, about: str, keys: dict[str, Key]) -> str:
    rows = "\n".join(row(name, key) for name, key in keys.items())
    columns = "| Key | Meaning | Allowed | Affects |\n|---|---|---|---|"
    return f"\n## {heading}\n\n{about}\n\n{columns}\n{rows}\n"


def page() -> str:
    forms = {dict: "`[{}.NAME]`", Sequence: "`[[{}]]`"}
    classes = {
        forms.get(get_origin(key.type), "`[{}]`").format(name): key.table
        for name, key in TOP_KEYS.items()
        if key.table
    }
    classes |= {"`[[water.heads]]`": Head, "A soil's `anisotropy`": Anisotropy}
    classes |= {"A soil's `undrained_envelope`": UndrainedEnvelope}
    classes |= {"A surface's `chord`": Chord, "A distribution's `field`": Field}
    classes |= {"A distribution's `trend`": Trend, "A grid": Grid, "A shifted line": ShiftedLine}
    classes |= {"An observation's `cpt`, written out": Sounding}
    plain = {name: key for name, key in TOP_KEYS.items() if not key.table}
    tables = [table(name, c.__doc__.partition("\n")[0], keys_of(c)) for name, c in classes.items()]
    return HEAD + table("Top level", "Before any table.", plain) + "".join(tables)


if __name__ == "__main__":
    print(page(), end="")
