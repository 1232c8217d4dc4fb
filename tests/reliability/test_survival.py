import jax
import numpy as np
import pytest
from conftest import approx
from scipy import integrate, stats

from slopejax import reliability


def now(u):
    """A strength of N(7, 1) under a load of N(5, 1)."""
    return 7 + u[0] - (5 + u[1])


def exact(load):
    def failing(strength):
        return stats.norm.pdf(strength - 7) * stats.norm.sf(strength - 5)

    return integrate.quad(failing, load, 20)[0] / stats.norm.sf(load - 7)


@pytest.mark.slow
def test_lines_give_the_exact_index_and_its_gradient():
    def index(load):
        found = reliability.line_sampling(
            now, 2, samples=20_000, survived=lambda u: 7 + u[0] - load
        )
        return found.beta, found

    solve = jax.jit(jax.value_and_grad(index, has_aux=True))
    assert stats.norm.isf(exact(6)) == approx(1.85524, abs=1e-5)
    for load in (6.0, 3.0, 7.5):
        (_, found), slope = solve(load)
        assert abs(found.pf / exact(load) - 1) < 3 * found.pf_cov + 1e-4 and found.pf_cov < 0.08
        ends = stats.norm.isf([exact(load - 0.01), exact(load + 0.01)])
        assert slope == approx(np.diff(ends)[0] / 0.02, rel=0.1, abs=2e-3)
    assert solve(6.0)[0][0] == approx(1.85524, abs=0.015)


@pytest.mark.parametrize("load", [6, 9])  # the second has only a 2% chance of being survived
def test_subset_simulation_gives_the_exact_probability(load):
    found = reliability.subset_simulation(
        now, 2, samples=50_000, survived=lambda u: 7 + u[0] - load
    )
    assert abs(found.pf / exact(load) - 1) < 3 * found.pf_cov < 0.4


@pytest.mark.slow
def test_lines_count_several_states_that_cross_them_either_way():
    u = np.random.default_rng(0).normal(size=(3, 4_000_000))

    def present(u):
        return jax.numpy.minimum(2 - u[0], 2.2 - 0.6 * u[1] - 0.8 * u[2])

    past = [lambda u: 2.1 - 0.9 * u[0] + 0.4 * u[1], lambda u: 0.5 + 0.7 * u[2] + 0.7 * u[0]]
    stood = (past[0](u) > 0) & (past[1](u) > 0)
    found = jax.jit(lambda: reliability.line_sampling(present, 3, samples=4000, survived=past))()
    assert abs(found.pf / np.mean(np.asarray(present(u))[stood] < 0) - 1) < 3 * found.pf_cov < 0.1


def test_a_state_that_cannot_have_stood_gives_no_answer():
    with pytest.raises(ValueError, match="no u was found at which it stands"):
        reliability.subset_simulation(now, 2, samples=200, survived=lambda u: -1 - u[0] ** 2)
