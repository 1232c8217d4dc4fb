import jax
import numpy as np
import pytest
from conftest import approx
from scipy import stats

from slopejax.probability import streams


def test_normals_come_from_threefry():
    key = jax.random.key(7, impl="threefry2x32")
    for number in (streams.PILOT, 4_000_000_000, 12345):
        key = jax.random.fold_in(key, np.uint32(number))
    bits = int(jax.random.key_data(key)[0])
    expected = stats.norm.ppf((bits // 2 + 0.5) / 2**32) * (1 if bits % 2 else -1)
    drawn = streams.seeded_normals(7, streams.PILOT, np.uint32([4_000_000_000]), np.uint32([12345]))
    assert drawn[0, 0] == approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", streams.SAMPLINGS)
def test_a_sample_depends_on_its_seed_and_number_alone(sampling):
    labels, chosen = np.arange(5, dtype=np.uint32), np.array([2500, 3, 1100])
    whole = np.asarray(streams.sampler(sampling, 7, labels)(np.arange(3000)))
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            streams.sampler(sampling, 7, labels)(chosen), whole[chosen], atol=1e-5
        )
    assert abs(whole - streams.sampler(sampling, 8, labels)(np.arange(3000))).mean() > 0.5
    assert stats.kstest(whole.ravel(), "norm").pvalue > 0.01


def test_stratified_points_are_scipys_own(double):
    """Checkpoints of the first release hold samples at exactly these points."""
    labels = np.arange(7, dtype=np.uint32)
    engine = stats.qmc.Sobol(7, rng=np.random.default_rng([5, 3]))
    positions = np.array([*range(64), 3_000_000])
    points = np.vstack([engine.random(64), engine.fast_forward(3_000_000 - 64).random(1)])
    drawn = streams.sampler("sobol", 5, labels)(3 + 16 * positions)
    np.testing.assert_allclose(drawn, stats.norm.ppf(points + 2.0**-31), atol=1e-9)
    points = stats.qmc.LatinHypercube(7, rng=np.random.default_rng([5, 2])).random(1024)
    drawn = streams.sampler("latin_hypercube", 5, labels)(np.arange(2000, 3072))
    np.testing.assert_allclose(drawn[48:], stats.norm.ppf(points), atol=1e-9)


@pytest.mark.parametrize("room", [2, 100])
def test_hypercubes_are_scipys_in_any_order_and_with_any_room_to_keep_them(room, monkeypatch):
    monkeypatch.setattr(streams, "_KEPT_NUMBERS", room * 3 * streams.HYPERCUBE_SIZE)
    engines = (stats.qmc.LatinHypercube(3, rng=np.random.default_rng([9, k])) for k in range(7))
    points = np.vstack([engine.random(1024) for engine in engines])
    expected = np.where(points > 0.5, points - 1, points).astype(np.float32)
    tails, scattered = streams._hypercube_tails(9, 3), np.random.default_rng(0).choice(7168, 500)
    for numbers in (np.arange(3000), np.arange(3000, 7168), scattered, scattered[:0]):
        np.testing.assert_array_equal(tails(numbers), expected[numbers])


def test_the_next_batchs_hypercubes_are_shuffled_before_it_is_asked_for(monkeypatch):
    started, submit = [], streams._shufflers.submit
    monkeypatch.setattr(
        streams._shufflers, "submit", lambda *call: started.append(call[2]) or submit(*call)
    )
    tails = streams._hypercube_tails(0, 3)
    tails(np.arange(2048))
    assert started == [0, 1, 2, 3]
    tails(np.arange(2048, 4096))
    tails(np.array([5, 9000]))  # not a run
    assert started == [0, 1, 2, 3, 4, 5, 8]
