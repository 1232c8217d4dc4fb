"""One stage of a file: its layers, water and loads, and the stresses that they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, shown
from slopejax.io.stix import shapes
from slopejax.io.stix.archive import Archive, Node
from slopejax.io.stix.shapes import height_of
from slopejax.model.nesting import Nesting, area_of, is_inside, nesting_of

Span = tuple[float, float]
_SIDE = 4.0  # a rise over run: an end of the section that is steeper is its side, and no slope


class Layer(NamedTuple):
    name: str  # its Id
    soil: Node
    polygon: np.ndarray


class Reference(NamedTuple):
    label: str
    along: np.ndarray
    heads: tuple[np.ndarray, ...]  # from above, then any other from below; none if it has none


class Strip(NamedTuple):
    label: str
    span: Span
    pressure: float
    carried: dict[str, float]  # the share that each layer's soil carries, if it is not all


@dataclass(frozen=True)
class Stage:
    document: Node
    span: Span
    ground: np.ndarray
    base: np.ndarray
    layers: list[Layer]
    water_weight: float
    table: np.ndarray | None
    references: list[Reference]
    strips: list[Strip]

    @property
    def label(self) -> str:
        return shown(self.document["Label"].text)

    @cached_property
    def nesting(self) -> Nesting:
        return nesting_of([layer.polygon for layer in self.layers])

    @property
    def segments(self) -> np.ndarray:
        edges = [shapes.edges_of(layer.polygon) for layer in self.layers]
        return np.concatenate([shapes.segments_of(self.ground), *edges])

    def layer_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Its number, whether or not it is dug away; or -1. The inner of two polygons wins."""
        found = np.full(x.shape, -1)
        for k in np.argsort([-area_of(layer.polygon) for layer in self.layers]):
            found[is_inside(self.layers[k].polygon, x, y)] = k
        return found

    def _level(self, x: np.ndarray) -> np.ndarray:
        return (
            np.full_like(x, -limits.MAGNITUDE) if self.table is None else height_of(self.table, x)
        )

    def soil_stress(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From the weight of the soil above."""
        top, found, hosts = height_of(self.ground, x), np.zeros_like(x), dict(self.nesting)
        level = np.clip(self._level(x), y, np.maximum(y, top))
        for key, low, high in (("Above", level, top), ("Below", y, level)):
            weights = [
                own.soil[f"VolumetricWeight{key}PhreaticLevel"].number for own in self.layers
            ]
            for k, layer in enumerate(self.layers):
                more = weights[k] - (weights[hosts[k]] if k in hosts else 0.0)
                found += more * shapes.thickness_of(layer.polygon, x, low, high)
        return found

    def _head(self, x: float, y: float) -> float:
        level = float(self._level(np.array(x)))
        anchors = [(min(level, float(height_of(self.ground, x))), level)]
        for own in sorted(self.references, key=lambda own: -height_of(own.along, x)):
            if (along := float(height_of(own.along, x))) <= anchors[0][0] + 1e-6:
                anchors += [(along, float(height_of(head, x))) for head in own.heads]
        return float(np.interp(y, *np.transpose(anchors[::-1]))) if y <= anchors[0][0] else level

    def _loaded(self, x: np.ndarray) -> list[tuple[Strip, np.ndarray]]:
        return [
            (own, own.pressure * ((own.span[0] < x) & (x < own.span[1]))) for own in self.strips
        ]

    def pore_pressure(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        heads = np.array(list(map(self._head, x, y))) if self.references else self._level(x)
        found, numbers = self.water_weight * np.maximum(heads - y, 0), self.layer_at(x, y)
        for strip, pressure in self._loaded(x):
            carried = np.array([*(strip.carried.get(own.name, 1.0) for own in self.layers), 1.0])
            found += pressure * (1 - carried[numbers])
        return found * (y < self._level(x))

    def effective_stress(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        top = height_of(self.ground, x)
        total = self.soil_stress(x, y) + sum(pressure for _, pressure in self._loaded(x))
        total += self.water_weight * np.maximum(self._level(x) - top, 0)
        return np.maximum(total - self.pore_pressure(x, y), 0) * (y < top)


def _layers(archive: Archive, stage: Node) -> list[Layer]:
    soils = {own["Id"].text: own for own in archive.named("soils.json")["Soils"].items}
    links = archive.linked(stage["SoilLayersId"])["SoilLayers"].items
    soil_of = {own["LayerId"].text: own["SoilId"].text for own in links}
    layers = []
    for own in archive.linked(stage["GeometryId"])["Layers"].items:
        if (soil := soils.get(soil_of.get(own["Id"].text, ""))) is None:
            raise own["Id"].fault("that of a layer with a soil")
        if len(points := np.array(own["Points"].points)) < 3 or not area_of(points):
            raise own["Points"].fault("3 or more, around an area")
        layers.append(Layer(own["Id"].text, soil, points))
    where = f"{archive.name}: stage {shown(stage['Label'].text)}"
    if not layers:
        raise InputError(f"{where} has no layers, so there is nothing to import; draw the section")
    count = sum(len(layer.polygon) for layer in layers)
    if len(layers) > limits.LAYERS or count > 2 * limits.POINTS:
        raise InputError(
            f"{where} has {len(layers):,} layers and {count:,} points; the limits are "
            f"{limits.LAYERS} and {2 * limits.POINTS:,}, so merge or thin some"
        )
    return layers


def envelopes_of(layers: list[Layer]) -> tuple[np.ndarray, np.ndarray]:
    """The top and the bottom."""
    edges = np.concatenate([shapes.edges_of(layer.polygon) for layer in layers])
    strips = [own for own in shapes.strips_of(edges) if len(own.y)]
    return shapes.traced(strips, lambda own: own.y[-1]), shapes.traced(strips, lambda own: own.y[0])


def _between_the_sides(top: np.ndarray, bottom: np.ndarray) -> Span:
    """A side that was drawn a little out of plumb would be a cliff, and the critical slope."""
    ends = []
    for way, inner in ((1, max), (-1, min)):
        lines = top[::way], bottom[::way]
        is_closed = abs(lines[0][0, 1] - lines[1][0, 1]) < 1e-3
        steps = [abs(np.diff(line, axis=0)).T for line in lines]
        firsts = [np.argmin(rise > _SIDE * run) * is_closed for run, rise in steps]
        ends.append(inner(float(line[k, 0]) for line, k in zip(lines, firsts, strict=True)))
    return (ends[0], ends[1]) if ends[0] < ends[1] else (top[0, 0], top[-1, 0])


def _line(points: Node, span: Span) -> np.ndarray:
    if not (found := points.points) or (np.diff((line := shapes.rightward(found))[:, 0]) < 0).any():
        raise points.fault("one or more, from one side to the other")
    return shapes.spanning(line, span)


def _water(net: Node, span: Span) -> tuple[float, np.ndarray | None, list[Reference]]:
    lines = {own["Id"].text: own for own in net["HeadLines"].items}

    def head(link: Node) -> np.ndarray:
        if link.text not in lines:
            raise link.fault("the Id of a head line")
        return _line(lines[link.text]["Points"], span)

    def reference(own: Node) -> Reference:
        links = {k.text: k for k in (own["TopHeadLineId"], own["BottomHeadLineId"]) if k.is_given}
        heads = tuple(map(head, links.values()))
        return Reference(own["Label"].text, _line(own["Points"], span), heads)

    if len(references := net["ReferenceLines"].items) > 2 * limits.HEADS:
        raise net["ReferenceLines"].fault(f"no more than {limits.HEADS} lines")
    table = head(net["PhreaticLineId"]) if net["PhreaticLineId"].is_given else None
    return net["UnitWeightWater"].number_or(9.81), table, list(map(reference, references))


def _strip(load: Node) -> Strip:
    carried = {
        own["LayerId"].text: own["Degree"].number / 100 for own in load["Consolidations"].items
    }
    start, stop = sorted(load[key].number for key in ("Start", "End"))
    return Strip(load["Label"].text, (start, stop), load["Magnitude"].number, carried)


def _excavated(top: np.ndarray, decorations: Node, span: Span) -> np.ndarray:
    digs = [np.array(own["Points"].points) for own in decorations["Excavations"].items]
    lines = [shapes.spanning(top, span), *(line for line in digs if len(line) > 1)]
    if sum(map(len, lines)) > 2 * limits.POINTS:
        raise decorations["Excavations"].fault(f"of no more than {limits.POINTS:,} points")
    strips = shapes.strips_of(np.concatenate(list(map(shapes.segments_of, lines))), span)
    return shapes.traced(list(strips), lambda own: own.y[0])


def read_stage(archive: Archive, stage: Node, span: Span | None = None) -> Stage:
    """Over `span`, which by default is its own."""
    top, bottom = envelopes_of(layers := _layers(archive, stage))
    span = span or _between_the_sides(top, bottom)
    cut = [layer._replace(polygon=shapes.clipped(layer.polygon, span)) for layer in layers]
    drawn = np.concatenate([layer.polygon[:, 0] for layer in cut])
    if not len(drawn) or np.ptp(drawn) < np.ptp(span) - 0.01:
        raise InputError(
            f"{archive.name}: stage {shown(stage['Label'].text)} does not reach from x = "
            f"{span[0]:g} to {span[1]:g}, as the last stage does; draw both as wide"
        )
    decorations = archive.linked(stage["DecorationsId"], is_needed=stage["DecorationsId"].is_given)
    if len(loads := archive.linked(stage["LoadsId"])["UniformLoads"].items) > limits.LOADS:
        raise archive.linked(stage["LoadsId"])["UniformLoads"].fault(f"at most {limits.LOADS}")
    return Stage(
        stage,
        span,
        _excavated(top, decorations, span),
        shapes.spanning(bottom, span),
        [layer for layer in cut if len(layer.polygon) > 2 and area_of(layer.polygon)],
        *_water(archive.linked(stage["WaternetId"]), span),
        list(map(_strip, loads)),
    )
