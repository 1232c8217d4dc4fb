"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from typing import Any, Generic, TypeVar, dataclass_transform

import jax

from slopejax.keys import required

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the computation and is never traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def _brief(self: Any) -> str:
    """What is set, with long arrays given by their shapes."""
    shown = [
        f"{name}=<array {part.shape}>" if getattr(part, "size", 0) > 12 else f"{name}={part!r}"
        for name, part in vars(self).items()
        if not (name.startswith("_") or part is None or (isinstance(part, tuple) and not part))
    ]
    return f"{type(self).__name__}({', '.join(shown)})"


@dataclass_transform(frozen_default=True, field_specifiers=(static, required))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen pytree. Text values are static, as are fields marked `static`."""
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = _brief  # type: ignore[method-assign, assignment]
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = [(f.name, f.metadata.get("static")) for f in dataclasses.fields(cls)]  # type: ignore[arg-type]

    free = [name for name, is_static in fields if not is_static]
    always = [name for name, is_static in fields if is_static]

    def split(self: T) -> tuple[list[str], tuple]:
        """The names of the children, and what is static."""
        parts, names = vars(self), free
        texts = [name for name in free if isinstance(getattr(self, name), str)]
        if texts := [name for name in texts if name not in parts.get("_labels", ())]:
            names = [name for name in free if name not in texts]
        return names, tuple([(name, getattr(self, name)) for name in always + texts])

    def flatten(self: T) -> tuple[list[Any], Any]:
        names, fixed = split(self)
        return [getattr(self, name) for name in names], fixed

    def flatten_with_keys(self: T) -> tuple[list[Any], Any]:
        names, fixed = split(self)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], fixed

    def unflatten(fixed: Any, children: Any) -> T:
        # JAX rebuilds nodes around placeholders, which must not meet `__post_init__`.
        self = object.__new__(cls)
        vars(self).update(fixed)
        traced = [name for name in free if name not in vars(self)]
        vars(self).update(zip(traced, children, strict=True))
        # Text that a tree map put in place of a number, such as a label for optax, stays a leaf.
        if labels := [name for name in traced if isinstance(vars(self)[name], str)]:
            vars(self)["_labels"] = labels
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@node
class Static(Generic[T]):
    """An argument that shapes a kernel."""

    value: T = static()


def evolve(self: T, **changes: Any) -> T:
    """A copy of a node with some fields changed, taken as they are."""
    copy = object.__new__(type(self))
    vars(copy).update(vars(self), **changes)
    return copy


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def holds_function(structure: Any) -> bool:
    """Whether any static field in a tree's structure is a function."""
    _, fixed = structure.node_data() or (None, None)
    leaves = jax.tree.leaves(fixed)
    inner = [leaf for leaf in leaves if isinstance(leaf, jax.tree_util.PyTreeDef)]
    return any(map(callable, leaves)) or any(map(holds_function, structure.children() + inner))


def take(tree: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
