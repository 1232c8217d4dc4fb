import csv
import dataclasses
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from conftest import CONFIGS, ROOT, SMALL, as_flags

import slopejax as sj
from slopejax.analysis import compiling

SAMPLING = ["run", CONFIGS / "c_phi.toml", *as_flags(SMALL)]
ON_A_CIRCLE = ["run", CONFIGS / "simple.toml", "--set", "surface.circle=[5, 20, 23]"]
PROGRAM = [sys.executable, "-m", "slopejax"]


def stored_factors(folder):
    with np.load(folder / "samples.npz") as arrays:
        return arrays["factor_of_safety"]


def expected_factors(count, first_defaults=False):
    study = sj.load(CONFIGS / "c_phi.toml", SMALL | {"analysis.samples": count})
    model = dataclasses.replace(study.model, _first_defaults=first_defaults)
    return sj.run(dataclasses.replace(study, model=model)).arrays["factor_of_safety"]


def test_help_and_library_import_stay_light():
    loaded = "import sys; {}; print(*sys.modules)"
    by_cli = subprocess.check_output(
        [sys.executable, "-c", loaded.format("import slopejax.cli")], text=True
    ).split()
    by_library = subprocess.check_output(
        [sys.executable, "-c", loaded.format("from slopejax import run, load")], text=True
    ).split()
    assert "jax" not in by_cli
    assert not {"matplotlib", "typer"} & set(by_library)


