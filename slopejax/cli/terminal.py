"""Messages, signals and exit statuses."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from slopejax.report.text import printable

BAD_INPUT, NO_ANSWER, INTERRUPTED = 2, 3, 130


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


@contextmanager
def on_stop_signals(handler: Callable[..., Any]) -> Iterator[None]:
    """Ctrl-C, and the SIGTERM of a scheduler, both call `handler`."""
    is_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {stop: signal.signal(stop, handler) for stop in stops}
    try:
        yield
    finally:
        for stop, earlier in before.items():
            signal.signal(stop, earlier or signal.SIG_DFL)


@contextmanager
def despite_sigterm() -> Iterator[None]:
    """For work that ends the command anyway. A scheduler may well send its SIGTERM twice."""

    def on_signal(number: int, _: object) -> None:
        if number == signal.SIGINT:
            raise KeyboardInterrupt

    with on_stop_signals(on_signal):
        yield
