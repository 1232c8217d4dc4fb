"""The config's tables and keys, as pydantic models: for reading it, and for its JSON Schema.

They are made from the declarations of the keys, and check only names and types. Ranges, and what
goes with what, are checked on the model itself, so that they hold for models built in Python too.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Literal, get_origin

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Strict, Tag, create_model

from slopejax.keys import Key, Real, keys_of
from slopejax.model import parts, site_data
from slopejax.model.model import Model
from slopejax.model.paths import RANDOM_KEYS
from slopejax.probability.distributions import PROGRESSIVE, Lengths, Mean, Numbers, Rows
from slopejax.probability.kinds import KINDS
from slopejax.probability.spatial import Grid
from slopejax.study.study import Study

Number = Annotated[float, Strict(), Field(allow_inf_nan=False)]
Count = Annotated[int, Strict()]
# Tables other than distributions, by the keys that mark them. The first to match is meant.
_MARKS = {
    "<grid_file>": ("grid",),
    "<grid>": ("values",),
    "<shifted>": ("points", "shift", "weights"),
    "<file>": ("file", "x", "y"),
    "<sounding>": ("depth", "qt"),
}
TAGS = (*_MARKS, "<table>", "<list>", "<text>", "<number>")


def tag_of(value: Any) -> str:
    """The form of a value."""
    if isinstance(value, dict) and "distribution" not in value:
        return next((tag for tag, keys in _MARKS.items() if value.keys() & keys), "<table>")
    kinds: dict[type, str] = {dict: "<table>", list: "<list>", str: "<text>"}
    return kinds.get(type(value), "<number>")


def either(expected: str, **forms: Any) -> Any:
    """A union told apart by TOML type, so that a fault is reported for one form only."""
    union: Any = None
    for name, form in forms.items():
        tagged = Annotated[form, Tag(f"<{name}>")]  # type: ignore[valid-type]
        union = tagged if union is None else union | tagged
    return Annotated[
        union, Discriminator(tag_of, custom_error_type="form", custom_error_message=expected)
    ]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


Column: Any = either("a heading in quotes, or a column number from 1", number=Count, text=str)


_COLUMN = "A heading, or a column number from 1"


class PointsFile(Table):
    """A file, and how to read it. The reader says which of the keys a use takes."""

    file: str
    x: Column | None = Field(None, description=_COLUMN)
    y: Column | None = Field(None, description=_COLUMN)
    value: Column | None = Field(None, description=f"Of a grid or measured points. {_COLUMN}")
    unit: str | None = Field(None, description='Of columns that state none, as in "ft" or "m, Pa"')
    scale: Number | None = Field(None, description="Multiplies a record, or the values of a grid")
    time_step: Number | None = Field(None, description="Of a record with no times, in seconds")


class SoundingFile(Table):
    """A sounding's file, and how to read it."""

    file: str
    depth: Column | None = Field(None, description=_COLUMN)
    qc: Column | None = Field(None, description=_COLUMN)
    qt: Column | None = Field(None, description=_COLUMN)
    u2: Column | None = Field(None, description=_COLUMN)
    unit: str | None = Field(None, description='Of columns that state none, as in "ft, tsf"')
    area_ratio: Number | None = Field(None, description="Of the cone, in place of the file's")


_A_FILE = {"text": str, "file": PointsFile}
_GRID_FILE: Any = either("the name of a CSV file, or { file, x, y, value }", **_A_FILE)


class GridFile(Table):
    """A soil value on a rectangular mesh."""

    grid: _GRID_FILE = Field(description="A CSV file, with rows of x, y and value")


def _list_of(item: Any, count: int = 2) -> Any:
    return Annotated[list[item], Field(min_length=count, max_length=count)]


def _annotation(key: Key) -> Any:
    if key.type in (str, str | None) and key.choices:
        return Literal[tuple(key.choices)]
    if key.table is None or key.type | None in _FORMS:
        assert key.type | None in _FORMS, f"{key.type} needs a form here and in checks/forms.py"
        return _FORMS[key.type | None]
    table = _table_of(key.table)
    containers: Any = {dict: dict[str, table], Sequence: list[table]}  # type: ignore[valid-type]
    return containers.get(get_origin(key.type), table)


def _table(name: str, about: str, keys: dict[str, Key]) -> Any:
    fields: Any = {}
    for own, key in keys.items():
        annotation = _annotation(key) if key.is_needed else _annotation(key) | None
        fields[own] = annotation, Field(... if key.is_needed else None, description=key.description)
    return create_model(name, __base__=Table, __doc__=about, **fields)


@cache
def _table_of(kind: type) -> Any:
    return _table(kind.__name__, (kind.__doc__ or "").partition("\n")[0], keys_of(kind))


