"""The searches for sampling that need no pool: a given surface, the grid, or its two stages."""

from collections.abc import Callable
from functools import cache

import numpy as np

from slopejax.runtime.devices import batches
from slopejax.sampling.evaluator import Evaluator, Normals, Searched
from slopejax.sampling.shortlist import Shortlist, can_shortlist
from slopejax.search.grid import two_stages

SampleSearch = Callable[[Normals, np.ndarray], Searched]
_WORTH_A_SHORTLIST = 1024  # samples; shorter runs would not repay building one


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
    is_coarse = two_stages(evaluator.problem.model.search).is_coarse
    whole, coarse = (evaluator.plan(evaluator.admissible & part) for part in (True, is_coarse))

    def search(normals: Normals, numbers: np.ndarray) -> Searched:
        best = evaluator.search(coarse, normals, numbers).best
        centre = np.where(np.isfinite(best.factor), best.winner, -1).astype(np.int32)
        return evaluator.search(whole, normals, numbers, best._replace(centre=centre))

    return search


def direct_search(evaluator: Evaluator) -> SampleSearch:
    if not evaluator.problem.searches:
        return lambda *samples: evaluator.search(None, *samples)
    is_improved = evaluator.problem.model.search.strategy == "improved_entry_exit"
    return _in_two_stages(evaluator) if is_improved else _whole_grid(evaluator)
