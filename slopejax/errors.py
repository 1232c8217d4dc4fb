"""The one error that bad input raises, and helpers for wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. `problems` has one line for each fault: the key, the value and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


def refuse(problems: Iterable[str]) -> None:
    """Raise all the problems at once, if there are any."""
    if found := list(dict.fromkeys(problems)):
        raise InputError(*found)


def suggest(word: object, choices: Iterable[str]) -> str:
    """The nearest choice as a question, or else all of them."""
    options = list(choices)
    if close := difflib.get_close_matches(str(word).lower()[:100], options, n=1):
        return f"did you mean {close[0]!r}?"
    return f"use one of: {', '.join(options)}" if options else "there is none to choose from"


def shown(value: object) -> str:
    """A value, short enough for a message."""
    text = f"{value:.10g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
