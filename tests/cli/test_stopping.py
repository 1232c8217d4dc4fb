"""Whatever stops a run, resuming it gives the result of an unbroken one."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from conftest import CONFIGS, QUICK_PROGRAM, ROOT, SMALL, as_flags

from slopejax.cli import sweeping
from slopejax.io import cases
from slopejax.io import folder as folders
from slopejax.version import SOLVER

CIRCLE = {"surface.circle": [10, 15, 15.5], "search": "{}", "analysis.slices": 20}
SWEEP = ["sweep", CONFIGS / "simple.toml", "--set", "surface.circle=[5, 20, 23]"]
FOUR = [*SWEEP, "--vary", "soils.clay.cohesion=5,10,15,20"]


def stopped(words, stop, is_ready):
    """The exit status and the output of a command that gets a signal once it is ready."""
    command = [*QUICK_PROGRAM, *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while not is_ready() and child.poll() is None:
            time.sleep(0.02)
        child.send_signal(stop)
        printed = child.stdout.read()
    return child.returncode, printed


def saved_samples(folder):
    if not (folder / "checkpoint.npz").exists():
        return 0
    with np.load(folder / "checkpoint.npz") as arrays:
        return json.loads(str(arrays["about"]))["samples"]


def finished(words):
    subprocess.run([*QUICK_PROGRAM, *map(str, words)], check=True, capture_output=True)


def assert_same_samples(first, second, **tolerances):
    with np.load(first / "samples.npz") as a, np.load(second / "samples.npz") as b:
        np.testing.assert_allclose(a["factor_of_safety"], b["factor_of_safety"], **tolerances)
    a, b = (json.loads((folder / "result.json").read_text()) for folder in (first, second))
    assert (a["pf"], a["samples"]) == pytest.approx((b["pf"], b["samples"]), rel=1e-3)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["monte_carlo", "subset_simulation", "line_sampling"])
def test_a_sampler_survives_a_kill_and_then_a_sigterm(kind, tmp_path):
    def run(samples, folder):
        changes = CIRCLE | {"analysis.type": kind, "analysis.samples": samples}
        return ["run", CONFIGS / "c_phi.toml", *as_flags(changes), "--out", folder, "--resume"]

    out, endless = tmp_path / "out", [*run(20_000_000, tmp_path / "out"), "--json"]
    stopped(endless, signal.SIGKILL, lambda: saved_samples(out))
    first = saved_samples(out)
    code, printed = stopped(endless, signal.SIGTERM, lambda: saved_samples(out) > first)
    done = json.loads(printed)["samples"]
    assert code == 130 and done == saved_samples(out) > first > 0
    finished(run(done + 5000, out))
    finished(run(done + 5000, tmp_path / "whole"))
    assert_same_samples(out, tmp_path / "whole", rtol=1e-5)


@pytest.mark.long
@pytest.mark.slow
def test_sigterm_to_one_of_two_processes_stops_both_at_one_sample(in_two_processes, tmp_path):
    def run(samples, folder):
        changes = SMALL | {"analysis.samples": samples, "analysis.sampling": "sobol"}
        return ["run", CONFIGS / "c_phi.toml", *as_flags(changes), "--out", folder, "--resume"]

    out = tmp_path / "out"
    wait = f'while [ ! -e "{out}/checkpoint.npz" ] && kill -0 $other; do sleep 0.1; done'
    done = in_two_processes(run(20_000_000, out), f"{wait}; kill -TERM $other")
    assert done.stdout.split()[-2:] == ["130", "130"], done.stderr
    count = saved_samples(out) + 600
    finished(run(count, out))
    finished(run(count, tmp_path / "whole"))
    with np.load(out / "samples.npz") as a, np.load(tmp_path / "whole/samples.npz") as b:
        # Four devices round differently from one, and so may choose a slightly different pool.
        assert abs(a["factor_of_safety"] / b["factor_of_safety"] - 1).mean() < 5e-4


def test_a_stop_does_not_wait_for_the_compiler(tmp_path):
    script = """
import os, signal, threading
from slopejax import cli
from slopejax.io import cache

