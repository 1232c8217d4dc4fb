"""A file's states and earlier stages, as a config's `pop`, `pop_lines` and `stages`."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from slopejax.errors import shown
from slopejax.io.stix import section, shapes
from slopejax.io.stix.archive import Archive, Node
from slopejax.io.stix.draft import Draft, Noted, Random, bare
from slopejax.io.stix.soils import models_of
from slopejax.io.stix.stage import Layer, Stage

Table = dict[str, Any]
_LEAST_PIECE = 0.01  # m2


class Source(NamedTuple):
    """The last state that was given at a place."""

    stage: int = 0
    point: str | None = None  # a state point's place in the file; else lines, if there are any


def _pop(draft: Draft, stage: Stage, owner: Node, stress: Node, place: tuple[float, float]) -> Any:
    kind, x, y = stress["StateType"].text, *np.array(place)[:, None]
    if kind not in ("Pop", "Ocr", "YieldStress"):
        raise stress["StateType"].fault("Pop, Ocr or YieldStress")
    given, there = stress[kind].number, float(stage.effective_stress(x, y)[0])
    plain = {"Pop": given, "Ocr": (given - 1) * there, "YieldStress": given - there}[kind]
    value = draft.parameter(stress, "Pop", owner, plain=max(plain, 0.0))
    if isinstance(value, float) and kind != "Pop" and value == max(plain, 0.0):
        at = f"({x[0]:g}, {y[0]:g}), where the effective stress is {there:.2f}"
        return Noted(value, f"from {kind} = {given:g} at {at}")
    return value


def _pop_line(draft: Draft, stage: Stage, line: Node) -> Noted:
    if not line["Points"].items:
        raise line["Points"].fault("one point or more")
    along = shapes.rightward(line["Points"].points)
    values = sorted(line["Values"].items, key=lambda own: own["X"].number)
    x, sides = [own["X"].number for own in values], {"above": list[Any](), "below": []}
    for own, place in zip(values, zip(x, shapes.height_of(along, x), strict=True), strict=True):
        pair = [_pop(draft, stage, own, own[name], place) for name in ("Above", "Below")]
        draft.join(*pair * own["IsAboveAndBelowCorrelated"].flag)
        for found, value in zip(sides.values(), pair, strict=True):
            found.append(value)
    table: Table = {"along": section.as_line(shapes.spanning(along, stage.span))}
    if len(values) == 1:
        table |= {name: found[0] for name, found in sides.items()}
    else:
        table |= {"x": x} | {name: list(map(bare, found)) for name, found in sides.items()}
    return Noted(table, ", ".join(filter(None, (own["Label"].text for own in values))))


def _between(lines: list[Noted], x: float, y: float) -> float:
    """The pop that the tables of some lines give at a place."""
    anchors = []
    for line in map(bare, lines):
        level = line["along"]
        level = shapes.height_of(np.array(level), x) if isinstance(level, list) else level
        sides = (np.atleast_1d(bare(line[name])) for name in ("below", "above"))
        anchors += [(level, np.interp(x, line.get("x", [x]), side)) for side in sides]
    return float(np.interp(y, *np.transpose(sorted(anchors, key=lambda anchor: anchor[0]))))


class History:
    """Of some stages, the last of which is today."""

    def __init__(self, draft: Draft, archive: Archive, stages: list[Stage]) -> None:
        self.draft, self.archive, self.stages, self.today = draft, archive, stages, stages[-1]
        states = [archive.linked(stage.document["StateId"]) for stage in stages]
        self.lines = [[k for k in own["StateLines"].items if k["Values"].items] for own in states]
        self.points = [own["StatePoints"].items for own in states]
        cells = shapes.cells_of(np.concatenate([own.segments for own in stages]), self.today.span)
        self.x, self.y = np.transpose([cell.middle for cell in cells])
        self.cells, self.numbers = cells, self.today.layer_at(self.x, self.y)
        self.numbers[self.y > shapes.height_of(self.today.ground, self.x)] = -1
        self.sources = self._sources(self.x, self.y)
        self.top = np.ceil(max(stage.ground[:, 1].max() for stage in stages)) + 1.0

    def _layer_of(self, stage: Stage, point: Node) -> int:
        names = [layer.name for layer in stage.layers]
        if point["LayerId"].text in names:
            return names.index(point["LayerId"].text)
        return int(stage.layer_at(*np.array(point["Point"].point)[:, None])[0])

    def _sources(self, x: np.ndarray, y: np.ndarray) -> list[Source]:
        found = [Source()] * len(x)
        for k, stage in enumerate(self.stages):
            by_layer: dict[int, Source] = {}
            for point in self.points[k]:
                if (number := self._layer_of(stage, point)) < 0 or number in by_layer:
                    self.draft.warnings.append(
                        f"stage {stage.label}: state point {shown(point['Label'].text)} is left "
                        "out, since it is in no layer or its layer has another"
                    )
                else:
                    by_layer[number] = Source(k, point.place)
            found = [
                by_layer.get(number, Source(k) if self.lines[k] else before)
                for number, before in zip(stage.layer_at(x, y), found, strict=True)
            ]
        return found

    def _areas_in(self, number: int) -> Counter[Source]:
        areas: Any = Counter()
        for k in np.flatnonzero(self.numbers == number):
            cell = self.cells[k]
            areas[self.sources[k]] += np.ptp(cell.x) * (cell.top - cell.bottom).mean()
        return areas

    def models_in(self, layer: Layer) -> list[str]:
        return models_of(layer.soil, is_wet=self.today.table is not None)

    def layers(self) -> list[tuple[Layer, Source | None]]:
        """Today's, each clay with its source; then pieces of those that have more than one."""
        whole, pieces = list[tuple[Layer, Source | None]](), list[tuple[Layer, Source | None]]()
        for number, layer in enumerate(self.today.layers):
            ranked = self._areas_in(number).most_common() if "Su" in self.models_in(layer) else []
            whole.append((layer, ranked[0][0] if ranked else None))
            for source in (own for own, area in ranked[1:] if area > _LEAST_PIECE):
                each = zip(self.cells, self.numbers, self.sources, strict=True)
                cells = [cell for cell, *its in each if its == [number, source]]
                pieces += [(layer._replace(polygon=p), source) for p in shapes.outlines_of(cells)]
        return whole + pieces

    def warn_of_tables(self) -> None:
        has_history = len(self.stages) > 1 or any(self.points) or any(self.lines)
        soils = {k.soil["Name"].text for k in self.today.layers if "SuTable" in self.models_in(k)}
        self.draft.warnings += [
            f"soil {shown(name)} takes its SuTable as it is, with no gain from overconsolidation"
            for name in sorted(soils) * has_history
        ]

    def pop_at(self, source: Source) -> Any:
        """Of its state point; or 0, for a place that never had a state; or None, for lines."""
        if source.point is None:
            return None if self.lines[source.stage] else 0.0
        point = next(own for own in self.points[source.stage] if own.place == source.point)
        stage = self.stages[source.stage]
        return _pop(self.draft, stage, point, point["Stress"], point["Point"].point)

    def pop_lines(self, stage: int) -> list[Noted]:
        return [_pop_line(self.draft, self.stages[stage], line) for line in self.lines[stage]]

    def yield_stress(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In a calculation with no random values."""
        sources, stresses = self._sources(x, y), [own.effective_stress(x, y) for own in self.stages]
        pops = {source: bare(self.pop_at(source)) for source in set(sources)}
        lines = {own.stage: self.pop_lines(own.stage) for own in pops if pops[own] is None}
        found = []
        for k, source in enumerate(sources):
            pop = (
                _between(lines[source.stage], x[k], y[k]) if pops[source] is None else pops[source]
            )
            first, *later = (stress[k] for stress in stresses[source.stage :])
            found.append(max([first + pop, *later]))
        return np.array(found)

    def join_correlated(self, values: list[Any]) -> None:
        random = [value for value in values if isinstance(value, Random)]
        for stage in self.stages:
            links = self.archive.linked(stage.document["StateCorrelationsId"], is_needed=False)
            for group in links["StateCorrelations"].items:
                ids = {own.text for own in group["CorrelatedStateIds"].items}
                if group["IsFullyCorrelated"].flag:
                    self.draft.join(*(value for value in random if value.normal[0] in ids))

    def _in_todays_layers(self, stage: Stage, today: Stage) -> Stage | None:
        """The stage with those layers, cut off at its own ground, if that leaves its stresses."""
        x, y = self.x[self.numbers >= 0], self.y[self.numbers >= 0]
        was_there = y < shapes.height_of(stage.ground, x)
        pairs = np.column_stack([today.layer_at(x, y), stage.layer_at(x, y)])[was_there]
        old = {today.layers[new].name: stage.layers[own].name for new, own in pairs if own >= 0}
        strips = [
            own._replace(carried={name: own.carried.get(was, 1.0) for name, was in old.items()})
            for own in stage.strips
        ]
        # Where the ground was higher, the top soil fills up to it.
        layers = section.with_caps(today, self.top, 1).layers
        then = dataclasses.replace(stage, layers=layers, strips=strips)
        difference = then.effective_stress(x, y) - stage.effective_stress(x, y)
        return then if abs(difference).max(initial=0) < 0.05 else None

    def stage_table(self, number: int, today: Stage, names: dict[str, str]) -> Table:
        """What differs from `today`, whose layers are as they will be written."""
        stage, table = self.stages[number], dict[str, Any]()
        if not np.array_equal(stage.ground, today.ground):
            table["ground"] = stage.ground.tolist()
        if (then := self._in_todays_layers(stage, today)) is None:
            table["layers"] = section.layer_tables(
                then := section.with_caps(stage, self.top), names
            )
        table["water"] = section.water_table(then)
        return table | ({"loads": loads} if (loads := section.load_tables(then)) else {})
