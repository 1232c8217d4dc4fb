"""The calculations that an archive holds."""

from typing import NamedTuple

from slopejax.errors import InputError
from slopejax.io.stix.archive import Archive, Node


class Calculation(NamedTuple):
    scenario: int
    number: int
    scenario_label: str
    label: str
    stages: list[Node]  # it runs on the last
    settings: Node
    result: Node

    @property
    def method(self) -> str:
        return self.settings["AnalysisType"].text

    @property
    def values(self) -> str:
        """Deterministic, Design or Probabilistic."""
        return self.settings["CalculationType"].text or "Deterministic"

    @property
    def stored(self) -> str | None:
        """Its answer, in words."""
        for key, name in (("FactorOfSafety", "F"), ("ReliabilityIndex", "beta")):
            if type(self.result[key].value) in (int, float) and self.result[key].is_given:
                doubt = ", not converged" * (self.result["Converged"].value is False)
                return f"{name} = {self.result[key].number:.4f}{doubt}"
        return None


def _is_version_1(archive: Archive) -> bool:
    return not archive.in_folder("scenarios")


def calculations_in(archive: Archive) -> list[Calculation]:
    """In version 1 each stage counts as a scenario, with the stages before it as its history."""

    def calculation(
        place: tuple[int, int], label: str, stages: list[Node], own: Node
    ) -> Calculation:
        settings = archive.linked(own["CalculationSettingsId"])
        result = archive.linked(own["ResultId"], is_needed=False)
        return Calculation(*place, label, own["Label"].text, stages, settings, result)

    if _is_version_1(archive):
        stages = archive.in_folder("stages")
        found = [
            calculation((k, 0), stage["Label"].text, stages[: k + 1], stage)
            for k, stage in enumerate(stages)
        ]
    else:
        found = [
            calculation((k, number), scenario["Label"].text, scenario["Stages"].items, own)
            for k, scenario in enumerate(archive.in_folder("scenarios"))
            for number, own in enumerate(scenario["Calculations"].items)
        ]
    if not found:
        raise InputError(
            f"{archive.name} holds no scenario or stage with a calculation; name a file that "
            "D-Stability saved"
        )
    return found


def chosen(archive: Archive, scenario: int | None, number: int | None) -> Calculation:
    """The first, unless they say otherwise. Either can name a stage of version 1."""
    every = calculations_in(archive)
    if _is_version_1(archive) and not scenario and number:
        scenario, number = number, 0
    scenario, number = every[0].scenario if scenario is None else scenario, number or 0
    within = [own for own in every if own.scenario == scenario]
    if not within:
        raise InputError(
            f"--scenario {scenario}: {archive.name} has no such scenario with a calculation; its "
            f"last is {every[-1].scenario}, counted from 0. See them with --list"
        )
    if not 0 <= number < len(within):
        raise InputError(
            f"--calculation {number}: those of scenario {scenario} go from 0 to {len(within) - 1}. "
            "See them with --list"
        )
    return within[number]
