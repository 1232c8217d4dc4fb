"""Compiling kernels: once for each shape of problem, and with options that suit the CPU."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from slopejax.hardware import default_device, is_accelerated
from slopejax.numerics import float_type
from slopejax.pytree import holds_function, is_traced

# Older code generation compiles twice as fast, and is as good except in the densest loops.
QUICK_TO_COMPILE = (("xla_cpu_use_fusion_emitters", False),)
# For kernels that solve a single surface, optimising takes longer than it could ever save.
UNOPTIMISED = (
    *QUICK_TO_COMPILE,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),  # as does splitting the code among threads
)
# 512-bit vectors would speed that loop by a quarter, but JAX 0.10.2 miscompiles KL modes with them.
QUICK_TO_RUN = ()
# A kernel can hold thousands of memory maps, and Linux aborts a process at 65,530.
_REMEMBERED = 24


class Stored(NamedTuple):
    outputs: Any  # shapes and types
    load: Callable[[], Any]  # gives None if the code turns out not to load


class Store(Protocol):
    """Keeps compiled kernels between processes."""

    def find(self, key: str) -> Stored | None: ...

    def build(self, key: str, compile_: Callable[[], Any]) -> Any: ...


store: Store | None = None
# XLA compiles and loads here while the caller traces the next kernel.
_workers = ThreadPoolExecutor(max_workers=2)


@cache
def _is_supported(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions
        return False
    return True


def supported(options: tuple) -> dict[str, Any]:
    return dict(filter(_is_supported, options)) if default_device().platform == "cpu" else {}


def _in_this_precision(call: Callable[[], Any]) -> Callable[[], Any]:
    is_double = float_type() == np.float64  # a setting of each thread

    def elsewhere() -> Any:
        with jax.enable_x64(is_double):
            return call()

    return elsewhere


class _Compiled(NamedTuple):
    outputs: Any  # shapes and types
    code: Future


_recent: dict[Any, _Compiled] = {}  # the last used comes last


def finish() -> None:
    """Wait until every kernel that was started has been compiled and stored."""
    wait([compiled.code for compiled in _recent.values()])


def is_concrete(arguments: Any) -> bool:
    """Whether a kernel that is called on these is compiled on its own."""
    return not (is_traced(arguments) or jax.config.values["jax_disable_jit"])


class Kernel:
    """`jax.jit`, except that a call on concrete arguments uses the options and the store."""

    def __init__(self, function: Callable[..., Any], options: tuple = QUICK_TO_COMPILE) -> None:
        self.function, self.jitted, self._options = function, jax.jit(function), options
        self._name = f"{function.__module__}.{function.__qualname__}{options}"

    @cached_property
    def unoptimised(self) -> "Kernel":
        return Kernel(self.function, UNOPTIMISED)

    def unoptimised_if(self, is_brief: bool) -> "Kernel":
        """For a call that would be over before the code could be optimised."""
        return self.unoptimised if is_brief else self

    def _options_for(self, arguments: tuple) -> tuple:
        """The older code does not vectorise the loops over a section's edges."""
        is_intricate = getattr(arguments[0], "is_intricate", False) if arguments else False
        return QUICK_TO_RUN if is_intricate and self._options == QUICK_TO_COMPILE else self._options

    def _start(self, name: str, arguments: tuple, afresh: bool) -> _Compiled:
        # Several devices have JAX's own cache alone.
        keeper = store if jax.device_count(default_device().platform) == 1 else None
        if keeper and holds_function(jax.tree.structure(arguments)):
            keeper = None  # a name cannot say what a user's function does
        if keeper and not afresh and (stored := keeper.find(name)):
            return _Compiled(stored.outputs, _workers.submit(_in_this_precision(stored.load)))
        # Through a new function, or JAX's own caches would keep the code alive.
        lowered = jax.jit(partial(self.function)).lower(*arguments)
        compile_ = _in_this_precision(
            partial(lowered.compile, supported(self._options_for(arguments)))
        )
        job = partial(keeper.build, name, compile_) if keeper else compile_
        return _Compiled(lowered.out_info, _workers.submit(job))

    def _for(self, arguments: tuple, afresh: bool = False) -> _Compiled:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
        device = default_device()
        key = structure, types, str(float_type()), device, device.device_kind, is_accelerated()
        compiled = _recent.pop((self, key), None)
        if compiled is None or afresh:
            compiled = self._start(f"{self._name}{key}", arguments, afresh)
        _recent[self, key] = compiled
        for old in list(_recent)[:-_REMEMBERED]:
            _recent.pop(old, None)
        return compiled

    def _code(self, arguments: tuple) -> Callable[..., Any]:
        return self._for(arguments).code.result() or self._for(arguments, afresh=True).code.result()

    def precompile(self, *arguments: Any) -> Any:
        """Start compiling for arguments of these shapes. Gives zeros shaped like the result."""
        outputs = self._for(arguments).outputs
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outputs)

    def bound(self, *arguments: Any) -> Callable[[], Any]:
        """The call, compiled here and ready to be made from any thread."""
        return _in_this_precision(partial(self._code(arguments), *arguments))

    def __call__(self, *arguments: Any) -> Any:
        if not is_concrete(arguments):
            return self.jitted(*arguments)
        return self._code(arguments)(*arguments)
