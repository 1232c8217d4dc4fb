"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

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

    def flatten(self: T) -> tuple[list[Any], Any]:
        children, fixed = [], []
        for name, is_static in fields:
            value = getattr(self, name)
            if is_static or (isinstance(value, str) and name not in vars(self).get("_labels", ())):
                fixed.append((name, value))
            else:
                children.append((jax.tree_util.GetAttrKey(name), value))
        return children, tuple(fixed)

    def unflatten(fixed: Any, children: Any) -> T:
        # JAX rebuilds nodes around placeholders, which must not meet `__post_init__`.
        self = object.__new__(cls)
        vars(self).update(fixed)
        traced = [name for name, _ in fields if name not in vars(self)]
        vars(self).update(zip(traced, children, strict=True))
        # Text that a tree map put in place of a number, such as a label for optax, stays a leaf.
        if labels := [name for name in traced if isinstance(vars(self)[name], str)]:
            vars(self)["_labels"] = labels
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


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
    is_own = any(map(callable, jax.tree.leaves(fixed)))
    return is_own or any(map(holds_function, structure.children()))


def take(tree: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
