import pytest
from cross_check import Batch, run_batch, shortfalls

pytestmark = pytest.mark.slow

BATCHES = [
    Batch("random forces", "bishop", 8),
    Batch("random layers", "bishop", 4),
    Batch("layered", "bishop", 16),
    Batch("plain", "spencer", 8, bits=64),
    Batch("plain", "janbu_corrected", 2, "polyline"),
]


@pytest.mark.parametrize("batch", BATCHES, ids=lambda batch: "-".join(map(str, batch)))
def test_independent_routes_agree(batch):
    counts = run_batch(batch, seed=0)
    assert sum(counts.values()) > 3 * batch.count
    assert not shortfalls(counts)
