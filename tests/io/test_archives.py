import numpy as np
import pytest

from slopejax.io.files import npz_bytes, read_npz


def test_archives_do_not_depend_on_the_keywords_of_savez(tmp_path, monkeypatch):
    def savez_before_2_2(file, **arrays):
        raise AssertionError("this would store allow_pickle as an array")

    monkeypatch.setattr(np, "savez", savez_before_2_2)
    arrays = {"factors": np.arange(3.0), "about": np.array("text"), "count": np.int64(4)}
    (tmp_path / "a.npz").write_bytes(npz_bytes(arrays))
    with np.load(tmp_path / "a.npz") as stored:
        np.testing.assert_equal(dict(stored), arrays)
    with pytest.raises(ValueError, match="allow_pickle"):
        npz_bytes({"objects": np.array([{}])})


def test_archives_with_a_stray_keyword_still_open(tmp_path):
    (tmp_path / "a.npz").write_bytes(npz_bytes({"allow_pickle": False, "factors": np.ones(2)}))
    np.testing.assert_equal(read_npz(tmp_path / "a.npz"), {"factors": np.ones(2)})
