"""A config in the making: tables with comments, and values that share their normals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

from slopejax.io.stix.archive import Node

_FIFTH_PERCENTILE = -1.6448536269514722


class Noted(NamedTuple):
    """A value or a table, with a comment."""

    value: Any
    comment: str


class Random(NamedTuple):
    """A lognormal. Those that name the same `normal` move as one."""

    mean: float
    std: float
    normal: tuple[str, ...]


def lognormal(mean: float, std: float, normal: tuple[str, ...]) -> Random | float:
    return Random(mean, std, normal) if std else mean


@dataclass
class Draft:
    values: str  # Deterministic, Design or Probabilistic
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _groups: list[set[tuple[str, ...]]] = field(default_factory=list)

    def parameter(self, holder: Node, name: str, owner: Node, plain: float | None = None) -> Any:
        """Its value in this calculation. `owner` is the soil or the state that may be random."""
        spread = holder[f"{name}StochasticParameter"]
        if not (owner["IsProbabilistic"].flag and spread["IsProbabilistic"].flag):
            return holder[name].number if plain is None else plain
        mean, std = spread["Mean"].number, spread["StandardDeviation"].number
        about = f"mean {mean:g}, std {std:g}"
        if self.values == "Deterministic":
            plain = holder[name].number if plain is None else plain
            return Noted(plain, f"a probabilistic calculation has {about}")
        if std < 0 or (std and mean <= 0):
            raise spread.fault("a lognormal, with its mean above 0")
        if self.values == "Probabilistic" or not std:
            return lognormal(mean, std, (owner["Id"].text, holder.place.rpartition(".")[2], name))
        sigma = math.sqrt(math.log1p((std / mean) ** 2))
        low = mean * math.exp(_FIFTH_PERCENTILE * sigma - sigma**2 / 2)
        return Noted(low, f"the 5% quantile of a lognormal with {about}")

    def join(self, *values: Any) -> None:
        """Those of them that are random share one normal."""
        normals = {own.normal for own in values if isinstance(own, Random)}
        joined = [group for group in self._groups if group & normals]
        self._groups = [group for group in self._groups if group not in joined]
        self._groups.append(normals.union(*joined))

    def has_random_values(self, tables: dict[str, Any]) -> bool:
        return any(_random_values(tables, ""))

    def correlations(self, tables: dict[str, Any]) -> list[dict[str, Any]]:
        def is_shared(first: Random, second: Random) -> bool:
            pair = {first.normal, second.normal}
            return len(pair) == 1 or any(pair <= group for group in self._groups)

        pairs = combinations(_random_values(tables, ""), 2)
        return [{"between": [a[0], b[0]], "rho": 1} for a, b in pairs if is_shared(a[1], b[1])]


def bare(value: Any) -> Any:
    return value.value if isinstance(value, Noted) else value


def _random_values(value: Any, path: str) -> Iterator[tuple[str, Random]]:
    if isinstance(value := bare(value), Random):
        yield path[:-1], value
    elif isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _random_values(part, f"{path}{key}.")
