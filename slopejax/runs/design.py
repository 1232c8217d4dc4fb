"""The type "design": the least cost that meets a target index, a target F, or both."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from slopejax import status
from slopejax.analysis.form import index_gradient, least_index
from slopejax.analysis.lines.system import system_gradient, system_of
from slopejax.analysis.stability import solve_for_run, with_its_gradient
from slopejax.checks import faults
from slopejax.errors import InputError, prefixed
from slopejax.model.paths import numbers, replace
from slopejax.numerics import Number, float_type
from slopejax.pytree import evolve
from slopejax.runs import factor_of_safety, form
from slopejax.runs.shared.cheapest import Descent, Point
from slopejax.runs.shared.job import Job, Monitor, job_for, on_its_shape, on_polylines
from slopejax.study.problem import pose, shared_space
from slopejax.study.results import Finding
from slopejax.study.study import Design, Study, prices_of

_TOLERANCES = {"beta": 2e-3, "factor_of_safety": 4e-4}
_OF_POLYLINES = 8  # times those: that search has more noise
_NAMES = {"beta": "beta", "factor_of_safety": "F"}


@dataclass(frozen=True)
class Tried:
    values: dict[str, float]
    beta: Number | None = None
    factor_of_safety: Number | None = None
    cost: float | None = None


@dataclass(frozen=True)
class Designed(Finding):
    design: dict[str, float] | None
    design_history: list[Tried]
    cost: float | None = None


@dataclass(frozen=True)
class Used(Finding):
    method: str
    shape: str


class _Answer(NamedTuple):
    value: float
    slopes: dict[str, Number] | None
    code: int


def targets_of(design: Design) -> dict[str, float]:
    given = {name: getattr(design, f"target_{name}") for name in _TOLERANCES}
    return {name: target for name, target in given.items() if target is not None}


class _Designs:
    """Analyses a study at places in the box of its bounds, and keeps the history."""

    def __init__(self, study: Study, monitor: Monitor) -> None:
        assert study.design is not None
        self.study, self.design, self.monitor = study, study.design, monitor
        self.paths, self.targets = list(self.design.vary), targets_of(self.design)
        self.low, high = np.array([self.design.vary[path] for path in self.paths], float).T
        self.ranges = high - self.low
        every = itertools.product((0.0, 1.0), repeat=len(self.paths))
        corners = [*itertools.islice(every, 64), (1.0,) * len(self.paths)]
        models = [replace(study.model, self.values(np.array(corner))) for corner in corners]
        if found := [fault for model in models for fault in faults(model)]:
            raise InputError(
                f"design.vary: its bounds must give a sound model, but at one, {found[0]}"
            )
        self.space = shared_space(models) if "beta" in self.targets else None
        is_noisy = study.surface is None and study.model.search.shape == "polyline"
        self.tolerances = np.array([_TOLERANCES[name] for name in self.targets])
        self.tolerances *= _OF_POLYLINES if is_noisy else 1
        self.history: list[Tried] = []
        self.last_fault = status.OK

    def values(self, position: np.ndarray) -> dict[str, float]:
        return dict(zip(self.paths, (self.low + position * self.ranges).tolist(), strict=True))

    def cost(self, values: dict[str, float]) -> float | None:
        prices = self.design.cost
        return None if prices is None else sum(price * values[p] for p, price in prices.items())

    def _beta(self, study: Study, with_slopes: bool) -> _Answer:
        job = job_for(study, self.monitor, self.space)
        if job.problem.searches and study.analysis.surface == "mean_critical":
            job = job.as_surface_asks(solve_for_run(job.problem)[1])
        least = jax.device_get(least_index(job.problem))
        beta, code = least.beta, least.solved.code
        gradient = partial(index_gradient, job.problem, least)
        if self.design.reliability != "form" and code == status.OK:
            system = system_of(job.problem, least.modes, least.slides)
            beta, code = system.estimate.beta, system.estimate.code
            gradient = partial(system_gradient, job.problem, system)
        slopes = form.sensitivities_from(job, gradient()) if with_slopes else None
        return _Answer(float(beta), slopes, int(code))

    def job_at_means(self, study: Study) -> Job:
        analysis = evolve(study.analysis, type="factor_of_safety")
        return job_for(dataclasses.replace(study, analysis=analysis), self.monitor)

    def _factor_of_safety(self, study: Study, with_slopes: bool) -> _Answer:
        """The value is worked out just as a run of that type would."""
        job = self.job_at_means(study)
        solved, found = jax.device_get(solve_for_run(job.problem))

        def factor(values: dict[str, Any]) -> Any:
            problem = pose(replace(study.model, values), job.study.analysis, study.surface)[0]
            return with_its_gradient(solved.factor, problem, found)

        given = dict(numbers(study.model))
        values = {path: np.asarray(given[path], float_type()) for path in self.paths}
        slopes = jax.grad(factor)(values) if with_slopes else None
        return _Answer(float(solved.factor), slopes, int(solved.code))

    def _answers(self, position: np.ndarray, with_slopes: bool) -> dict[str, _Answer]:
        self.monitor.stage(f"Design step {len(self.history) + 1}")
        study = replace(self.study, values := self.values(position))
        solvers = {"beta": self._beta, "factor_of_safety": self._factor_of_safety}
        answers = {name: solvers[name](study, with_slopes) for name in self.targets}
        reached = {name: answer.value for name, answer in answers.items()}
        self.history.append(Tried(values, **reached, cost=self.cost(values)))
        self.last_fault = max(answer.code for answer in answers.values()) or self.last_fault
        return answers

    def _differences(self, position: np.ndarray, reached: np.ndarray) -> np.ndarray:
        steps = np.diag(np.where(position > 0.5, -0.02, 0.02))
        moved = [[own.value for own in self._answers(position + s, False).values()] for s in steps]
        return (np.array(moved) - reached).T / steps.diagonal()

    def evaluate(self, position: np.ndarray) -> Point:
        answers: Any = self._answers(position, True).values()
        reached = np.array([answer.value for answer in answers])
        slopes = np.array([[own.slopes[path] for path in self.paths] for own in answers], float)
        slopes *= self.ranges
        if len(self.paths) > 1 and np.isfinite(reached).all() and np.isnan(slopes).any():
            slopes = self._differences(position, reached)  # the gradient was withheld
        margins = (reached - list(self.targets.values())) / self.tolerances
        return Point(position, margins, slopes / self.tolerances[:, None])

    @property
    def asked(self) -> str:
        return " and ".join(f"target_{name} = {own:g}" for name, own in self.targets.items())

    def reached(self, point: Point) -> str:
        values = list(self.targets.values()) + point.margins * self.tolerances
        pairs = zip(self.targets, values, strict=True)
        return " and ".join(f"{_NAMES[name]} = {value:.3f}" for name, value in pairs)


def _without_a_design(designs: _Designs, points: list[Point]) -> Designed:
    """Why there is none; with the warnings about the safest, which may explain it."""
    if not (solved := [point for point in points if np.isfinite(point.margin)]):
        reason = f"no design: {status.REASONS[designs.last_fault]}"
        return Designed(None, designs.history, status=reason)
    best = max(solved, key=lambda point: point.margin)
    values, fix = designs.values(best.position), "widen design.vary"
    if abs(best.slopes[best.margins.argmin()]).max() < 1:
        fix = "nothing in design.vary affects the slide that governs there, so vary something else"
    where = ", ".join(f"{path} = {value:.4g}" for path, value in values.items())
    reason = (
        f"no design in the bounds meets {designs.asked}: the best found is "
        f"{designs.reached(best)}, at {where}; {fix} or lower the target"
    )
    at_means = factor_of_safety.findings(designs.job_at_means(replace(designs.study, values)))
    warnings = prefixed("At the best found: ", (text for own in at_means for text in own.warnings))
    return Designed(None, designs.history, status=reason, warnings=warnings)


def _warnings(designs: _Designs, descent: Descent, best: Point) -> Iterator[str]:
    priced = [path for path, price in zip(designs.paths, descent.prices, strict=True) if price]
    is_cheapest = (descent.prices * (best.position - (descent.prices < 0)) < 1e-9).all()
    if best.margin > 5 and is_cheapest:
        yield f"The bound on {', '.join(priced)} in design.vary governs, not {designs.asked}"
    elif best.margin > 5:
        yield (
            f"Beyond this design, safety drops suddenly or there is no answer, so the target is "
            f"exceeded, with {designs.reached(best)}"
        )
    if not descent.has_settled:
        yield "The steps ran out, so there may be a cheaper design; run again from this one"


def _optimised(designs: _Designs) -> Designed:
    prices, given = prices_of(designs.design), dict(numbers(designs.study.model))
    prices_in_box = np.array([prices.get(path, 0.0) for path in designs.paths]) * designs.ranges
    descent = Descent(designs.evaluate, prices_in_box)
    if len(designs.paths) == 1:
        descent.along_one()
    else:
        start = (np.array([given[path] for path in designs.paths]) - designs.low) / designs.ranges
        descent.in_several(np.clip(start, 0.0, 1.0))
    if (best := descent.best) is None:
        return _without_a_design(designs, descent.points)
    values, warnings = designs.values(best.position), [*_warnings(designs, descent, best)]
    return Designed(values, designs.history, designs.cost(values), warnings=warnings)


def _designed(job: Job) -> tuple[Designed, Job | None]:
    """And the job at the optimum, whose shape of slide may differ from that at the start."""
    designs = _Designs(job.study, job.monitor)
    if (designed := _optimised(designs)).design is None:
        return designed, None
    at_optimum = job_for(replace(job.study, designed.design), job.monitor, designs.space)
    if on_its_shape(at_optimum, designs.space) is not at_optimum:
        return _designed(on_polylines(job))
    return designed, at_optimum


def findings(job: Job) -> Iterator[Finding]:
    designed, at_optimum = _designed(job)
    yield designed
    has_index = job.problem.space is not None
    if at_optimum is None:
        blanks = form.WholeSlope, form.Index, form.AtDesignPoint
        yield from (finding.blank() for finding in blanks if has_index)
        return
    yield Used(at_optimum.problem.method.name, at_optimum.problem.shape)
    yield from (form if has_index else factor_of_safety).findings(at_optimum)
