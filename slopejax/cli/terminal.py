"""Messages and exit statuses."""

import sys

from slopejax.report.text import printable

BAD_INPUT, NO_ANSWER, INTERRUPTED = 2, 3, 130


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)
