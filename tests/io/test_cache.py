import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from conftest import approx

import slopejax as sj
from slopejax.io import cache
from slopejax.probability.distributions import from_normal
from slopejax.runtime import compiling

SCRIPT = """
import json, sys, jax, slopejax as sj
from slopejax.io.cache import KernelStore
sj.use_cache(sys.argv[1])
jax.config.update("jax_num_cpu_devices", 1)  # only possible before JAX has started
built, build = [], KernelStore.build
KernelStore.build = lambda self, key, compile_: built.append(key) or build(self, key, compile_)

def beta(mean):
    clay = sj.Soil(20, sj.Lognormal(mean, cov=0.2))
    model = sj.Model(sj.Geometry(height=5, run=2, depth=5), {"clay": clay})
    return sj.form(model, surface=sj.Surface(circle=(5, 10, 12)), slices=10).beta

print(json.dumps([*map(float, jax.value_and_grad(beta)(float(sys.argv[2])))]))
print(len(built))
"""


@pytest.fixture(autouse=True)
def settings_put_back():
    with cache.if_possible():
        yield


@pytest.mark.slow
def test_a_second_run_of_a_script_builds_nothing_and_takes_its_own_numbers(tmp_path):
    def run(mean):
        words = [sys.executable, "-c", SCRIPT, tmp_path / "new" / "folder", str(mean)]
        return map(json.loads, subprocess.check_output(words, text=True).splitlines())

    ((first, _), built_first), ((second, slope), built_second) = run(30), run(36)
    spread = np.sqrt(np.log(1 + 0.2**2))  # F is lognormal, in proportion to the mean
    assert built_first > 0 == built_second
    assert second - first == approx(np.log(36 / 30) / spread, rel=1e-3)
    assert slope == approx(1 / 36 / spread, rel=1e-3)


def test_what_stored_code_gives_can_be_differentiated(tmp_path):
    store, x = cache.KernelStore(tmp_path), np.arange(3, dtype=np.float32)
    store.build("double", jax.jit(lambda x: 2 * x).lower(x).compile)
    assert jax.grad(lambda y: (y * y).sum())(store.find("double").load()(x)).tolist() == [0, 4, 8]


def test_stored_code_that_does_not_load_is_compiled_again(tmp_path, monkeypatch):
    sj.use_cache(tmp_path)
    x, tried = np.arange(3, dtype=np.float32), []
    compiling.Kernel(jax.numpy.cumsum)(x)

    def refuse(*_, **__):
        tried.append(True)
        raise RuntimeError("built for another processor")

    monkeypatch.setattr(cache.serialize_executable, "deserialize_and_load", refuse)
    again = compiling.Kernel(jax.numpy.cumsum)
    assert again.precompile(x).shape == (3,)
    assert again(x).tolist() == again(x).tolist() == [0, 1, 3] and len(tried) == 1


def test_only_its_own_old_folders_are_cleared_away(tmp_path):
    ours, others = [f"kernels-{k:016x}" for k in range(6)], [f"kernels-{k}" for k in range(6)]
    for age, name in enumerate(ours + others):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    sj.use_cache(tmp_path)
    compiling.Kernel(lambda x: -x)(np.ones(7, np.float32))
    left = {path.name for path in tmp_path.iterdir()} - {compiling.store.folder.name}
    assert left == {*ours[:3], *others}


def test_a_folder_that_cannot_be_used_is_never_passed_over_quietly(tmp_path, monkeypatch):
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    (file := tmp_path / "file").touch()
    before = compiling.store
    for folder in (shared, file, file / "under", "", 3, True, "a\0b"):
        with pytest.raises(sj.InputError, match=r"folder = .*only you can write to"):
            sj.use_cache(folder)
    monkeypatch.setenv("SLOPEJAX_CACHE_DIR", str(shared))
    with pytest.warns(UserWarning, match="others can write to it"):
        sj.use_cache()
    assert compiling.store is before
    assert not list(shared.iterdir())


def test_code_that_holds_a_users_function_is_not_stored(monkeypatch):
    """Its key would name the function by an address, where another process may have another."""
    asked = []
    store = SimpleNamespace(find=asked.append, build=lambda _, compile_: compile_())
    monkeypatch.setattr(compiling, "store", store)
    kernel = compiling.Kernel(lambda parts: from_normal(parts["a"][0], 0.0))
    assert kernel({"a": [sj.Quantile(lambda p: 4 * p)]}) == pytest.approx(2) and not asked
    assert kernel({"a": [sj.Uniform(0, 4)]}) == pytest.approx(2) and asked


def test_pruning_goes_through_the_folder_that_xla_keeps_on_a_card(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_BYTES_KEPT", 25)
    (tmp_path / "autotuning").mkdir()
    names = ["new.kernel", "autotuning/new", "autotuning/old", "old.kernel"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache._prune(tmp_path.parent, tmp_path)
    assert [(tmp_path / name).exists() for name in names] == [True, True, False, False]


def test_stored_lapack_calls_run_where_the_default_device_is_a_card(tmp_path):
    matrix = np.diag(np.float32([4, 9]))
    compile_ = jax.jit(jax.numpy.linalg.cholesky).lower(matrix).compile
    cache.KernelStore(tmp_path).build("cholesky", compile_)
    script = """
import pathlib, sys, jax, numpy as np
from slopejax.io.cache import KernelStore
lower = jax.stages.Traced.lower
def for_a_card(self, lowering_platforms=None, **options):
    return lower(self, lowering_platforms=lowering_platforms or ("tpu",), **options)
jax.stages.Traced.lower = for_a_card
stored = KernelStore(pathlib.Path(sys.argv[1])).find("cholesky").load()
print(stored(np.diag(np.float32([4, 9]))).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path])
    assert json.loads(printed) == [[2, 0], [0, 3]]
