"""The type "design": push one value as far as a target index allows.

The value to push takes safeguarded Newton steps on beta = target. Any other values that may vary
are moved by Adam to raise beta, and so make room for it.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from slopejax import status
from slopejax.analysis.form import least_index
from slopejax.analysis.stability import solve_for_run
from slopejax.errors import InputError
from slopejax.model.checks import faults
from slopejax.model.paths import numbers, replace
from slopejax.numerics import Number
from slopejax.runs import form
from slopejax.runs.job import Job, Monitor, job_for
from slopejax.study.problem import shared_space
from slopejax.study.results import Finding
from slopejax.study.study import Study

_TOLERANCE = 2e-3  # on beta
_SCAN = 7
_ADAM_STEPS = 40


class Step(NamedTuple):
    position: np.ndarray  # in the unit box; the first entry grows toward the goal
    excess: float  # beta less the target; NaN where FORM has no answer
    slopes: np.ndarray
    code: int


@dataclass(frozen=True)
class Tried:
    values: dict[str, float]
    beta: Number


@dataclass(frozen=True)
class Designed(Finding):
    design: dict[str, float] | None
    design_history: list[Tried]


class _Optimiser:
    def __init__(self, study: Study, monitor: Monitor) -> None:
        assert study.design is not None
        self.study, self.design, self.monitor = study, study.design, monitor
        goal = self.design.maximise or self.design.minimise
        self.paths = sorted(self.design.vary, key=lambda path: path != goal)
        self.start, self.stop = np.array([self.design.vary[path] for path in self.paths], float).T
        if self.design.minimise:
            self.start[0], self.stop[0] = self.stop[0], self.start[0]
        corners = itertools.islice(itertools.product((0.0, 1.0), repeat=len(self.paths)), 64)
        models = [replace(study.model, self.values(np.array(corner))) for corner in corners]
        if found := [fault for model in models for fault in faults(model)]:
            raise InputError(
                f"design.vary: its bounds must give a sound model, but at one, {found[0]}"
            )
        self.space = shared_space(models)
        self.history: list[Tried] = []

    def values(self, position: np.ndarray) -> dict[str, float]:
        values = self.start + position * (self.stop - self.start)
        return dict(zip(self.paths, values.tolist(), strict=True))

    def evaluate(self, position: np.ndarray) -> Step:
        values, study = self.values(position), self.study
        self.monitor.stage(f"Design step {len(self.history) + 1}")
        job = job_for(replace(study, values), self.monitor, self.space)
        if job.problem.searches and study.analysis.surface == "mean_critical":
            job = job.as_surface_asks(solve_for_run(job.problem)[1])
        least = jax.device_get(least_index(job.problem))
        self.history.append(Tried(values, least.beta))
        slopes = form.sensitivities_at(job, least)
        scaled = np.array([slopes[path] for path in self.paths]) * (self.stop - self.start)
        excess, code = float(least.beta) - self.design.target_beta, int(least.solved.code)
        return Step(position, excess, scaled, code)

    def at(self, step: Step, lead: float) -> Step:
        return self.evaluate(np.append(lead, step.position[1:]))

    def make_room(self) -> np.ndarray:
        """Positions for the other values, found while the first keeps near the target."""
        import optax

        given = dict(numbers(self.study.model))
        offsets = np.array([given[path] for path in self.paths]) - self.start
        position = offsets / (self.stop - self.start)
        step = self.evaluate(np.clip(position, 0.0, 1.0))
        optimiser = optax.adam(optax.cosine_decay_schedule(0.15, _ADAM_STEPS), b1=0.5)
        state = optimiser.init(step.position[1:])
        for _ in range(_ADAM_STEPS):
            if np.isnan([step.excess, *step.slopes]).any():
                break
            update, state = optimiser.update(-step.slopes[1:], state)
            others = np.asarray(
                optax.projections.projection_box(step.position[1:] + update, 0.0, 1.0)
            )
            expected = step.excess + step.slopes[1:] @ (others - step.position[1:])
            lead = step.position[0] + np.clip(expected / max(-step.slopes[0], 1e-3), -0.25, 0.25)
            position = np.append(np.clip(lead, 0.0, 1.0), others)
            if abs(position - step.position).max() < 1e-4:
                break
            step = self.evaluate(position)
        return step.position[1:]

    def boundary(self, safe: Step, unsafe: Step) -> Step:
        """Where beta meets the target, between a design that exceeds it and one that does not."""
        step = safe
        for _ in range(40):
            low, high = safe.position[0], unsafe.position[0]
            if 0 <= safe.excess < _TOLERANCE or high - low < 1e-6:
                break
            # Aiming just over the target ends on its safe side.
            lead = step.position[0] + (step.excess - _TOLERANCE / 2) / max(-step.slopes[0], 1e-9)
            step = self.at(safe, lead if low < lead < high else (low + high) / 2)
            safe, unsafe = (step, unsafe) if step.excess >= 0 else (safe, step)
        return safe


def _optimised(search: _Optimiser) -> Designed:
    others = search.make_room() if len(search.paths) > 1 else np.zeros(0)
    goal, target, tried = search.paths[0], search.design.target_beta, list[Step]()
    for lead in np.linspace(1, 0, _SCAN):
        tried.append(search.evaluate(np.append(lead, others)))
        if tried[-1].excess >= 0:
            break
    else:
        solved = [step for step in tried if not np.isnan(step.excess)]
        reason = f"no design: {status.REASONS[tried[-1].code]}"
        if solved:
            best = max(solved, key=lambda step: step.excess)
            where = ", ".join(f"{k} = {v:.4g}" for k, v in search.values(best.position).items())
            reason = (
                f"no design in the bounds meets target_beta = {target:g}: the best found is "
                f"{best.excess + target:.3f}, at {where}; widen design.vary or lower the target"
            )
        return Designed(None, search.history, status=reason)
    best = tried[-1]
    warning = f"The bound on {goal} in design.vary governs, not target_beta = {target:g}"
    if len(tried) > 1:
        best = search.boundary(best, tried[-2])
        warning = (
            f"Beyond this {goal}, beta drops suddenly or FORM has no answer, so the target is "
            "exceeded"
        )
    warnings = [warning] if best.excess > 0.01 else []
    return Designed(search.values(best.position), search.history, warnings=warnings)


def findings(job: Job) -> Iterator[Finding]:
    search = _Optimiser(job.study, job.monitor)
    yield (designed := _optimised(search))
    if designed.design is None:
        yield from (form.Index.blank(), form.AtDesignPoint.blank())
    else:
        at_optimum = job_for(replace(job.study, designed.design), job.monitor, search.space)
        yield from form.findings(at_optimum)
