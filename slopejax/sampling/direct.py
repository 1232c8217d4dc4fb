"""The searches for sampling that need no pool: a given surface, the grid, or its two stages."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np

from slopejax.pytree import take
from slopejax.runtime.devices import batches
from slopejax.sampling.batch_search import Best
from slopejax.sampling.evaluator import Evaluator, Normals, Searched
from slopejax.sampling.shortlist import Shortlist, can_shortlist
from slopejax.search.grid import two_stages

SampleSearch = Callable[[Normals, np.ndarray], Searched]
_WORTH_A_SHORTLIST = 1024  # samples; shorter runs would not repay building one
_GROUPS_SORTED = 8


def _whole_grid(evaluator: Evaluator) -> SampleSearch:
    """Earlier winners go first, and leave few trials that need a second look."""
    problem, catalogue = evaluator.problem, evaluator.catalogue
    nothing = np.zeros_like(evaluator.admissible)
    has_won, done, is_linear = nothing.copy(), 0, can_shortlist(problem, catalogue)
    shortlist = cache(lambda: Shortlist(problem, catalogue))
    whole = evaluator.plan(evaluator.admissible)

    def among_rivals(normals: Normals, numbers: np.ndarray) -> Searched:
        best = evaluator.search(evaluator.plan(has_won), normals, numbers).best
        rivals = nothing.copy()
        for rows, _ in batches(np.arange(len(numbers)), evaluator.batch):
            rivals |= shortlist().rivals(normals(numbers[rows]), best.factor[rows])
        return evaluator.search(evaluator.plan(rivals, nothing), normals, numbers, best)

    def search(normals: Normals, numbers: np.ndarray) -> Searched:
        nonlocal done
        if is_linear and done >= _WORTH_A_SHORTLIST:
            searched = among_rivals(normals, numbers)
        else:
            plan = evaluator.warmed(whole, has_won) if has_won.any() else whole
            searched = evaluator.search(plan, normals, numbers)
        has_won[searched.best.winner[np.isfinite(searched.best.factor)]] = True
        done += len(numbers)
        return searched

    return search


def _in_two_stages(evaluator: Evaluator) -> SampleSearch:
    """Samples are sorted by their coarse winners, so that a batch has few windows to search."""
    stages, admissible = two_stages(evaluator.problem.model.search), evaluator.admissible
    coarse, together = evaluator.plan(admissible & stages.is_coarse), evaluator.samples_at_once

    def in_windows(normals: Normals, numbers: np.ndarray, best: Best) -> Searched:
        plan = evaluator.plan(admissible & stages.windows(best.centre), np.zeros_like(admissible))
        return evaluator.search(plan, normals, numbers, best)

    def search(normals: Normals, numbers: np.ndarray) -> Searched:
        best = evaluator.search(coarse, normals, numbers).best
        best = best._replace(centre=np.where(np.isfinite(best.factor), best.winner, np.int32(-1)))
        order = np.argsort(best.centre, kind="stable")
        groups = np.split(order, range(together, len(order), together))
        parts = [in_windows(normals, numbers[rows], take(best, rows)) for rows in groups]
        return take(jax.tree.map(lambda *each: np.concatenate(each), *parts), np.argsort(order))

    return search


def _is_improved(evaluator: Evaluator) -> bool:
    problem = evaluator.problem
    return problem.searches and problem.model.search.strategy == "improved_entry_exit"


def samples_in_a_step(evaluator: Evaluator) -> int:
    """How many to give a search at a time. A run can stop only between such steps."""
    return evaluator.samples_at_once * (_GROUPS_SORTED if _is_improved(evaluator) else 1)


def direct_search(evaluator: Evaluator) -> SampleSearch:
    if not evaluator.problem.searches:
        return lambda *samples: evaluator.search(None, *samples)
    return _in_two_stages(evaluator) if _is_improved(evaluator) else _whole_grid(evaluator)
