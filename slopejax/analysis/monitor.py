"""How a long run talks to whoever started it. The default neither shows nor stores anything."""

from collections.abc import Callable, Iterator

import numpy as np

State = dict[str, np.ndarray]


class Monitor:
    saved: State | None = None  # the state of an earlier run to carry on from
    interrupted: bool = False  # set to end the run after the batch in hand

    def stage(self, name: str) -> None:
        """Work of unknown length has begun."""

    def progress(self, done: int, total: int, state: Callable[[], State]) -> None:
        """`state()` is all that is needed to carry on from here."""

    def finished(self, state: State, done: int) -> None:
        """The last state, whether the run is complete or interrupted."""


def checkpoints(first: int, last: int) -> Iterator[int]:
    """Sample counts at which `target_cov` is tested: fixed, so that batch size cannot matter."""
    count = first
    while count < last:
        yield count
        count += first * max(count // (5 * first), 1)
    yield last
