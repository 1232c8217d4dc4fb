import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import quick_compiling
from hypothesis import settings
from typer.testing import CliRunner

import slopejax as sj
from slopejax.cli import app
from slopejax.io import cache
from slopejax.runtime import compiling

gc.set_threshold(200_000)  # as the command line does
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# XLA reads its flags once. These are for what compiles outside kernels, in this process alone.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
with mock.patch.dict(os.environ, XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} {_FLAGS}"):
    jax.jit(lambda: 0)()

ROOT = Path(__file__).parents[1]
CONFIGS, PUBLISHED = ROOT / "configs", ROOT / "experiments/published"
PROGRAM = [sys.executable, "-m", "slopejax"]
QUICK_PROGRAM = [sys.executable, quick_compiling.__file__]  # shares the tests' kernels
# A coarse grid and few slices keep sampling tests quick. Tests that use it share compiled kernels.
SMALL = {"search.points": [9, 9, 7], "analysis.slices": 20, "analysis.samples": 600}


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def least(model, **options):
    return sj.stability(model, **options).factor_of_safety


def study(name="c_phi", changes=None):
    """A shipped config, made small."""
    return sj.load(CONFIGS / f"{name}.toml", SMALL | (changes or {}))


def factors(result):
    return result.arrays["factor_of_safety"]


def as_flags(changes):
    return [part for path, value in changes.items() for part in ("--set", f"{path}={value}")]


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """One new cache for all workers; or TEST_CACHE_DIR, which several runs can share."""
    base = tmp_path_factory.getbasetemp()
    new = (base if worker_id == "master" else base.parent) / "cache"
    os.environ["SLOPEJAX_CACHE_DIR"] = os.environ.get("TEST_CACHE_DIR", str(new))
    with cache.if_possible():
        store = compiling.store
    compiling.store = store  # JAX's own cache would cost the tests more than it saves


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli():
    """Run the command line in this process. A traceback fails the test."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def in_two_processes():
    """Run a command as two processes of two devices each, on a network of their own.

    `meanwhile` is a shell command, in which $other is process 1. Their exit statuses print last.
    """
    private, prepare = ["unshare", "-nu", "sh", "-c"], "hostname localhost && ip link set lo up"
    if not shutil.which("unshare") or subprocess.call([*private, prepare]):
        pytest.skip("no private network namespace can be made here")
    start = '"$@" --distributed --coordinator 127.0.0.1:7621 --processes 2'
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}

    def run(words, meanwhile=":"):
        script = f"""{prepare} || exit
            {start} --process-id 1 & other=$!
            {start} --process-id 0 & first=$!
            {meanwhile}
            wait $first; echo $?; wait $other; echo $?"""
        return subprocess.run(
            [*private, script, "sh", *QUICK_PROGRAM, *map(str, words)],
            capture_output=True,
            text=True,
            env=environment | {"JAX_NUM_CPU_DEVICES": "2"},
            timeout=400,
        )

    return run
