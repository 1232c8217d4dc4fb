"""Line sampling over the whole slope, in resumable batches."""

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


def simulate(
    evaluator: Evaluator, analysis: Analysis, monitor: Monitor
) -> tuple[LineEstimate, Directions, State]:
    """The same lines as `line_sampling`, a batch at a time on every device."""
    problem, seed, total = evaluator.problem, np.uint32(analysis.seed or 0), sample_count(analysis)
    monitor.stage("Finding the failure modes")
    size, shared = _lines_at_once(analysis, evaluator.batch), (problem, evaluator.catalogue, seed)
    directions, state = jax.device_get(directions_of(*shared)), dict(monitor.saved or {})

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
            numbers, real = next(
                batches(np.arange(done(), min(done() + size, total), dtype=np.uint32), size)
            )
            lines, masses = follow_batch((*shared, directions), numbers)
            new = {
                "mode": lines.mode,
                "mass": masses,
                "factor_of_safety": 1 + lines.at_foot,
                "distance": lines.crossings.t[:, 0],
                "winner": np.zeros(size, np.int32) if lines.branch is None else lines.branch,
                "resolved": lines.crossings.resolved.all(axis=1),
                "evaluations": 1 + lines.crossings.steps.sum(axis=1),
            }
            state = {k: np.append(state.get(k, part[:0]), part[:real]) for k, part in new.items()}
            monitor.progress(done(), total, state.copy)
        if analysis.target_cov and resumed <= goal <= done():
            whole, state = state, {name: part[:goal] for name, part in state.items()}
            if estimate().pf_cov <= analysis.target_cov:
                break
            state = whole
    monitor.finished(state, done())
    return estimate(), directions, state
