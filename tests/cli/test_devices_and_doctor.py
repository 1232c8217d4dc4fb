import json
import os
import subprocess

import numpy as np
import pytest
from conftest import CONFIGS, PROGRAM

from slopejax.cli import diagnosis
from slopejax.io import cache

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
