"""Compiling kernels: once for each shape of problem, and with options that suit the CPU."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol

import jax
import numpy as np

from slopejax.numerics import float_type
from slopejax.pytree import is_traced

# Older code generation compiles twice as fast, and is as good except in the dense sampling loop.
QUICK_TO_COMPILE = (("xla_cpu_use_fusion_emitters", False),)
# For kernels that solve a single surface, optimising takes longer than it could ever save.
UNOPTIMISED = (*QUICK_TO_COMPILE, ("xla_backend_optimization_level", 0))
# 512-bit vectors would speed that loop by a quarter, but JAX 0.10.2 miscompiles KL modes with them.
QUICK_TO_RUN = ()
_REMEMBERED = 64


class Store(Protocol):
    """Keeps compiled kernels between processes."""

    def fetch(self, key: str, build: Callable[[], Any]) -> Any: ...


store: ContextVar[Store | None] = ContextVar("store", default=None)


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


@cache
def _is_supported(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions
        return False
    return True


class Kernel:
    """`jax.jit`, except that a call on concrete arguments uses the options and the store."""

    def __init__(self, function: Callable[..., Any], options: tuple = QUICK_TO_COMPILE) -> None:
        self.jitted, self._options = jax.jit(function), options
        self._name = f"{function.__module__}.{function.__qualname__}"
        self.compiled: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arguments) or jax.config.values["jax_disable_jit"]:
            return self.jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((np.shape(leaf), str(jax.typeof(leaf).dtype)) for leaf in leaves)
        device = default_device()
        key = structure, types, str(float_type()), device
        if key not in self.compiled:

            def build() -> Any:
                options = (
                    dict(filter(_is_supported, self._options)) if device.platform == "cpu" else {}
                )
                return self.jitted.lower(*arguments).compile(options)

            if len(self.compiled) >= _REMEMBERED:
                del self.compiled[next(iter(self.compiled))]
            keeper = store.get()
            self.compiled[key] = keeper.fetch(f"{self._name}{key}", build) if keeper else build()
        return self.compiled[key](*arguments)
