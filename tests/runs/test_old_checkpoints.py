"""What is left out must not change the answer, and what is cut off must be said."""

import json
import shutil

import numpy as np
import pytest
from conftest import ROOT, study

from slopejax.io import checkpoint
from slopejax.io.files import npz_bytes, read_npz


def test_samples_that_may_not_have_followed_a_boundary_are_warned_of_for_good(tmp_path):
    def as_an_earlier_release_wrote(asked):
        checkpoint.save(tmp_path, checkpoint.Restored(asked), 32, {"winner": np.zeros(5)}, 5)
        assert not checkpoint.restore(tmp_path, asked, 32).warnings
        stored = read_npz(path := tmp_path / checkpoint.CHECKPOINT)
        about = json.loads(str(stored["about"]))
        del about["follows_boundaries"]
        path.write_bytes(npz_bytes(stored | {"about": np.array(json.dumps(about))}))
        return checkpoint.restore(tmp_path, asked, 32)

    assert not as_an_earlier_release_wrote(study("layered")).warnings
    moving = study("layered", {"layers.0.bottom": {"distribution": "normal", "mean": 4, "std": 1}})
    begun = as_an_earlier_release_wrote(moving)
    checkpoint.save(tmp_path, begun, 32, {"winner": np.zeros(9)}, 9)
    for restored in (begun, checkpoint.restore(tmp_path, moving, 32)):
        assert "Pf low" in restored.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "array"), [("first_defaults", "factor_of_safety"), ("line_sampling", "line_distance")]
)
def test_an_old_checkpoint_resumes_as_it_began(name, array, cli, tmp_path):
    """`continued.npy` is what the release that wrote the checkpoint gave for 400 samples."""
    out = shutil.copytree(ROOT / "tests/stored/format_1" / name, tmp_path / "out")
    for samples in (300, 400):
        words = [out / "config.resolved.toml", "--out", out, "--resume", "--json"]
        result = json.loads(cli("run", *words, "--set", f"analysis.samples={samples}").stdout)
    with np.load(out / "samples.npz") as arrays:
        errors = abs(arrays[array] - np.load(out / "continued.npy"))
    assert errors.mean() < (1e-5 if name == "first_defaults" else 0.02)
    assert any("earlier defaults" in warning for warning in result["warnings"])
    assert not any("afresh" in warning for warning in result["warnings"] if "lines" in warning)


@pytest.mark.slow
def test_an_old_subset_simulation_keeps_its_run_and_adds_the_same_next_one(cli, tmp_path):
    """`continued.npy` is the Pf of each run that the first release gave for 10,000 samples."""
    out = shutil.copytree(ROOT / "tests/stored/format_1/subset_simulation", tmp_path / "out")
    words = [out / "config.resolved.toml", "--out", out, "--resume"]
    assert cli("run", *words, "--set", "analysis.samples=10000").exit_code == 0
    with np.load(out / "samples.npz") as arrays:
        runs, expected = arrays["run_pf"], np.load(out / "continued.npy")
    # A chain can turn on rounding, and then differs as another run would.
    assert runs[0] == expected[0] and runs[1] == pytest.approx(expected[1], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "arrays", "tolerance"),
    [
        ("grids_and_shifts", "checkpoint", ["factor_of_safety"], 1e-4),
        ("site_data", "checkpoint", ["factor_of_safety", "survived_0_factor_of_safety"], 2e-3),
        ("reinforced", "checkpoint", ["factor_of_safety"], 5e-3),
        ("stages", "checkpoint", ["factor_of_safety"], 2e-3),
        ("newmark", "samples", ["yield_acceleration", "displacement"], 2e-3),
    ],
)
def test_a_stored_run_keeps_its_samples(name, file, arrays, tolerance, cli, tmp_path):
    out = shutil.copytree(ROOT / "tests/stored/format_1" / name, tmp_path / "out")
    then, words = read_npz(out / f"{file}.npz"), [out / "config.resolved.toml", "--out", out]
    count = len(then[arrays[0]])
    assert cli("report", out).exit_code == 0
    for flag in ("--resume", "--overwrite"):
        assert cli("run", *words, flag, "--set", f"analysis.samples={count + 20}").exit_code == 0
        now = read_npz(out / f"{file}.npz")
        for array in arrays:
            np.testing.assert_allclose(now[array][:count], then[array], tolerance)
            assert len(now[array]) == count + 20
        if name == "grids_and_shifts":
            assert np.isfinite(read_npz(out / "samples.npz")["water.table.shift"]).sum() == 60
