"""Columns between spaces, where only the place of a cell shows a blank or a long heading."""

import re

from slopejax.errors import InputError
from slopejax.readers.headings import heading_of, unit_named
from slopejax.readers.numerals import is_number

Span = tuple[int, int]
Rows = list[tuple[int, list[str]]]
_REMARKS = re.compile(r"note|desc|comment|remark|code|label|name|feature", re.IGNORECASE)
_SAMPLE = 200


def _columns(lines: list[str]) -> list[Span]:
    """The stretches that any of the lines fills; none unless they were padded to line up."""
    spans: list[Span] = []
    for start, stop in sorted({w.span() for line in lines for w in re.finditer(r"\S+", line)}):
        if spans and start <= spans[-1][1]:
            start, stop = spans[-1][0], max(spans.pop()[1], stop)
        spans.append((start, stop))
    return spans if any("  " in line.strip() for line in lines) else []


def _over(columns: list[Span], line: str, cell: str) -> list[str]:
    """What the line has in each column. Empty if a cell is in two, or two are in one."""
    found = list(re.finditer(cell, line))
    each = [
        [c[0] for c in found if c.start() < stop and c.end() > start] for start, stop in columns
    ]
    places = [sum(c.start() < stop and c.end() > start for start, stop in columns) for c in found]
    return ["".join(cells) for cells in each] if max(*map(len, each), *places, 0) == 1 else []


def with_blanks(name: str, rows: Rows, lines: list[str]) -> Rows:
    """Rows in which a missing number has not shifted the rest."""
    if len({len(cells) for _, cells in rows}) <= 1:
        return rows
    counts = {line: len(cells) for line, cells in rows if all(map(is_number, cells))}
    most = max(counts.values(), default=0)
    if not (short := [line for line, count in counts.items() if count < most]):
        return rows
    if len(columns := _columns([lines[line - 1] for line in counts])) < most:
        raise InputError(
            f"{name}, line {short[0]}: it has {counts[short[0]]} numbers where other rows have "
            f"{most}, and spaces do not show which is missing; mend it, or separate with commas"
        )
    placed = {line: "\t".join(_over(columns, lines[line - 1], r"\S+")) for line in counts}
    return [(k, placed[k].rstrip().split("\t") if k in placed else cells) for k, cells in rows]


def heading(line: str, rows: Rows, lines: list[str]) -> list[str]:
    """Its cells, which may hold spaces themselves. Empty if they cannot be told apart."""
    sample = rows[:: 1 + len(rows) // _SAMPLE]
    # A closing remark may run to any number of words.
    width = max(k for k, cell in enumerate(rows[0][1], 1) if k == 1 or is_number(cell))
    counts = {width, max(len(cells) for _, cells in sample)}
    if len(wide_apart := re.split(r"\s{2,}", line.strip())) in counts:
        return wide_apart
    words = re.findall(r"\([^()]*\)|\[[^][]*\]|\S+", line)
    if len(words) in counts and all(map(unit_named, words)):
        return words
    cells: list[str] = []
    for word in words:
        if cells and (word[0] in "([" or unit_named(word) or cells[-1].endswith(" in")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    is_remarked = len(cells) > width and all(map(_REMARKS.match, cells[width:]))
    is_titled = any(not heading_of(cell).name for cell in cells)  # by "of" or "the"
    if (len(cells) in counts or is_remarked) and not is_titled:
        return cells
    columns = _columns([lines[k - 1] for k, _ in sample])
    is_padded = "  " in line.strip() or unit_named(line)
    return _over(columns, line, r"\S+(?: \S+)*") if columns and is_padded else []
