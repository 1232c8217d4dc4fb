"""What the public calls return."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.analysis.study import Study
from slopejax.equilibrium.slips import Arc, Slip, crack
from slopejax.model.parts import Surface
from slopejax.model.section import Section
from slopejax.numerics import Number
from slopejax.pytree import is_traced, node

_ARC_POINTS = 41


@node
class SlipSurface:
    """A solved surface, from its exit to its entry or the tip of its tension crack."""

    circle: Any  # (xc, yc, r), or None
    polyline: Array
    exit: Array
    entry: Array


def as_given(surface: Any) -> Any:
    """A result's surface, or the keys of a `[surface]` table, as input."""
    keys = vars(surface) if isinstance(surface, SlipSurface) else surface
    if not isinstance(keys, dict) or not set(keys) <= {
        "circle",
        "polyline",
        "chord",
        "exit",
        "entry",
    }:
        return surface
    if "exit" not in keys:
        return Surface(**{key: value for key, value in keys.items() if key != "entry"})
    if keys["circle"] is not None:
        return Surface(circle=keys["circle"])
    return Surface(
        polyline=keys["polyline"] if is_traced(keys) else distinct_points(keys["polyline"])
    )


def distinct_points(points: Number) -> np.ndarray:
    """Without the corners that have collapsed onto an end."""
    points = np.asarray(points, float)
    return points[np.append(True, np.diff(points[:, 0]) != 0)]


def outline_of(section: Section, slip: Slip) -> SlipSurface:
    slip, _ = crack(slip, section)
    if isinstance(slip, Arc):
        points = jnp.stack(slip.at(np.linspace(-1, 1, _ARC_POINTS)), axis=1)
        return SlipSurface(slip.circle, points, slip.exit, slip.entry)
    return SlipSurface(None, slip.points, slip.exit, slip.entry)


def in_place(surface: SlipSurface, origin: Number) -> SlipSurface:
    """In the model's own coordinates: float64 unless traced, so surveyed ones stay exact."""
    xp: Any = jnp if is_traced((surface, origin)) else np
    shift = xp.concatenate([origin, xp.zeros(1)])

    def moved(part: Number) -> Number:
        part = xp.asarray(part)
        return part + shift[: part.shape[-1]][(None,) * (part.ndim - 1)]

    return jax.tree.map(moved, surface)


def unless_failed(code: Array, tree: Any) -> Any:
    """NaN, in values and in gradients, wherever there is no trustworthy answer."""
    valid = jnp.where(code == status.OK, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * valid, tree)


class Outcome:
    """The status of a pure call. Where it is not "ok", the numbers are NaN."""

    code: Array

    @property
    def ok(self) -> Array:
        """Usable under `jit` and `vmap`, where `status` is not."""
        return self.code == status.OK

    @property
    def status(self) -> Any:
        """ "ok", or the reason; for a batch, a list of them."""
        reasons = np.vectorize(status.REASONS.get, otypes=[object])(np.asarray(self.code))
        return reasons.tolist()


class Record(dict):
    """A table of a result, read by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"no {name!r} here; there are: {', '.join(self)}")
        return self[name]


class Result:
    """The result of a study. Its attributes have the names of the JSON's keys.

    `study` is what was run, and `arrays` is what `samples.npz` holds.
    """

    def __init__(self, data: dict[str, Any], study: Study, arrays: dict[str, np.ndarray]) -> None:
        self._data, self.study, self.arrays = plain(data), study, arrays

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return copy.deepcopy(self._data)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._data:
            value = self._data[name]
            return Record(value) if isinstance(value, dict) else value
        hint = f"it has: {', '.join(self._data)}"
        if name in ("beta", "pf"):
            hint = 'set analysis.type to "form" or "monte_carlo", say, to get one'
        raise AttributeError(f"a {self._data['type']!r} result has no {name!r}; {hint}")

    def __dir__(self) -> list[str]:
        return [*self._data, "arrays", "study", "to_dict"]

    def __repr__(self) -> str:
        keys = ("type", "status", "factor_of_safety", "beta", "pf")
        return f"Result({', '.join(f'{k}={self._data[k]!r}' for k in keys if k in self._data)})"


def plain(value: Any) -> Any:
    """Strict JSON data: None stands for what is not finite."""
    if isinstance(value, SlipSurface):
        if not np.isfinite(value.polyline).all():
            return None
        return plain(vars(value) | {"polyline": distinct_points(value.polyline)})
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
