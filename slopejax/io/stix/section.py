"""A stage's ground, layers, water and loads as tables; and what in it cannot be carried over."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from slopejax.errors import shown
from slopejax.io.stix import shapes
from slopejax.io.stix.archive import Archive, Node
from slopejax.io.stix.draft import Draft, Noted
from slopejax.io.stix.stage import Reference, Stage, envelopes_of

Table = dict[str, Any]
_JUST_BELOW = 0.001  # m


def as_line(line: np.ndarray) -> Any:
    return float(line[0, 1]) if np.ptp(line[:, 1]) == 0 else line.tolist()


def with_caps(stage: Stage, level: float, fewest: int = 5) -> Stage:
    """Its polygons no longer repeat the ground, which makes them short to read and quick to cut."""
    top, inner = envelopes_of(stage.layers)[0], dict(stage.nesting)
    layers = [
        layer
        if k in inner
        else layer._replace(polygon=shapes.capped(layer.polygon, top, level, fewest))
        for k, layer in enumerate(stage.layers)
    ]
    return dataclasses.replace(stage, layers=layers)


def layer_tables(stage: Stage, names: dict[str, str]) -> list[Table]:
    return [
        {"soil": names[layer.soil["Id"].text], "polygon": layer.polygon.tolist()}
        for layer in stage.layers
    ]


def _where_it_counts(stage: Stage, along: np.ndarray, head: np.ndarray) -> np.ndarray:
    """D-Stability passes over a line where it is above the table or the ground."""
    table: Any = stage.table
    lines = along, head, table, stage.ground

    def pick(strip: shapes.Strip) -> np.ndarray:
        line, own, level, ground = (shapes.across(part, strip) for part in lines)
        return own if line.mean() <= min(level.mean(), ground.mean()) + 1e-6 else level

    segments = np.concatenate(list(map(shapes.segments_of, lines)))
    return shapes.traced(list(shapes.strips_of(segments, stage.span)), pick)


def _heads(stage: Stage, reference: Reference) -> Iterator[Noted]:
    for k, given in enumerate(reference.heads):
        head = _where_it_counts(stage, reference.along, given)
        about = (reference.label or "A reference line") + ", from below" * k
        if not np.array_equal(head, given):
            about += ". Where it is above the table or the ground, its head is the table"
        along = np.round(reference.along - [0, k * _JUST_BELOW], 6)
        yield Noted({"along": as_line(along), "head": as_line(head)}, about)


def water_table(stage: Stage) -> Table:
    if stage.table is None:
        return {}
    heads = [head for reference in stage.references for head in _heads(stage, reference)]
    # As points even if it is level, so that it can be given a shift.
    table = {"table": stage.table.tolist(), "unit_weight": stage.water_weight}
    return table | ({"heads": heads} if heads else {})


def load_tables(stage: Stage) -> list[Noted]:
    tables = []
    for strip in stage.strips:
        span = np.clip(strip.span, *stage.span)
        table: Table = {"x": span.tolist(), "pressure": strip.pressure}
        shares = [strip.carried.get(layer.name, 1.0) for layer in stage.layers]
        if stage.table is not None and set(shares) != {1.0}:
            is_even = len(set(shares)) == 1
            table["consolidation"] = shares[0] if is_even else Noted(shares, "for each layer")
        tables += [Noted(table, strip.label)] * bool(span[0] < span[1])
    return tables


def _is_unconsolidated(load: Node) -> bool:
    return any(own["Degree"].number < 100 for own in load["Consolidations"].items)


def _of_stresses(archive: Archive, stage: Stage) -> Iterator[str]:
    """What changes the stresses, with no rule that is known to give D-Stability's."""
    loads, kind = archive.linked(stage.document["LoadsId"]), stage.document["WaterDefinitionType"]
    if kind.text not in ("", "WaterLines"):
        yield f"takes its pore pressures from a {shown(kind.text)}; give it water lines"
    elif stage.table is None and any(own.heads for own in stage.references):
        yield "has reference lines but no phreatic line; give it one"
    for load in loads["UniformLoads"].items:
        if spread := load["Spread"].number_or(0.0):
            yield (
                f"has a uniform load, {shown(load['Label'].text)}, with Spread = {spread:g}; make "
                f"it 0"
            )
    if any(map(_is_unconsolidated, loads["LayerLoads"].items)):
        yield "has LayerLoads whose consolidation is under 100%; make it 100%"


def note_what_is_left(draft: Draft, archive: Archive, stage: Stage, *, is_last: bool) -> None:
    where, loads = f"stage {stage.label}", archive.linked(stage.document["LoadsId"])
    draft.refusals += [f"{where} {fault}" for fault in _of_stresses(archive, stage)]
    for own in stage.references:
        if not own.heads:
            draft.warnings.append(f"{where}: reference line {shown(own.label)} has no head line")
    for strip in stage.strips:
        if np.ptp(np.clip(strip.span, *stage.span)) == 0:
            draft.warnings.append(f"{where}: uniform load {shown(strip.label)} is on no ground")
    named = {"LineLoads": "line loads", "Trees": "trees"}
    extras = [f"{words} ({key})" for key, words in named.items() if loads[key].items]
    if not is_last:
        left_out = f"{where} has {' and '.join(extras)}, which are left out of the stress history"
        draft.warnings += [left_out] * bool(extras)
        return
    link = stage.document["ReinforcementsId"]
    elements = archive.linked(link, is_needed=link.is_given)
    extras += ["an Earthquake"] * loads["Earthquake"]["IsEnabled"].flag
    extras += [f"reinforcement ({key})" for key in ("Nails", "Geotextiles") if elements[key].items]
    draft.refusals += [
        f"{where} has {extra}; remove that, import the rest, and add it to the config"
        for extra in extras
    ]
    if elements["ForbiddenLines"].items:
        draft.warnings.append(
            f"{where}: its ForbiddenLines are left out, so a slide may cross them"
        )
