"""A file's soils, as those of a config."""

import re
from collections.abc import Iterable
from typing import Any

from slopejax.errors import shown
from slopejax.io.stix.archive import Archive, Node
from slopejax.io.stix.draft import Draft, Noted, Random, bare

Table = dict[str, Any]


def names_of(soils: Iterable[Node]) -> dict[str, str]:
    """By Id, a name that needs no quotes in a path."""
    names: dict[str, str] = {}
    for soil in soils:
        words = re.findall(r"[^\W_]+", (soil["Name"].text or soil["Code"].text).lower())
        name = stem = "_".join(words)[:40] or "soil"
        taken = {*names.values(), *(f"{own}_above" for own in names.values())}
        for number in range(2, len(taken) + 3):
            name = f"{stem}_{number}" if {name, f"{name}_above"} & taken else name
        names.setdefault(soil["Id"].text, name)
    return names


def models_of(soil: Node, *, is_wet: bool) -> list[str]:
    """Of strength: below the phreatic line, and then any other above it."""
    sides = ("Below", "Above") if is_wet else ("Above",)
    names = [soil[f"ShearStrengthModelType{side}PhreaticLevel"].text for side in sides]
    return list(dict.fromkeys(names))


def _holder(soil: Node, model: str) -> Node:
    """In version 1 the keys of every model are on the soil itself."""
    own = soil[f"{model}ShearStrengthModel"]
    return own if own.is_given else soil


def _mohr_coulomb(draft: Draft, soil: Node, model: str) -> Table:
    holder = _holder(soil, "MohrCoulombAdvanced" if model == "CPhi" else model)
    keys = {"cohesion": "Cohesion", "friction_angle": "FrictionAngle"}
    keys |= {} if model == "MohrCoulombClassic" else {"dilation_angle": "Dilatancy"}
    table = {key: draft.parameter(holder, name, soil) for key, name in keys.items()}
    if holder["CohesionAndFrictionAngleCorrelated"].flag:
        draft.join(table["cohesion"], table["friction_angle"])
    return table


def _ratio(draft: Draft, soil: Node) -> Table:
    holder = _holder(soil, "Su")
    keys = {"strength_ratio": "ShearStrengthRatio", "strength_exponent": "StrengthIncreaseExponent"}
    table = {key: draft.parameter(holder, name, soil) for key, name in keys.items()}
    if holder["ShearStrengthRatioAndShearStrengthExponentCorrelated"].flag:
        draft.join(*table.values())
    return {"strength": "undrained_ratio"} | table


def _su_table(draft: Draft, soil: Node) -> Table:
    table, name = soil["SuTable"], shown(soil["Name"].text)
    is_random = soil["IsProbabilistic"].flag and table["IsSuTableProbabilistic"].flag
    if is_random and draft.values != "Deterministic":
        draft.refusals.append(
            f"soil {name} has a probabilistic SuTable; make it deterministic, or use the Su model"
        )
    rows = table["SuTablePoints"].items
    points = sorted([row["EffectiveStress"].number, row["Su"].number] for row in rows)
    if not points:
        raise table["SuTablePoints"].fault("one point or more")
    points += [[points[0][0] + 1, points[0][1]]] * (len(points) == 1)
    return {"strength": "undrained_table", "strength_table": points}


def _strength(draft: Draft, soil: Node, model: str) -> Table:
    if model in ("MohrCoulombClassic", "MohrCoulombAdvanced", "CPhi"):
        return _mohr_coulomb(draft, soil, model)
    if model in ("Su", "SuTable"):
        return _ratio(draft, soil) if model == "Su" else _su_table(draft, soil)
    draft.refusals.append(
        f"soil {shown(soil['Name'].text)} has the strength model {shown(model)}; give it "
        "Mohr-Coulomb, Su or an SuTable"
    )
    return {}


def tables_of(draft: Draft, soil: Node, name: str, *, is_wet: bool, was_wet: bool) -> Table:
    """The soil, and any other that holds its strength above the water table."""
    dry, wet = (soil[f"VolumetricWeight{side}PhreaticLevel"].number for side in ("Above", "Below"))
    table: Table = {"unit_weight": dry}
    table |= {"saturated_unit_weight": wet} if wet != dry and (is_wet or was_wet) else {}
    own, *other = (_strength(draft, soil, model) for model in models_of(soil, is_wet=is_wet))
    about = f"{soil['Name'].text} ({soil['Code'].text})"
    if not other:
        return {name: Noted(table | own, about)}
    lender = f"{name}_above"
    return {
        name: Noted(table | own | {"above_table": lender}, about),
        lender: Noted({"unit_weight": dry} | other[0], "Its strength above the phreatic line"),
    }


def weight_alone(soil: Node, name: str) -> Table:
    """For a soil that is only in an earlier stage."""
    dry, wet = (soil[f"VolumetricWeight{side}PhreaticLevel"].number for side in ("Above", "Below"))
    table = {"unit_weight": dry} | ({"saturated_unit_weight": wet} if wet != dry else {})
    about = f"{soil['Name'].text}: only in an earlier stage, where only its weight counts"
    return {name: Noted(table | {"cohesion": 0}, about)}


def join_correlated(draft: Draft, archive: Archive, tables: Table) -> None:
    """Each parameter of correlated soils shares a normal with its like."""
    values = [v for own in tables.values() for v in bare(own).values() if isinstance(v, Random)]
    for group in archive.named("soilcorrelations.json")["SoilCorrelations"].items:
        ids = {own.text for own in group["CorrelatedSoilIds"].items}
        members = [value for value in values if value.normal[0] in ids]
        for name in {value.normal[-1] for value in members}:
            draft.join(*(value for value in members if value.normal[-1] == name))
        if len({value.normal[0] for value in members}) > 1:
            draft.warnings.append(
                "SoilCorrelations: like parameters of those soils are given rho = 1. That reading "
                "has not been checked against D-Stability's results"
            )
