"""Lines of unlike lengths, in groups: one long boundary must not make all the others as costly."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Groups = tuple[tuple[tuple[int, ...], int], ...]  # the numbers of each one's lines, and its length
_WORTH_A_GROUP = 64  # points of padding: each group has its own code to compile


def groups_of(lengths: Sequence[int]) -> Groups:
    """None, if one group is best."""

    def split(rows: list[int]) -> list[list[int]]:
        spared = [k * (lengths[rows[-1]] - lengths[rows[k - 1]]) for k in range(len(rows))]
        if spared[k := int(np.argmax(spared))] < _WORTH_A_GROUP:
            return [rows]
        return split(rows[:k]) + split(rows[k:])

    groups = split(sorted(range(len(lengths)), key=lengths.__getitem__)) if lengths else []
    return tuple((tuple(rows), lengths[rows[-1]]) for rows in groups) * (len(groups) > 1)


def by_groups(function: Callable[[Array], Any], lines: Array, groups: Groups) -> Any:
    """`function(lines)`, where that has a row for each line and padding adds nothing to it."""
    if not groups:
        return function(lines)
    each = [function(lines[np.array(rows), :length]) for rows, length in groups]
    order = np.argsort([row for rows, _ in groups for row in rows])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *each)
