"""Steps that cannot stop each other, and the record of them in card.json.

It imports nothing that a bare machine may lack.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

Figures = dict[str, Any]  # "ok" is False in those of a check that failed


class Record:
    """Runs the steps whose names match `wanted`, until `seconds` are over."""

    def __init__(self, folder: Path, seconds: float, wanted: str = "") -> None:
        self.folder, self.wanted = folder, wanted
        self.steps: dict[str, Figures] = {}
        self.head: Figures = {}
        self._start, self._seconds, self._lock = time.monotonic(), seconds, threading.Lock()
        (folder / "logs").mkdir(parents=True, exist_ok=True)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def failed(self) -> list[str]:
        return [name for name, figures in self.steps.items() if not figures["ok"]]

    def write(self) -> None:
        content = self.head | {"seconds": round(self.elapsed, 1), "steps": self.steps}
        (draft := self.folder / "card.json.part").write_text(json.dumps(content, indent=1))
        draft.replace(self.folder / "card.json")

    def step(self, name: str, work: Callable[[str], Figures], *, always: bool = False) -> Figures:
        """`work` is given the step's name, for its log."""
        if not (always or re.search(self.wanted, name)):
            return {}
        try:
            figures = {"ok": True} | work(name)
        except Exception as error:
            figures = {"ok": False, "error": f"{type(error).__name__}: {error}"}
        with self._lock:
            self.steps[name] = figures
            self.write()
            print(f"{self.elapsed:4.0f} s  {name}: {json.dumps(figures)[:400]}", flush=True)
        return figures

    def python(
        self, name: str, words: Iterable[Any], environment: dict[str, str], limit: float
    ) -> tuple[str, float]:
        """What a new Python process prints, and the seconds that it takes."""
        limit = min(limit, self._seconds - self.elapsed)
        if limit <= 0:
            raise TimeoutError("no time was left to start it")
        log = self.folder / "logs" / (re.sub(r"\W+", "_", name) + ".log")
        start = time.perf_counter()
        with (
            log.open("w") as errors,
            subprocess.Popen(
                [sys.executable, *map(str, words)],
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                text=True,
                start_new_session=True,
            ) as child,
        ):
            try:
                printed = child.communicate(timeout=limit)[0]
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"stopped after {limit:.0f} s") from None
            finally:
                with contextlib.suppress(ProcessLookupError):  # its own children too
                    os.killpg(child.pid, signal.SIGKILL)
        if child.returncode:
            last = log.read_text(errors="replace").strip()[-300:]
            raise ChildProcessError(f"exit status {child.returncode}; logs/{log.name} ends: {last}")
        return printed, round(time.perf_counter() - start, 2)


def side_by_side(chains: Iterable[Callable[[], Any]], at_once: int) -> None:
    with ThreadPoolExecutor(at_once) as workers:
        for started in [workers.submit(chain) for chain in chains]:
            started.result()
