import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import CONFIGS, QUICK_PROGRAM, ROOT, SMALL, as_flags

import slopejax as sj

SAMPLING = ["run", CONFIGS / "c_phi.toml", *as_flags(SMALL)]


def stored_factors(folder):
    with np.load(folder / "samples.npz") as arrays:
        return arrays["factor_of_safety"]


def expected_factors(count):
    study = sj.load(CONFIGS / "c_phi.toml", SMALL | {"analysis.samples": count})
    return sj.run(study).arrays["factor_of_safety"]


def test_run_stores_a_result_and_extends_it(cli, tmp_path):
    first = cli(*SAMPLING, "--json", "--out", tmp_path)
    result = json.loads(first.stdout)
    assert first.exit_code == 0 and result == json.loads((tmp_path / "result.json").read_text())
    assert result["failures"] == np.sum(stored_factors(tmp_path) < 1) > 0
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 9
    assert "already holds" in cli(*SAMPLING, "--out", tmp_path).stderr
    changed = cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "soils.clay.unit_weight=21")
    assert changed.exit_code == 2 and "soils.clay.unit_weight was 20" in changed.stderr
    assert (
        cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "analysis.samples=1500").exit_code
        == 0
    )
    np.testing.assert_allclose(stored_factors(tmp_path), expected_factors(1500), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_samples(stop, cli, tmp_path):
    words = [
        *QUICK_PROGRAM,
        *map(str, SAMPLING),
        "--out",
        str(tmp_path),
        "--json",
        "--set",
        "analysis.samples=5000000",
    ]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while not (tmp_path / "checkpoint.npz").exists() and child.poll() is None:
            time.sleep(0.02)
        child.send_signal(stop)
        printed = child.stdout.read()
    with np.load(tmp_path / "checkpoint.npz") as saved:
        done = len(saved["factor_of_safety"])
    if stop == signal.SIGINT:
        result = json.loads(printed)
        assert (
            child.returncode == 130
            and result["status"].startswith("interrupted")
            and result["pf"] > 0
        )
        assert result["samples"] == done
    assert (
        cli(
            *SAMPLING, "--out", tmp_path, "--resume", "--set", f"analysis.samples={done + 1500}"
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(stored_factors(tmp_path), expected_factors(done + 1500), rtol=1e-5)


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_same_samples(in_two_processes, tmp_path):
    for out in (tmp_path / "first", tmp_path / "again"):  # the second would meet any cached code
        done = in_two_processes([*SAMPLING, "--out", out])
        assert done.stdout.split()[-2:] == ["0", "0"], done.stderr
        assert json.loads((out / "result.json").read_text())["provenance"]["devices"] == 4
        np.testing.assert_allclose(stored_factors(out), expected_factors(600), rtol=1e-5)


def test_full_disk_keeps_the_old_files_and_shows_the_answer(cli, tmp_path, monkeypatch):
    cli(*SAMPLING, "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "analysis.samples=900")
    assert result.exit_code == 2 and "No space" in result.stderr and "Probability" in result.stdout
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder",
    [path.parent for path in sorted((ROOT / "tests/stored").glob("format_*/*/result.json"))],
    ids=lambda path: path.name,
)
def test_stored_forms_still_open(folder, cli, tmp_path):
    out = Path(shutil.copytree(folder, tmp_path / "out"))
    stored = json.loads((out / "result.json").read_text())
    assert cli("report", out).exit_code == 0
    assert stored["title"] in (out / "report.html").read_text()


@pytest.mark.slow
def test_a_sweep_is_written_as_the_stored_one_was(cli, tmp_path):
    """No command reads a sweep back, but users' programs do."""
    folder = ROOT / "tests/stored/format_1/sweep"
    friction = 'soils.clay.friction_angle={distribution="lognormal",mean=20,cov=0.3}'
    changes = "surface.circle=[5,20,23]", "analysis.type=form", friction
    words = [part for change in changes for part in ("--set", change)]
    words += ["--vary", "water.table=-4,0", "--vary", "soils.clay.cohesion=5,10"]
    assert cli("sweep", CONFIGS / "simple.toml", *words, "--out", tmp_path).exit_code == 0
    then, now = (json.loads((path / "sweep.json").read_text()) for path in (folder, tmp_path))
    assert now["format"] == then["format"]
    for old, new in zip(then["cases"], now["cases"], strict=True):
        assert new["values"] == old["values"] and set(new["result"]) >= set(old["result"])
    then, now = ((path / "sweep.csv").read_text().splitlines() for path in (folder, tmp_path))
    assert now[0] == then[0] + ",system_beta,system_pf"
    tables = (np.loadtxt(rows[1:], delimiter=",", usecols=range(5)) for rows in (now, then))
    np.testing.assert_allclose(*tables, rtol=5e-3)
