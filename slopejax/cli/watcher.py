"""Watching a run from the terminal: a progress bar, checkpoints and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from slopejax.cli.terminal import tell
from slopejax.runs.job import Monitor, State

_SAVE_EVERY = 2.0  # seconds


class Watcher(Monitor):
    def __init__(
        self,
        *,
        shown: bool = True,
        save: Callable[[State, int], None] | None = None,
        saved: State | None = None,
    ) -> None:
        self.saved, self._shown, self._save = saved, shown, save
        self._bar: Any = None
        self._handler: Any = None
        self._next_save, self._complained = 0.0, False

    def __enter__(self) -> "Watcher":
        if self._shown and sys.stderr.isatty():
            self._start_bar()
        return self

    def __exit__(self, *_: object) -> None:
        self._restore_handler()
        if self._bar is not None:
            self._bar.stop()

    def _start_bar(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        self._bar = Progress(console=console, transient=sys.stderr.isatty(), redirect_stdout=False)
        self._task = self._bar.add_task("Starting", total=None)
        self._bar.start()

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
        self._restore_handler()  # a second Ctrl-C stops at once

    def _restore_handler(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
            self._handler = None

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.update(self._task, description=name)

    def count(self, name: str, done: int, total: int) -> None:
        if self._shown:
            if self._bar is None:
                self._start_bar()
            text = f"{name} {done:,} of {total:,}"
            self._bar.update(self._task, description=text, completed=done, total=total)

    def progress(self, done: int, total: int, state: Callable[[], State]) -> None:
        self.count("Sample", done, total)
        # From the first batch on there is an estimate worth keeping.
        is_main = threading.current_thread() is threading.main_thread()
        if self._handler is None and not self.interrupted and is_main:
            self._handler = signal.signal(signal.SIGINT, self._interrupt)
        if time.monotonic() >= self._next_save:
            self.finished(state(), done)

    def finished(self, state: State, done: int) -> None:
        if self._save is None:
            return
        start = time.monotonic()
        try:
            self._save(state, done)
        except OSError as error:
            if not self._complained:
                fault = f"progress cannot be saved ({error.strerror})"
                tell("warning", f"{fault}; the last checkpoint stands")
            self._complained = True
        self._next_save = start + max(_SAVE_EVERY, 20 * (time.monotonic() - start))
