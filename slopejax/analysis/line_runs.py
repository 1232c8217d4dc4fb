"""Line sampling over the whole slope, in resumable batches."""

from typing import Any

import jax
import numpy as np

from slopejax.analysis.compiling import UNOPTIMISED, Kernel
from slopejax.analysis.devices import batches, mesh
from slopejax.analysis.evaluator import Evaluator
from slopejax.analysis.lines import BATCH, directions_of, follow_batch
from slopejax.analysis.monitor import Monitor, State, checkpoints
from slopejax.analysis.problem import Problem
from slopejax.analysis.study import Analysis, sample_count
from slopejax.analysis.sweeping import Catalogue
from slopejax.probability.streams import MAIN, seeded_normals
from slopejax.reliability.directions import Directions
from slopejax.reliability.lines import LineEstimate, summarise

_FIRST_CHECK = 256
_STORED = [f"direction_{name}" for name in Directions._fields]
_summarise = Kernel(summarise, UNOPTIMISED)


def crossing_points(
    problem: Problem, analysis: Analysis, directions: Directions, state: State, numbers: np.ndarray
) -> np.ndarray:
    """The u at which some of the lines pass into failure."""
    assert problem.space is not None
    seed, indices = np.uint32(analysis.seed or 0), numbers.astype(np.uint32)
    u = np.asarray(seeded_normals(seed, MAIN, indices, problem.space.labels))
    alphas = directions.alphas[state["mode"][numbers]]
    return u + (state["distance"][numbers] - (u * alphas).sum(axis=1))[:, None] * alphas


def _lines_at_once(analysis: Analysis, batch: int) -> int:
    return batch if analysis.batch_size else min(batch, BATCH * mesh().size)


def lines_ahead(problem: Problem, catalogue: Catalogue, analysis: Analysis, batch: int) -> None:
    shared, numbers = (problem, catalogue, np.uint32(0)), np.zeros(batch, np.uint32)
    directions = directions_of.ahead(*shared)
    follow_batch.ahead((*shared, directions), numbers[: _lines_at_once(analysis, batch)])


def _followed(shared: tuple, first: int, total: int, size: int) -> State:
    """The next batch of lines."""
    numbers = np.arange(first, min(first + size, total), dtype=np.uint32)
    numbers, real = next(batches(numbers, size))
    lines, masses = follow_batch(shared, numbers)
    columns = {
        "mode": lines.mode,
        "mass": masses,
        "factor_of_safety": 1 + lines.at_foot,
        "distance": lines.crossings.t[:, 0],
        "winner": np.zeros(size, np.int32) if lines.branch is None else lines.branch,
        "resolved": lines.crossings.resolved.all(axis=1),
        "evaluations": 1 + lines.crossings.steps.sum(axis=1),
    }
    return {name: column[:real] for name, column in columns.items()}


def _are_the_same_lines(saved: State, again: State) -> bool:
    count = len(again["mode"])
    moved = abs(saved["distance"][:count] - again["distance"])
    return np.array_equal(saved["mode"][:count], again["mode"]) and np.mean(moved) < 0.05


def simulate(
    evaluator: Evaluator, analysis: Analysis, monitor: Monitor
) -> tuple[LineEstimate, Directions, State, bool]:
    """The same lines as `line_sampling`, a batch at a time on every device.

    Also says whether saved lines were dropped: those along other directions cannot be added up.
    """
    problem, seed, total = evaluator.problem, np.uint32(analysis.seed or 0), sample_count(analysis)
    monitor.stage("Finding the failure modes")
    size, shared = _lines_at_once(analysis, evaluator.batch), (problem, evaluator.catalogue, seed)
    state, afresh = dict(monitor.saved or {}), False
    if _STORED[0] in state:
        directions = Directions._make(state.pop(name) for name in _STORED)
    else:
        directions = jax.device_get(directions_of(*shared))
        if state:
            again = _followed((*shared, directions), 0, len(state["mode"]), size)
            afresh = not _are_the_same_lines(state, again)
            state = {} if afresh else state
    stored: Any = dict(zip(_STORED, directions, strict=True))

    def done() -> int:
        return len(state.get("mode", ()))

    def estimate() -> LineEstimate:
        columns = (
            state["mode"],
            state["mass"],
            state["resolved"],
            state["evaluations"].sum(dtype=np.int32),
        )
        return jax.device_get(_summarise(directions, *columns))

    resumed = done()
    for goal in checkpoints(_FIRST_CHECK, total) if analysis.target_cov else [total]:
        while done() < goal and not (monitor.interrupted and done()):
            new = _followed((*shared, directions), done(), total, size)
            state = {k: np.append(state.get(k, part[:0]), part) for k, part in new.items()}
            monitor.progress(done(), total, (state | stored).copy)
        if analysis.target_cov and resumed <= goal <= done():
            whole, state = state, {name: part[:goal] for name, part in state.items()}
            if estimate().pf_cov <= analysis.target_cov:
                break
            state = whole
    monitor.finished(state | stored, done())
    return estimate(), directions, state, afresh
