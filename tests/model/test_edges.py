import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from slopejax.section.edges import table_of


@settings(max_examples=8)
@given(st.lists(st.integers(2, 90), min_size=1, max_size=6))
def test_a_table_holds_each_edge_once_and_little_else(lengths):
    random = np.random.default_rng(lengths)
    lines = [random.random((count, 2), np.float32) for count in lengths]
    table = table_of(lines)
    of_rows = np.linalg.norm(np.diff(table.points, axis=1), axis=-1)
    whole = [np.linalg.norm(np.diff(line, axis=0), axis=-1).sum() for line in lines]
    np.testing.assert_allclose(table.summed(jnp.asarray(of_rows.sum(axis=1))), whole, rtol=1e-5)
    assert of_rows.size < 2 * sum(lengths) + 4 * len(lengths)
