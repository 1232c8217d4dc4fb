import json
import os
import subprocess
import tomllib

import jax
import numpy as np
import pytest
from conftest import CONFIGS, PROGRAM, ROOT
from packaging.requirements import Requirement

from slopejax.analysis import whole_slope
from slopejax.cli import computing, diagnosis, running
from slopejax.io import cache
from slopejax.probability import karhunen_loeve
from slopejax.runtime import compiling

ON_A_CIRCLE = [str(CONFIGS / "simple.toml"), "--set", "surface.circle=[5, 20, 23]"]
BROKEN_PLUGIN = """
import os
from jax.extend.backend import register_backend_factory

def start():
    grabs = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")
    raise RuntimeError(f"the driver is too old (preallocate: {grabs})")

def initialize():
    register_backend_factory("card", start, priority=500, fail_quietly=False)
"""


@pytest.fixture
def with_a_broken_plugin(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/broken.py").write_text(BROKEN_PLUGIN)
    unset = ("JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["PYTHONPATH"] = str(tmp_path)
    return lambda *words: subprocess.run(
        [*PROGRAM, *words], env=environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_a_broken_plugin_is_explained_and_the_cpu_still_works(with_a_broken_plugin):
    refused = with_a_broken_plugin("run", *ON_A_CIRCLE)
    assert refused.returncode == 2 and "Traceback" not in refused.stderr
    assert "too old (preallocate: false)" in refused.stderr and "--device cpu" in refused.stderr
    solved = with_a_broken_plugin("run", *ON_A_CIRCLE, "--device", "cpu", "--json")
    assert json.loads(solved.stdout)["status"] == "ok"
    assert with_a_broken_plugin("check", *ON_A_CIRCLE).returncode == 0
    doctor = with_a_broken_plugin("doctor")
    assert doctor.returncode == 2 and "jaxlib" in doctor.stdout and "too old" in doctor.stderr


def test_stored_kernels_go_with_the_versions_of_the_compiler_and_its_plugin(monkeypatch):
    keys = {cache._fingerprint()}
    monkeypatch.setattr(cache.jaxlib, "__version__", "99")
    keys.add(cache._fingerprint())
    monkeypatch.setattr(cache.metadata, "version", lambda name: "99")
    assert len(keys | {cache._fingerprint()}) == 3


@pytest.mark.long
@pytest.mark.slow
def test_doctor_passes_a_sound_device(cli):
    result = cli("doctor")
    assert result.exit_code == 0 and "device 0" in result.stdout and "within" in result.stdout


@pytest.mark.parametrize("wrong", [1.001, np.nan])
def test_doctor_fails_an_inaccurate_device(wrong, cli, monkeypatch):
    monkeypatch.setattr(diagnosis, "_factors", iter([np.array([1, wrong]), np.ones(2)]).__next__)
    result = cli("doctor")
    assert result.exit_code == 3 and "--precision 64" in result.stderr


@pytest.mark.slow
def test_doctor_notices_a_device_whose_eigenvectors_are_wrong(monkeypatch):
    sound, eigen = diagnosis._factors(), karhunen_loeve._eigen
    monkeypatch.setattr(karhunen_loeve, "_eigen", lambda matrix: eigen(1.1 * matrix))
    on_given = whole_slope._on_given.function
    monkeypatch.setattr(compiling, "store", None)
    monkeypatch.setattr(whole_slope, "_on_given", compiling.Kernel(on_given))
    assert not np.allclose(diagnosis._factors(), sound, rtol=1e-3)


def test_out_of_memory_in_a_later_batch_is_explained(cli, monkeypatch):
    def exhausted(*_):
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB")

    monkeypatch.setattr(running, "execute", exhausted)
    result = cli("run", *ON_A_CIRCLE)
    assert result.exit_code == 3 and "lower analysis.batch_size" in result.stderr


def test_the_optax_that_does_not_import_is_not_admitted():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (optax,) = (need.specifier for need in map(Requirement, needs) if need.name == "optax")
    assert "0.2.7" not in optax


SLURM = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "node[3-4]", "SLURM_NTASKS": "2"}
SLURM |= {"SLURM_PROCID": "0", "SLURM_LOCALID": "0", "JAX_COORDINATOR_PORT": "7000"}


@pytest.mark.parametrize(
    ("coordinator", "bind", "environment", "expected"),
    [
        ("node1:7621", None, {}, ("node1:7621", "node1:7621")),
        ("node1:7621", "[::]:7621", {}, ("node1:7621", "[::]:7621")),
        (None, None, {"JAX_COORDINATOR_ADDRESS": "node2:1"}, ("node2:1", "node2:1")),
        ("node1:1", None, {"JAX_COORDINATOR_BIND_ADDRESS": "fast1:1"}, ("node1:1", "fast1:1")),
        (None, None, SLURM, ("node3:7000", "node3:7000")),
    ],
)
def test_the_coordinator_listens_at_its_own_address_unless_told_otherwise(
    coordinator, bind, environment, expected, monkeypatch
):
    def initialize(address, *_, coordinator_bind_address):
        asked.append((address, coordinator_bind_address))

    asked = []
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(os, "environ", environment)
    computing._join(computing.Cluster(True, coordinator, None, None, bind))
    assert asked == [expected]
