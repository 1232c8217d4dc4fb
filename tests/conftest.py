import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from typer.testing import CliRunner

from slopejax.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
# A coarse grid and few slices keep sampling tests quick. Tests that use it share compiled kernels.
SMALL = {"search.points": [9, 9, 7], "analysis.slices": 20, "analysis.samples": 600}


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def as_flags(changes):
    return [part for path, value in changes.items() for part in ("--set", f"{path}={value}")]


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["SLOPEJAX_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli():
    """Run the command line in this process. A traceback fails the test."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
