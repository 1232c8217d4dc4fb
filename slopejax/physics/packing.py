"""A tree of many numbers as a few arrays, which pass from kernel to kernel far sooner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from slopejax.pytree import node, static

_SCALAR, _VARYING, _SHARED = range(3)


@node
class Layout:
    """What all the rows of a batch have in common."""

    shared: tuple[Array, ...]  # grids, envelopes, the modes of fields and the like
    structure: Any = static()
    kinds: tuple[int, ...] = static()  # of the leaves


class Packed(NamedTuple):
    varying: tuple[Array, ...]  # all the scalars, and then each field's coefficients
    layout: Layout


ROWS: Any = Packed(0, None)  # type: ignore[arg-type]  # the axes of a batch, for `vmap`


def _kind(path: tuple, leaf: Array) -> int:
    if leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.floating):
        return _SCALAR
    return _VARYING if path[-1] == jax.tree_util.GetAttrKey("coefficients") else _SHARED


def pack(tree: Any) -> Packed:
    entries, structure = jax.tree.flatten_with_path(jax.tree.map(jnp.asarray, tree))
    kinds = tuple(_kind(*entry) for entry in entries)
    scalars, varying, shared = (
        [leaf for (_, leaf), own in zip(entries, kinds, strict=True) if own == kind]
        for kind in (_SCALAR, _VARYING, _SHARED)
    )
    return Packed((jnp.array(scalars, float), *varying), Layout(tuple(shared), structure, kinds))


def unpack(packed: Packed) -> Any:
    (scalars, *varying), layout = packed
    sources = [iter(part) for part in (jnp.unstack(scalars), varying, layout.shared)]
    return layout.structure.unflatten([next(sources[kind]) for kind in layout.kinds])


def with_rows(change: Callable[[tuple], Any], packed: Packed) -> Packed:
    return packed._replace(varying=change(packed.varying))
