"""The config's tables and keys, as pydantic models: for reading it, and for its JSON Schema.

Only names and types are here. Ranges, and what goes with what, are checked on the model itself, so
that they hold for models built in Python too.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Strict, Tag

Number = Annotated[float, Strict(), Field(allow_inf_nan=False)]
Count = Annotated[int, Strict()]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Counts = Annotated[list[Count], Field(min_length=3, max_length=3)]

POINT_KEYS = ("ground", "base", "bottom", "polygon", "table", "polyline")
TAGS = ("<table>", "<file>", "<list>", "<text>", "<number>")


def key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


def is_points_file(value: Any) -> bool:
    """Whether a value is `{ file, x, y }`, and not a distribution, which is a table too."""
    is_table = isinstance(value, dict) and "distribution" not in value
    return is_table and not value.keys().isdisjoint(PointsFile.model_fields)


def _kind(value: Any) -> str:
    if is_points_file(value):
        return "<file>"
    kinds: dict[type, str] = {dict: "<table>", list: "<list>", str: "<text>"}
    return kinds.get(type(value), "<number>")


def either(expected: str, **forms: Any) -> Any:
    """A union told apart by TOML type, so that a fault is reported for one form only."""
    union: Any = None
    for name, form in forms.items():
        tagged = Annotated[form, Tag(f"<{name}>")]  # type: ignore[valid-type]
        union = tagged if union is None else union | tagged
    return Annotated[
        union, Discriminator(_kind, custom_error_type="form", custom_error_message=expected)
    ]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


Lengths: Any = either("one length, or [horizontal, vertical]", number=Number, list=Pair)
Column: Any = either("a heading in quotes, or a column number from 1", number=Count, text=str)


class PointsFile(Table):
    """Points from two columns of a CSV file."""

    file: str
    x: Column | None = key("A heading, or a column number from 1")
    y: Column | None = key("A heading, or a column number from 1")


class RandomField(Table):
    """Spatial variability."""

    kernel: Literal["squared_exponential", "exponential"]
    autocorrelation_distance: Lengths | None = key("One length, or [horizontal, vertical]")
    scale_of_fluctuation: Lengths | None = key("One length, or [horizontal, vertical]")
    energy: Number | None = key("Share of the variance that the KL terms keep")
    terms: Count | None = key("Number of KL terms")


Mean: Any = either("a number", number=Number, text=Literal["progressive_failure"])


class Distribution(Table):
    """A random value."""

    distribution: Literal["normal", "lognormal", "gamma", "gumbel", "beta", "uniform", "triangular"]
    mean: Mean | None = None
    cov: Number | None = key("Standard deviation over mean: 30% is 0.3")
    std: Number | None = None
    low: Number | None = key("Lower bound; truncates an unbounded distribution")
    high: Number | None = key("Upper bound; truncates an unbounded distribution")
    mode: Number | None = key("Peak of a triangular distribution")
    field: RandomField | None = None


_VALUE = {"number": Number, "table": Distribution}
_POINTS = {"list": list[Pair], "text": str, "file": PointsFile}
Value: Any = either("a number without quotes, or a distribution", **_VALUE)
Points: Any = either(
    "a list of [x, y] points, the name of a CSV file, or { file, x, y }", **_POINTS
)
Line: Any = either(
    "an elevation, a list of points, the name of a CSV file, or { file, x, y }", **_VALUE, **_POINTS
)
OneOrTwo: Any = either(
    "a number without quotes, a distribution, or a pair",
    **_VALUE,
    list=Annotated[list[Value], Field(min_length=2, max_length=2)],
)
Factor: Any = either("a number or a distribution", **_VALUE, text=Literal["progressive_failure"])


class Geometry(Table):
    """`ground` and `base`, or a simple slope with its toe at (0, 0)."""

    ground: Points | None = None
    base: Line | None = key("The rigid base")
    height: Value | None = None
    angle: Value | None = key("Degrees")
    run: Value | None = key("Horizontal per vertical")
    depth: Value | None = key("Of the base, below the toe")
    toe_width: Value | None = None
    crest_width: Value | None = None


class Soil(Table):
    unit_weight: Value
    saturated_unit_weight: Value | None = key("Below the water table")
    cohesion: Value | None = None
    friction_angle: Value | None = key("Degrees")
    tan_phi: Value | None = None
    ru: Value | None = key("Pore pressure over the weight of soil above; replaces the water table")
    cohesion_gradient: Value | None = key("Gain per unit depth below cohesion_datum")
    cohesion_datum: Value | None = None
    residual_cohesion: Value | None = None
    residual_friction_angle: Value | None = None
    residual_tan_phi: Value | None = None
    residual_factor: Factor | None = key("0 is peak strength and 1 residual")
    progressive_rule: Literal["peak", "residual"] | None = key("What a failed slice still carries")


class Layer(Table):
    soil: str
    bottom: Line | None = key("List layers from the top down; the last may leave this out")
    polygon: Points | None = None


class Water(Table):
    table: Line | None = key("Above the ground it is ponded water")
    unit_weight: Value | None = None


class Load(Table):
    """Vertical: x = [x0, x1] with pressure, or one x with force."""

    x: OneOrTwo
    pressure: OneOrTwo | None = None
    force: Value | None = None


class Seismic(Table):
    kh: Value | None = key("Out of the slope")
    kv: Value | None = key("Downward")


class TensionCrack(Table):
    depth: Value
    water_depth: Value | None = key("Above the tip")


class Correlation(Table):
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    rho: Number
    kind: Literal["gaussian", "pearson"] | None = None


class Chord(Table):
    psi: Number
    l: Number  # noqa: E741
    h: Number


class Surface(Table):
    """One given surface, with no search."""

    circle: Annotated[list[Number], Field(min_length=3, max_length=3)] | None = key("[xc, yc, r]")
    polyline: Points | None = None
    chord: Chord | None = None


class Search(Table):
    shape: Literal["circle", "polyline"] | None = None
    strategy: Literal["auto", "entry_exit", "improved_entry_exit"] | None = None
    exit: Pair | None = key("x range of the lower end")
    entry: Pair | None = key("x range of the upper end")
    tangent: Pair | None = key("Range of elevation for the lowest point of the whole circle")
    lowest: Pair | None = key("Range of elevation for the lowest point of the slide itself")
    points: Counts | None = key("Exit, entry, tangent")
    coarse_points: Counts | None = None
    window: Count | None = None
    min_depth: Number | None = None


class Analysis(Table):
    type: (
        Literal[
            "factor_of_safety", "fosm", "form", "sorm", "monte_carlo", "line_sampling",
            "subset_simulation", "design",
        ]
        | None
    ) = None  # fmt: skip
    method: (
        Literal[
            "bishop", "ordinary", "janbu", "janbu_corrected", "spencer", "morgenstern_price",
            "spoke",
        ]
        | None
    ) = None  # fmt: skip
    interslice: Literal["half_sine", "constant"] | None = None
    slices: Count | None = None
    samples: Count | None = None
    seed: Count | None = None
    sampling: Literal["random", "latin_hypercube", "sobol"] | None = None
    target_cov: Number | None = key("Stop at this precision of Pf")
    surface: Literal["search", "mean_critical"] | None = None
    batch_size: Count | None = key("Samples solved at once, over all devices")


class Design(Table):
    vary: dict[str, Pair] = Field(description="Path to [low, high]")
    target_beta: Number
    maximise: str | None = None
    minimise: str | None = None


class Config(Table):
    """A slopejax study."""

    format: Count | None = None
    title: str | None = None
    units: Literal["SI", "imperial"] | None = None
    geometry: Geometry
    soils: dict[str, Soil]
    layers: list[Layer] | None = None
    water: Water | None = None
    loads: list[Load] | None = None
    seismic: Seismic | None = None
    tension_crack: TensionCrack | None = None
    correlations: list[Correlation] | None = None
    surface: Surface | None = None
    search: Search | None = None
    analysis: Analysis | None = None
    design: Design | None = None


def json_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | Config.model_json_schema()
