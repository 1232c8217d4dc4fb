"""Sampling by `auto` against solving a whole grid, on each kind of ground."""

import families
import pytest

import slopejax as sj
from slopejax.solvers.yielding import score

pytestmark = pytest.mark.slow


@pytest.mark.long
@pytest.mark.parametrize(
    ("group", "kind"),
    [
        ("random rock", "monte_carlo"),
        ("random drawdown", "monte_carlo"),
        ("random floored", "monte_carlo"),
        ("random soft", "yield_acceleration"),
    ],
)
def test_no_circle_of_the_grid_is_much_lower(group, kind):
    def factors(strategy):
        changes = {
            "search.points": (9, 9, 7),
            "search.strategy": strategy,
            "search.shape": "circle",
        }
        model = sj.replace(families.slope(group, 0)[1], changes)
        arrays = sj.run(sj.Study(model, sj.Analysis(kind, slices=20, samples=64))).arrays
        return arrays["factor_of_safety"] if kind == "monte_carlo" else score(arrays[kind])

    assert (factors("auto") / factors("entry_exit")).max() < 1.003
