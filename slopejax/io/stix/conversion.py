"""One calculation of a file, as the tables of a config."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from slopejax import limits
from slopejax.errors import InputError, refuse
from slopejax.io.stix import section, soils
from slopejax.io.stix.archive import Archive
from slopejax.io.stix.contents import Calculation
from slopejax.io.stix.draft import Draft, Noted, bare, lognormal
from slopejax.io.stix.history import History, Source
from slopejax.io.stix.stage import Stage, read_stage
from slopejax.io.stix.surfaces import surface_in, surface_tables

Table = dict[str, Any]
_VALUES = "Deterministic", "Design", "Probabilistic"


class Imported(NamedTuple):
    tables: Table
    about: list[str]  # its source and its stored result
    warnings: list[str]
    stored_surface: Table | None  # that a search found


class _Clays(NamedTuple):
    """How the config gives each clay its state."""

    today: Stage  # with its layers as they are written
    sources: list[Source | None]  # for each of them


def _clays(history: History) -> _Clays:
    layers, sources = zip(*history.layers(), strict=True)
    today = dataclasses.replace(history.today, layers=list(layers))
    return _Clays(section.with_caps(today, history.top), list(sources))


def _stages(history: History, clays: _Clays, names: dict[str, str]) -> dict[int, Table]:
    """By their numbers in the file, the earlier stages that leave a mark."""
    given, last = {own.stage for own in clays.sources if own}, len(history.stages) - 1
    tables = {
        k: history.stage_table(k, clays.today, names)
        for k in range(min(given, default=last), last + 1)
    }
    for stage in (history.stages[k] for k in tables if k < last):
        section.note_what_is_left(history.draft, history.archive, stage, is_last=False)
    return {
        k: table
        for k, table in tables.items()
        if k < last and (k in given or table not in [tables[j] for j in range(k + 1, last + 1)])
    }


def _give_states(history: History, clays: _Clays, tables: Table, stages: list[int]) -> Table:
    """Put each pop on its soil, or on its layers if they differ. Gives any lines."""

    def state(source: Source, pop: Any) -> Table:
        number = sum(k < source.stage for k in stages)
        return ({} if pop is None else {"pop": pop}) | ({"pop_stage": number} if number else {})

    pops = {source: history.pop_at(source) for source in clays.sources if source}
    for name, soil in tables["soils"].items():
        layers = [
            (layer, source)
            for layer, source in zip(tables["layers"], clays.sources, strict=True)
            if source and name in (layer["soil"], f"{layer['soil']}_above")
        ]
        is_alike = len({source for _, source in layers}) == 1
        for layer, source in layers if bare(soil).get("strength") == "undrained_ratio" else ():
            if pops[source] is not None:
                (bare(soil) if is_alike else layer).update(state(source, pops[source]))
    lines = [
        Noted(line.value | state(source, None), line.comment)
        for source in pops
        if pops[source] is None
        for line in history.pop_lines(source.stage)
    ]
    sides = [line.value[side] for line in lines for side in ("above", "below")]
    sides = [value for side in sides for value in (side if isinstance(side, list) else [side])]
    history.join_correlated([*pops.values(), *sides])
    return {"pop_lines": lines}


def _soils(history: History, names: dict[str, str], stages: dict[int, Table]) -> Table:
    wet = {"is_wet": history.today.table is not None}
    wet["was_wet"] = any(table["water"] for table in stages.values())
    tables: Table = {}
    for stage in (history.today, *(history.stages[k] for k in stages if "layers" in stages[k])):
        for soil in (layer.soil for layer in stage.layers):
            if (name := names[soil["Id"].text]) in tables:
                continue
            is_here = stage is history.today
            tables |= (
                soils.tables_of(history.draft, soil, name, **wet)
                if is_here
                else soils.weight_alone(soil, name)
            )
    soils.join_correlated(history.draft, history.archive, tables)
    return tables


def _section(history: History) -> Table:
    every = [layer.soil for stage in history.stages[::-1] for layer in stage.layers]
    names, clays = soils.names_of(every), _clays(history)
    today, stages = clays.today, _stages(history, clays, names)
    tables: Table = {
        "geometry": {"ground": today.ground.tolist(), "base": section.as_line(today.base)},
        "soils": _soils(history, names, stages),
        "layers": section.layer_tables(today, names),
        "water": section.water_table(today),
        "loads": section.load_tables(today),
    }
    tables |= _give_states(history, clays, tables, list(stages))
    history.warn_of_tables()
    tables["layers"] = [Noted(own, f"Layer {k}") for k, own in enumerate(tables["layers"])]
    tables["layers"][0] = Noted(tables["layers"][0].value, "Layer 0. All are cut off at the ground")
    tables["stages"] = [
        Noted(table, f"Stage {number}, an earlier state: {history.stages[k].label}")
        for number, (k, table) in enumerate(stages.items())
    ]
    return {key: table for key, table in tables.items() if table}


def _is_stale(history: History, calculation: Calculation) -> bool | None:
    """Whether the stored slices are not of this section. None if there are none."""
    if not (slices := calculation.result["Slices"].items):
        return None
    ends = [[own["BottomLeft"].point, own["BottomRight"].point] for own in slices]
    x, y = np.mean(ends, axis=1).T
    width, weight, pressure = (
        np.array([own[key].number_or(0.0) for own in slices])
        for key in ("Width", "Weight", "TotalPorePressure")
    )
    misses = abs(history.today.soil_stress(x, y) * width - weight)
    misses += abs(history.today.pore_pressure(x, y) - pressure) * width
    if calculation.values != "Probabilistic":
        is_clay = [own["ShearStrengthModelType"].text == "Su" for own in slices]
        stored = np.array([own["YieldStress"].number_or(np.nan) for own in slices])
        misses += np.nan_to_num(abs(history.yield_stress(x, y) - stored)) * width * is_clay
    return bool(misses.sum() > 0.002 * weight.sum())


def _about(history: History, calculation: Calculation) -> list[str]:
    own, stored, archive = calculation, calculation.stored, history.archive
    lines = [
        f"Imported from {archive.name}: scenario {own.scenario} ({own.scenario_label}), "
        f"calculation {own.number} ({own.label}). That is {own.method}, with {own.values.lower()} "
        f"values."
    ]
    if stored is None:
        return [*lines, "The file has no stored result for it."]
    is_stale = _is_stale(history, calculation)
    verdicts = {None: "It has no slices to check it by", False: "Its slices fit this section"}
    lines.append(f"Stored result: {stored}. {verdicts.get(is_stale, 'It is stale')}.")
    if is_stale:
        history.draft.warnings.append(
            f"The stored result, {stored}, is stale: the stresses on its slices are not those of "
            "this stage"
        )
    return lines


def _analysis(draft: Draft, calculation: Calculation, tables: Table) -> Table:
    """With the model factor."""
    settings, is_random = calculation.settings, calculation.values == "Probabilistic"
    mean = settings["ModelFactorMean"].number_or(1.0)
    std = settings["ModelFactorStandardDeviation"].number_or(0.0)
    factor = (
        {"model_factor": lognormal(mean, std, ("model factor",))} if (mean, std) != (1, 0) else {}
    )
    if is_random and not draft.has_random_values(tables | factor):
        draft.warnings.append("The calculation is probabilistic, but nothing is random: it gives F")
        is_random = False
    method = "bishop" if calculation.method.startswith("Bishop") else "spencer"
    if not is_random:
        about = f"A probabilistic calculation has a model factor of mean {mean:g}, std {std:g}"
        table = {"type": "factor_of_safety", "method": method}
        return {"analysis": Noted(table, about if factor else "")}
    about = "FORM searches for the least beta. D-Stability samples: compare line_sampling"
    return factor | {
        "analysis": Noted({"type": "form", "method": method}, about * ("search" in tables))
    }


def converted(archive: Archive, calculation: Calculation) -> Imported:
    """Raises `InputError`, naming all that cannot be carried over."""
    if calculation.values not in _VALUES:
        raise calculation.settings["CalculationType"].fault(" or ".join(_VALUES))
    if not 0 < len(calculation.stages) <= limits.STAGES + 1:
        raise InputError(
            f"{archive.name}: scenario {calculation.scenario} has {len(calculation.stages)} "
            f"stages; give it from 1 to {limits.STAGES + 1}"
        )
    draft, today = Draft(calculation.values), read_stage(archive, calculation.stages[-1])
    section.note_what_is_left(draft, archive, today, is_last=True)
    stages = [*(read_stage(archive, own, today.span) for own in calculation.stages[:-1]), today]
    tables = _section(history := History(draft, archive, stages))
    refuse(f"{archive.name} cannot be imported: {refusal}" for refusal in draft.refusals)
    if correlations := draft.correlations(tables):
        tables["correlations"] = correlations
    tables |= surface_tables(draft, today, calculation)
    tables |= _analysis(draft, calculation, tables)
    labels = archive.name.removesuffix(".stix"), calculation.scenario_label, calculation.label
    title = ": ".join(dict.fromkeys(filter(None, labels)))
    about = _about(history, calculation)
    found = surface_in(calculation.result) if "search" in tables else None
    return Imported({"title": title} | tables, about, list(dict.fromkeys(draft.warnings)), found)
