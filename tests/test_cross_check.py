import subprocess
import sys

import pytest
from conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "batch",
    [
        # No length affects the second slope's beta, so its differences would be all rounding.
        pytest.param("random forces,bishop,6,circle,32,2", marks=pytest.mark.long),
        pytest.param("layered,bishop,9", marks=pytest.mark.long),
        "plain,spencer,8,circle,64",
        pytest.param("plain,janbu_corrected,2,polyline", marks=pytest.mark.long),
    ],
)
def test_independent_routes_agree(batch):
    words = [
        sys.executable,
        ROOT / "experiments/verification/cross_check.py",
        "--seed",
        "0",
        "--batch",
        batch,
    ]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{batch.split(',')[2]} slopes" in done.stdout
