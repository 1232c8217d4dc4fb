import jax
import numpy as np
import pytest

from slopejax.runtime import devices


def with_room_for(samples, monkeypatch, kind=jax.errors.JaxRuntimeError):
    """A kernel that runs out of memory on larger batches, and the sizes that it was given."""
    kernel, tried = devices.ShardedKernel(lambda scale, x: (scale * x, x.min(0)[None])), []

    def limited(scale, x):
        tried.append(len(x))
        if len(x) > samples:
            raise kind("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB")
        return kernel.function(scale, x)

    limited.bound = lambda *arguments: lambda: limited(*arguments)
    monkeypatch.setattr(kernel, "kernel", limited)
    return kernel, tried


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_out_of_memory_halves_the_batch_and_goes_on(kind, monkeypatch):
    kernel, tried = with_room_for(3, monkeypatch, kind)
    batches = [np.arange(11.0), np.arange(11.0) + 20]
    for batch, (scaled, least) in zip(batches, kernel.each(2.0, batches), strict=True):
        assert scaled.tolist() == (2 * batch).tolist() and least.min() == batch[0]
    tried.clear()
    kernel.each(2.0, batches)
    assert max(tried) == 3


def test_one_sample_that_does_not_fit_is_an_error(monkeypatch):
    with pytest.raises(RuntimeError, match="RESOURCE_EXHAUSTED"):
        with_room_for(0, monkeypatch)[0](2.0, np.arange(4.0))


def test_another_error_is_not_taken_for_a_lack_of_memory(monkeypatch):
    kernel, tried = with_room_for(3, monkeypatch, lambda _: ValueError("shapes differ"))
    with pytest.raises(ValueError, match="shapes differ"):
        kernel(2.0, np.arange(8.0))
    assert tried == [8]