Pair: Any = _list_of(Number)
_POINTS = {"list": list[Pair]} | _A_FILE
_FILE = "the name of a CSV file, or { file, x, y }"
# How each declared type is written in TOML.
_FORMS: dict[Any, Any] = {
    str | None: str,
    int | None: Count,
    bool | None: Annotated[bool, Strict()],
    float | None: Number,
    Real | None: Number,
    parts.Pair | None: Pair,
    parts.Circle | None: _list_of(Number, 3),
    parts.Counts | None: _list_of(Count, 3),
    parts.Paths | None: _list_of(str),
    Mapping[str, parts.Pair] | None: dict[str, Pair],
    Mapping[str, float] | None: dict[str, Number],
    Numbers | None: list[Number],
    Rows | None: list[list[Number]],
    parts.Points | None: either(f"a list of [x, y] points, {_FILE}", **_POINTS),
    Mean | None: either("a number", number=Number, text=Literal[PROGRESSIVE]),
    Lengths | None: either("one length, or [horizontal, vertical]", number=Number, list=Pair),
}
# One table for every kind. The loader says which of the keys a kind takes.
_KIND = {"distribution": Key(choices=KINDS, is_needed=True, type=str, description="Its kind.")}
_PARAMETERS = {name: key._replace(is_needed=False) for name, key in RANDOM_KEYS.items()}
_PARAMETERS["quantiles"] = _PARAMETERS["quantiles"]._replace(type=parts.Points)
Distribution = _table("Distribution", "A random value.", _KIND | _PARAMETERS)
_VALUE = {"number": Number, "table": Distribution}
_ONE = either("a number without quotes, or a distribution", **_VALUE)
_SEVERAL: Any = list[_ONE]  # type: ignore[valid-type]
_OF_A_SOIL = _VALUE | {"grid_file": GridFile, "grid": _table_of(Grid)}
_FORMS |= {
    parts.SoilValue | None: either(
        "a number without quotes, a distribution or a grid", **_OF_A_SOIL
    ),
    parts.Value | None: _ONE,
    parts.Line | None: either(f"an elevation, a list of points, {_FILE}", **_VALUE, **_POINTS),
    parts.OneOrTwo | None: either(
        "a number without quotes, a distribution, or a pair", **_VALUE, list=_list_of(_ONE)
    ),
    parts.Several | None: either(
        "a number without quotes, a distribution, or a list of them", **_VALUE, list=_SEVERAL
    ),
    parts.Direction | None: either(
        '"vertical", "normal" or an angle', **_VALUE, text=Literal["vertical", "normal"]
    ),
    parts.Factor | None: either(
        "a number, a distribution or a grid", **_OF_A_SOIL, text=Literal[PROGRESSIVE]
    ),
}
_FORMS[parts.MovingLine | None] = either(
    f"an elevation, a list of points, {{ points, shift }}, {_FILE}",
    **_VALUE,
    **_POINTS,
    shifted=_table_of(parts.ShiftedLine),
)
_TRIPLES: Any = list[_list_of(Number, 3)]  # type: ignore[misc]
_FORMS[parts.PlacedValues | None] = either(
    "a list of [x, y, value], a CSV file, or { file, x, y, value }", list=_TRIPLES, **_A_FILE
)
_FORMS[site_data.Cpt | None] = either(
    "the name of a GEF, BRO XML or CSV file",
    text=str,
    file=SoundingFile,
    sounding=_table_of(site_data.Sounding),
)
_ITEM: Any = either("a number, a distribution or a point", **_VALUE, list=Pair)
_SETTING: Any = either(
    "a value that this path can have",
    **_OF_A_SOIL,
    **(_POINTS | {"list": list[_ITEM]}),
    shifted=_table_of(parts.ShiftedLine),
)
SETTINGS = _FORMS[site_data.Changes | None] = dict[str, _SETTING]
TAGGED = {
    "<sounding>": _table_of(site_data.Sounding),
    "<table>": Distribution,
    "<file>": PointsFile,
    "<grid_file>": GridFile,
    "<grid>": _table_of(Grid),
    "<shifted>": _table_of(parts.ShiftedLine),
}

TOP_KEYS = {"format": Key(type=int, description="Of the file: 1.")} | keys_of(Model)
TOP_KEYS |= {name: key for name, key in keys_of(Study).items() if key.table is not Model}
Config = _table("Config", "A slopejax study.", TOP_KEYS)

_KEYS = [item for top in TOP_KEYS.values() for item in keys_of(top.table).items()]
_KEYS += [item for _, own in _KEYS for item in keys_of(own.table).items()]
_LINES = parts.Points | None, parts.Line | None, parts.MovingLine | None
POINT_KEYS = {name for name, key in _KEYS if key.type in _LINES}
_KEYS += [*RANDOM_KEYS.items(), *keys_of(RANDOM_KEYS["field"].table).items()]
ALTERNATIVES = {name: key.instead_of for name, key in _KEYS if key.instead_of}


def json_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | Config.model_json_schema()
