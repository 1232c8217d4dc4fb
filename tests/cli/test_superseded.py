"""Runs that another solver wrote: kept whole, and solved again."""

import errno
import json
import shutil

import numpy as np
import pytest
from conftest import ROOT

from slopejax.io.files import read_npz
from slopejax.version import SOLVER

STORED = ROOT / "tests/stored/format_1"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def resumed(cli, out, *more):
    return cli("run", out / "config.resolved.toml", "--out", out, "--resume", "--json", *more)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "array", "tolerance"),
    [
        ("monte_carlo", "samples", "factor_of_safety", 0.01),
        ("first_defaults", "samples", "factor_of_safety", None),  # its fields covered another box
        ("line_sampling", "samples", "line_distance", None),
        ("subset_simulation", "samples", "run_pf", None),
        ("grids_and_shifts", "checkpoint", "factor_of_safety", 0.01),
        ("site_data", "checkpoint", "survived_0_factor_of_safety", 0.05),
        ("reinforced", "checkpoint", "factor_of_safety", 0.01),
        ("stages", "checkpoint", "factor_of_safety", 0.01),
        ("newmark", "samples", "yield_acceleration", 0.01),
    ],
)
def test_a_stored_run_is_kept_whole_and_solved_again(name, file, array, tolerance, cli, tmp_path):
    """The samples are the same ones, so their values are near what they were."""
    out = shutil.copytree(STORED / name, tmp_path / "out")
    done = resumed(cli, out)
    result = json.loads(done.stdout)
    assert done.exit_code == 0 and result["provenance"]["solver"] == SOLVER
    assert "solver_1" in done.stderr and "solved again" in " ".join(result["notes"])
    assert contents(out / "solver_1") == contents(STORED / name)
    assert cli("report", out / "solver_1").exit_code == 0

    fresh = tmp_path / "fresh"
    assert cli("run", STORED / name / "config.resolved.toml", "--out", fresh).exit_code == 0
    then, now, afresh = (read_npz(at / f"{file}.npz")[array] for at in (STORED / name, out, fresh))
    np.testing.assert_array_equal(now, afresh)
    if tolerance:
        assert np.mean(abs(now / then - 1)) < tolerance

    assert "solver" not in resumed(cli, out).stderr and not (out / "solver_1_2").exists()


@pytest.mark.slow
def test_a_result_with_no_checkpoint_is_kept_too_and_no_earlier_copy_is_replaced(cli, tmp_path):
    out = shutil.copytree(STORED / "factor_of_safety", tmp_path / "out")
    (out / "solver_1").mkdir()
    assert resumed(cli, out).exit_code == 0
    assert contents(out / "solver_1_2") == contents(STORED / "factor_of_safety")
    assert not contents(out / "solver_1")


def test_a_changed_study_or_a_full_disk_leaves_the_old_run_as_it_was(cli, tmp_path, monkeypatch):
    out = shutil.copytree(STORED / "monte_carlo", tmp_path / "out")
    changed = resumed(cli, out, "--set", "soils.clay.unit_weight=21")
    assert changed.exit_code == 2 and "has changed" in changed.stderr

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copy2", full)
    refused = resumed(cli, out)
    assert refused.exit_code == 2 and "No space" in refused.stderr
    assert contents(out) == contents(STORED / "monte_carlo") and not (out / "solver_1").exists()
