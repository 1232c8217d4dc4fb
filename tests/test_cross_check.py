import subprocess
import sys

import cross_check
import pytest
from cross_check import Batch

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "batch",
    [
        # No length affects the second slope's beta, so its differences would be all rounding.
        Batch("random forces", "bishop", 4, skipped=2),
        pytest.param(Batch("layered", "bishop", 9), marks=pytest.mark.long),
        pytest.param(Batch("plain", "janbu_corrected", 2, "polyline"), marks=pytest.mark.long),
    ],
    ids=lambda batch: f"{batch.group}-{batch.shape}",
)
def test_independent_routes_agree(batch):
    counts = cross_check.run_batch(batch, seed=0)
    assert counts["slopes", True] == batch.count and not cross_check.shortfalls(counts)


def test_they_agree_in_the_code_that_users_get():
    words = [sys.executable, cross_check.__file__, "--seed=0", "--batch=plain,spencer,8,circle,64"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "8 slopes" in done.stdout, done.stdout + done.stderr
