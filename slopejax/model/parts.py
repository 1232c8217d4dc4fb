"""The parts of a model. Names and meanings are those of the config's tables and keys."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from slopejax import limits
from slopejax.errors import InputError, random_points_fault, shown
from slopejax.model.nesting import Nesting, nesting_of
from slopejax.probability.distributions import Distribution, OfFloats
from slopejax.pytree import is_traced, node, static

WATER_UNIT_WEIGHT = {"SI": 9.81, "imperial": 62.4}
PROGRESSIVE = "progressive_failure"


class _Part(OfFloats):
    """Lists of points become arrays, and other lists tuples."""

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "static" not in field.metadata and _is_points(value):
                vars(self)[field.name] = _as_points(field.name, value)
            elif isinstance(value, list) or getattr(value, "ndim", 0) == 1:
                vars(self)[field.name] = tuple(value)
        super().__post_init__()


def _is_points(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2
    return isinstance(value, list | tuple) and any(
        isinstance(item, list | tuple) or np.ndim(item) == 1 for item in value[:1]
    )


def _is_polygon(value: Any) -> bool:
    """A faulty model can be built; the checks name its faults when it is used."""
    shape: Any = getattr(value, "shape", ())
    is_sized = shape[1:] == (2,) and 3 <= shape[0] <= limits.POINTS
    return is_sized and bool((abs(value) <= limits.MAGNITUDE).all())


def _as_points(name: str, value: Any) -> Any:
    parts = jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, Distribution))
    if any(isinstance(part, Distribution) for part in parts):
        raise InputError(random_points_fault(f"a coordinate of {name}", name))
    try:
        return jnp.array(value, float) if is_traced(value) else np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {shown(value)}: give a list of [x, y] numbers") from None


@node
class Geometry(_Part):
    """`ground` and `base`; or a simple slope, with its toe at (0, 0), rising to the right."""

    ground: Any = None
    base: Any = None
    height: Any = None
    angle: Any = None
    run: Any = None
    depth: Any = None
    toe_width: Any = None
    crest_width: Any = None


@node
class Soil(_Part):
    """A Mohr-Coulomb soil. A strength left out is zero; a residual one, equal to the peak."""

    unit_weight: Any
    cohesion: Any = None
    friction_angle: Any = None
    tan_phi: Any = None
    saturated_unit_weight: Any = None
    ru: Any = None
    cohesion_gradient: Any = None
    cohesion_datum: Any = None
    residual_cohesion: Any = None
    residual_friction_angle: Any = None
    residual_tan_phi: Any = None
    residual_factor: Any = None
    progressive_rule: str | None = None


@node
class Layer(_Part):
    """A soil's place: a `polygon`, or everything left above a `bottom` line."""

    soil: str
    bottom: Any = None
    polygon: Any = None


@node
class Water(_Part):
    table: Any = None
    unit_weight: Any = None


@node
class Load(_Part):
    """A vertical `pressure` between x = (x0, x1), or a line `force` at x."""

    x: Any
    pressure: Any = None
    force: Any = None


@node
class Seismic(_Part):
    """Pseudo-static coefficients: `kh` out of the slope, `kv` downward."""

    kh: Any = None
    kv: Any = None


@node
class TensionCrack(_Part):
    depth: Any
    water_depth: Any = None


@node
class Correlation(_Part):
    between: Any = static()
    rho: Any = None
    kind: str = "gaussian"


@node
class Chord(_Part):
    psi: Any
    l: Any  # noqa: E741
    h: Any


@node
class Surface(_Part):
    """One given surface: `circle` (xc, yc, r), `polyline`, or `chord` {psi, l, h}."""

    circle: Any = None
    polyline: Any = None
    chord: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.chord, dict):
            vars(self)["chord"] = Chord(**self.chord)
        super().__post_init__()


@node
class Search(_Part):
    """Where and how to look for the critical surface. Ranges left out cover the whole section."""

    shape: str = "circle"
    strategy: str = "auto"
    exit: Any = None
    entry: Any = None
    tangent: Any = None
    min_depth: Any = None
    points: Any = static(default=None)
    coarse_points: Any = static(default=None)
    window: int | None = static(default=None)
    lowest: Any = None


@node
class Model:
    """A section with everything in it. Any physical number may be a distribution."""

    geometry: Geometry
    soils: dict[str, Soil]
    layers: tuple[Layer, ...] = ()
    water: Water | None = None
    loads: tuple[Load, ...] = ()
    seismic: Seismic | None = None
    tension_crack: TensionCrack | None = None
    correlations: tuple[Correlation, ...] = ()
    search: Search = Search()
    units: str = "SI"
    # The KL terms of each field, kept for when the numbers that choose them are traced.
    _expansions: Any = static(default=None)
    _nesting: Nesting = static(default=())  # kept likewise
    # Set to resume a checkpoint begun with the first extents, least depth and slices.
    _first_defaults: bool = static(default=False)

    def __post_init__(self) -> None:
        from slopejax.model.expansions import remembered_expansions

        for name in ("layers", "loads", "correlations"):
            vars(self)[name] = tuple(getattr(self, name))
        vars(self)["_expansions"] = remembered_expansions(self)
        polygons = [
            p for layer in self.layers if (p := getattr(layer, "polygon", None)) is not None
        ]
        if not is_traced(polygons) and all(map(_is_polygon, polygons)):
            vars(self)["_nesting"] = nesting_of([np.asarray(p, float) for p in polygons])