def never_ends(*_):
    threading.Event().wait(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait()

cache.KernelStore.find, cache.KernelStore.build = lambda *_: None, never_ends
cli.main()
"""
    words = [sys.executable, "-c", script, "run", *SWEEP[1:]]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


@pytest.mark.slow
def test_a_run_with_its_output_closed_still_writes_its_folder(tmp_path):
    words = [*QUICK_PROGRAM, "run", *SWEEP[1:], "--out", tmp_path]
    done = subprocess.run(["sh", "-c", '"$@" >&-', "sh", *words], capture_output=True, timeout=300)
    assert done.returncode == 0 and b"Traceback" not in done.stderr
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "ok"


def test_a_stop_does_not_wait_for_the_timer_that_jax_starts_with_its_devices():
    script = """
import signal, threading
from slopejax import cli
from slopejax.cli import computing

def cut_short(_):
    threading.Timer(60, print, ["waited"]).start()
    signal.raise_signal(signal.SIGTERM)

computing.device_named = cut_short
cli.main()
"""
    words = [sys.executable, "-c", script, "run", *SWEEP[1:]]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "error: interrupted\n")


SPOILERS = {
    "an import": """
try:
    signal.raise_signal(signal.{stop})
except KeyboardInterrupt:
    raise ImportError("as an extension module does") from None
""",
    "a finaliser": """
class Garbage:
    def __del__(self):
        signal.raise_signal(signal.{stop})
""",
}


@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_stop_is_heard_wherever_it_comes(spoiler, stop, tmp_path):
    (tmp_path / "spoiler.py").write_text("import signal" + SPOILERS[spoiler].format(stop=stop))
    script = """
import time
from slopejax import cli

def long_command(_):
    import spoiler
    getattr(spoiler, "Garbage", object)()
    for _ in range(6000):
        time.sleep(0.01)

cli.starters.write = long_command
cli.main()
"""
    words = [sys.executable, "-c", script, "init"]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


@pytest.mark.parametrize(
    ("words", "last"), [(FOUR, "sweep.png"), (["run", *SWEEP[1:]], "report.html")]
)
def test_sigterm_does_not_cut_the_writing_of_results_short(words, last, cli, tmp_path, monkeypatch):
    write_whole = folders.write_whole

    def signalled(file, content):
        if file.name.startswith(last):
            signal.raise_signal(signal.SIGTERM)
        write_whole(file, content)

    monkeypatch.setattr(folders, "write_whole", signalled)
    assert cli(*words, "--out", tmp_path).exit_code == 0 and (tmp_path / last).exists()


def table_in(folder):
    return (folder / "sweep.csv").read_text()


@pytest.mark.parametrize(
    "stop", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_a_stopped_sweep_keeps_its_cases(stop, cli, tmp_path, monkeypatch):
    out, count = tmp_path / "out", 60
    words = [*SWEEP, "--vary", "soils.clay.cohesion=" + ",".join(map(str, range(count))), "--out"]
    code, _ = stopped([*words, out], stop, (out / "sweep.csv").exists)
    kept = {json.dumps(case["values"]) for case in cases.finished(out)}
    assert kept and (stop == signal.SIGKILL or code == 130 or len(kept) == count)
    ran, execute = [], sweeping.execute
    monkeypatch.setattr(sweeping, "execute", lambda *given: ran.append(1) or execute(*given))
    assert cli(*words, out, "--resume").exit_code == 0 and len(ran) == count - len(kept)
    assert cli(*words, tmp_path / "whole").exit_code == 0
    resumed, whole = (table_in(folder).splitlines()[1:] for folder in (out, tmp_path / "whole"))
    resumed, whole = (np.loadtxt(rows, delimiter=",", usecols=(0, 1)) for rows in (resumed, whole))
    np.testing.assert_allclose(resumed, whole, rtol=1e-5)
    assert not (out / cases.JOURNAL).exists()


def test_a_sweep_survives_a_failing_case_and_tries_it_again(cli, tmp_path, monkeypatch):
    execute = sweeping.execute

    def fails_at_ten(study, *rest):
        if study.model.soils["clay"].cohesion == 10:
            raise RuntimeError("the card fell off the bus")
        return execute(study, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(sweeping, "execute", fails_at_ten)
        assert cli(*FOUR, "--out", tmp_path).exit_code == 3
    assert table_in(tmp_path).count(",ok") == 3 and "off the bus" in table_in(tmp_path)
    (tmp_path / cases.JOURNAL).write_text('\n{"format": 1, "cases": [{"val')
    assert cli(*FOUR, "--out", tmp_path, "--resume").exit_code == 0
    assert table_in(tmp_path).count(",ok") == 4


def test_a_sweep_is_extended_but_never_mixed_with_another(cli, tmp_path):
    assert cli(*SWEEP, "--vary", "soils.clay.cohesion=10", "--out", tmp_path).exit_code == 0
    assert "--resume" in cli(*FOUR, "--out", tmp_path).stderr
    extended = cli(*FOUR, "--out", tmp_path, "--resume")
    assert extended.exit_code == 0 and "another solver" not in extended.stderr
    before = table_in(tmp_path)
    for change in (["--set", "water.table=-1"], ["--precision", "64"]):
        refused = cli(*FOUR, *change, "--out", tmp_path, "--resume")
        assert refused.exit_code == 2 and "has changed" in refused.stderr
    assert table_in(tmp_path) == before and before.count(",ok") == 4


@pytest.mark.slow
def test_a_sweep_of_another_solver_is_kept_whole_and_run_again(cli, tmp_path):
    out = shutil.copytree(ROOT / "tests/stored/format_1/sweep", tmp_path / "out")
    friction = 'soils.clay.friction_angle={distribution="lognormal",mean=20,cov=0.3}'
    words = [*SWEEP, "--set", "analysis.type=form", "--set", friction]
    words += ["--vary", "water.table=-4,0", "--vary", "soils.clay.cohesion=5,10"]
    before = table_in(out)
    resumed = cli(*words, "--out", out, "--resume")
    assert resumed.exit_code == 0 and "another solver" in resumed.stderr
    assert table_in(out / "solver_1") == before
    assert [case["result"]["provenance"]["solver"] for case in cases.finished(out)] == [SOLVER] * 4


def test_a_stored_journal_resumes(cli, tmp_path):
    out = shutil.copytree(ROOT / "tests/stored/format_1/killed_sweep", tmp_path / "out")
    stored = [case["result"] for case in cases.finished(out)]
    assert cli(*FOUR, "--out", out, "--resume").exit_code == 0
    assert [case["result"] for case in cases.finished(out / "solver_1")] == stored
    assert table_in(out).count(",ok") == 4


def test_a_folder_that_denies_writing_is_tried_once(cli, tmp_path, monkeypatch):
    tries = []

    def denied(*_):
        tries.append(1)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(folders, "write_whole", denied)
    result = cli("run", *SWEEP[1:], "--out", tmp_path)
    assert result.exit_code == 2 and "denied" in result.stderr
    assert len(tries) == 1 and {path.suffix for path in tmp_path.iterdir()} <= {".lock"}