def test_run_stores_a_result_and_extends_it(cli, tmp_path):
    first = cli(*SAMPLING, "--json", "--out", tmp_path)
    result = json.loads(first.stdout)
    assert first.exit_code == 0 and result == json.loads((tmp_path / "result.json").read_text())
    assert result["failures"] == np.sum(stored_factors(tmp_path) < 1) > 0
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 5
    assert "already holds" in cli(*SAMPLING, "--out", tmp_path).stderr
    changed = cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "soils.clay.unit_weight=21")
    assert changed.exit_code == 2 and "soils.clay.unit_weight was 20" in changed.stderr
    assert (
        cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "analysis.samples=1500").exit_code
        == 0
    )
    np.testing.assert_allclose(stored_factors(tmp_path), expected_factors(1500), rtol=1e-5)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_samples(stop, cli, tmp_path):
    words = [
        *PROGRAM,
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
    done = 0
    if stop == signal.SIGINT:
        result = json.loads(printed)
        assert (
            child.returncode == 130
            and result["status"].startswith("interrupted")
            and result["pf"] > 0
        )
        done = result["samples"]
    assert (
        cli(
            *SAMPLING, "--out", tmp_path, "--resume", "--set", f"analysis.samples={done + 1500}"
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(stored_factors(tmp_path), expected_factors(done + 1500), rtol=1e-5)


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_same_samples(tmp_path):
    private = ["unshare", "-nu", "sh", "-ec"]
    prepare = "hostname localhost; ip link set lo up"
    if (
        not shutil.which("unshare")
        or subprocess.run([*private, prepare], capture_output=True).returncode
    ):
        pytest.skip("no private network namespace can be made here")
    cluster = "--distributed --coordinator 127.0.0.1:7621 --bind 127.0.0.1:7621 --processes 2"
    script = f'{prepare}; "$@" {cluster} --process-id 1 & "$@" {cluster} --process-id 0; wait $!'
    words = [
        *private,
        script,
        "sh",
        *PROGRAM,
        *map(str, SAMPLING),
        "--json",
        "--out",
        str(tmp_path),
    ]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    done = subprocess.run(
        words,
        capture_output=True,
        text=True,
        env=environment | {"JAX_NUM_CPU_DEVICES": "2"},
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["provenance"]["devices"] == 4
    np.testing.assert_allclose(stored_factors(tmp_path), expected_factors(600), rtol=1e-5)


def test_full_disk_keeps_the_old_files_and_shows_the_answer(cli, tmp_path, monkeypatch):
    cli(*SAMPLING, "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = cli(*SAMPLING, "--out", tmp_path, "--resume", "--set", "analysis.samples=900")
    assert result.exit_code == 2 and "No space" in result.stderr and "Probability" in result.stdout
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


def test_exit_statuses(cli, tmp_path):
    (tmp_path / "file").touch()
    assert cli(*ON_A_CIRCLE, "--out", tmp_path / "file/inside").exit_code == 2
    missed = cli(*ON_A_CIRCLE, "--set", "surface.circle=[5, 60, 3]")
    assert missed.exit_code == 2 and "surface.circle" in missed.stderr
    idle = cli(*ON_A_CIRCLE, "--set", "surface.circle=[-12, 4, 6]", "--json")
    assert idle.exit_code == 3 and json.loads(idle.stdout)["factor_of_safety"] is None
    if jax.default_backend() == "cpu":
        assert "[cuda]" in cli(*ON_A_CIRCLE, "--device", "gpu").stderr


def test_users_text_stays_text(cli, tmp_path):
    name, title = "=1+1 <script>a.b</script> $x_$", "[bold]<img src=x>\x1b[2J $a^$"
    config = (CONFIGS / "simple.toml").read_text().replace("soils.clay", f'soils."{name}"')
    (tmp_path / "a.toml").write_text(config.replace('"Simple slope"', json.dumps(title)))
    words = [tmp_path / "a.toml", *ON_A_CIRCLE[2:], "--out", tmp_path]
    shown = cli("run", *words).stdout
    assert "[bold]" in shown and "\x1b" not in shown
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    assert cli("sweep", *words, "--vary", "title==1+1,$b_$").exit_code == 0
    assert (tmp_path / "sweep.csv").read_text().splitlines()[1].startswith("'=1+1,")


def test_sweep_compiles_once(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_recent", {})
    words = [
        "--vary",
        "water.table=-4,0",
        "--vary",
        "soils.clay.cohesion=5,10,20",
        "--out",
        tmp_path,
    ]
    assert cli("sweep", *ON_A_CIRCLE[1:], *words).exit_code == 0
    with (tmp_path / "sweep.csv").open() as file:
        table = np.reshape([float(row["factor_of_safety"]) for row in csv.DictReader(file)], (2, 3))
    assert (np.diff(table, axis=1) > 0).all() and (table[0] > table[1]).all()
    assert len(compiling._recent) == 1 and (tmp_path / "sweep.png").exists()


def test_old_kernels_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "_REMEMBERED", 2)
    monkeypatch.setattr(compiling, "_recent", {})
    total = compiling.Kernel(jax.numpy.sum)
    assert [total(np.ones(size, np.float32)) for size in (1, 2, 1, 3)] == [1, 2, 1, 3]
    assert [key[1][0][0] for _, key in compiling._recent] == [(1,), (3,)]


def test_init_then_check_then_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "simple").exit_code == 0 and cli("init", "simple").exit_code == 2
    assert "AAAA" in cli("check", "simple.toml").stdout
    assert json.loads(cli("run", "simple.toml", "--json").stdout)["status"] == "ok"
    assert [path.name for path in tmp_path.iterdir()] == ["simple.toml"]


def test_a_deterministic_result_has_no_reliability():
    result = sj.run(sj.load(CONFIGS / "simple.toml", {"surface.circle": [5, 20, 23]}))
    with pytest.raises(AttributeError, match=r"set analysis\.type"):
        _ = result.beta
    with pytest.raises(sj.InputError, match="no 'histogram' figure"):
        sj.figures(result, "histogram")


def test_a_damaged_cache_is_harmless(tmp_path):
    def factor():
        environment = os.environ | {"SLOPEJAX_CACHE_DIR": str(tmp_path)}
        printed = subprocess.check_output(
            [*PROGRAM, *map(str, ON_A_CIRCLE), "--json"], env=environment
        )
        return json.loads(printed)["factor_of_safety"]

    first, files = factor(), [path for path in tmp_path.rglob("*") if path.is_file()]
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    assert files and factor() == first


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/stored").glob("format_*/*")), ids=lambda path: path.name
)
def test_stored_forms_still_open(folder, cli, tmp_path):
    out = Path(shutil.copytree(folder, tmp_path / "out"))
    stored = json.loads((out / "result.json").read_text())
    assert cli("report", out).exit_code == 0
    assert stored["title"] in (out / "report.html").read_text()
    if folder.name == "monte_carlo":
        before = stored_factors(out)
        resumed = cli(
            "run",
            out / "config.resolved.toml",
            "--out",
            out,
            "--resume",
            "--set",
            "analysis.samples=900",
        )
        assert resumed.exit_code == 0
        after, today = stored_factors(out), expected_factors(900, first_defaults=True)
        np.testing.assert_array_equal(after[:600], before)
        np.testing.assert_allclose(after[600:], today[600:], rtol=1e-5)
        assert abs(before / today[:600] - 1).mean() < 5e-4  # the same samples; pools may differ
