"""Spreading a batch of samples over every device, on one host or several."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from slopejax.numerics import float_type
from slopejax.probability.joint import Space
from slopejax.runtime.compiling import QUICK_TO_RUN, Kernel, default_device

_CPU_BATCH, _CPU_MEMORY = 512, 600e6
_CONCURRENT_ON_CPU = 2
_ACCELERATOR_BATCH = 8192
_WORKING_NUMBERS = 100_000  # for each sample, in the largest tile of slices


def mesh() -> Mesh:
    return Mesh(np.array(jax.devices(default_device().platform)), ("samples",))


def batch_size(space: Space, wanted: int | None) -> int:
    """Samples in a batch, over all devices. Results do not depend on it."""
    count = mesh().size
    if wanted is not None:
        return -(-wanted // count) * count
    nodes = sum(e.nodes[0] * e.nodes[1] for e in space.expansions if e is not None)
    each = float_type().itemsize * (3 * nodes + 4 * space.dimension + _WORKING_NUMBERS)
    memory = (default_device().memory_stats() or {}).get("bytes_limit")
    most, memory = (_ACCELERATOR_BATCH, memory / 2) if memory else (_CPU_BATCH, _CPU_MEMORY)
    return count * int(np.clip(2 ** np.floor(np.log2(memory / each)), 16, most))


def concurrent_batches() -> int:
    """Batches to run at once. A CPU's cores idle through the many small steps of a single one."""
    return _CONCURRENT_ON_CPU if mesh().size == 1 and default_device().platform == "cpu" else 1


def everywhere(tree: Any) -> Any:
    """A copy on every device. Every process must pass the same values."""
    devices = mesh()
    if devices.size == 1:
        return jax.device_put(tree)
    sharding = NamedSharding(devices, PartitionSpec())

    def copy(leaf: Any) -> Any:
        if getattr(leaf, "sharding", None) == sharding:
            return leaf
        return jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(copy, tree)


class ShardedKernel:
    """A kernel `function(shared, batch)`, run with the batch's first axis split over devices.

    Its outputs are joined along their first axes, and come back as NumPy arrays on every process.
    """

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        @wraps(function)
        def split(shared: Any, batch: Any) -> Any:
            devices = mesh()
            if devices.size == 1:
                return function(shared, batch)
            whole, parts = PartitionSpec(), PartitionSpec("samples")
            outputs = jax.shard_map(
                function, mesh=devices, in_specs=(whole, parts), out_specs=parts, check_vma=False
            )(shared, batch)
            return jax.lax.with_sharding_constraint(outputs, NamedSharding(devices, whole))

        self.kernel = Kernel(split, QUICK_TO_RUN)

    def precompile(self, shared: Any, batch: Any) -> None:
        if mesh().size == 1:
            self.kernel.precompile(shared, batch)

    def __call__(self, shared: Any, batch: Any) -> Any:
        arguments = (shared, batch) if mesh().size == 1 else everywhere((shared, batch))
        return jax.device_get(self.kernel(*arguments))

    def each(self, shared: Any, several: list[Any]) -> list[Any]:
        if min(concurrent_batches(), len(several)) == 1:
            return [self(shared, batch) for batch in several]
        calls = [self.kernel.bound(shared, batch) for batch in several]
        with ThreadPoolExecutor(_CONCURRENT_ON_CPU) as threads:
            return list(threads.map(lambda call: jax.device_get(call()), calls))


def batches(numbers: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Batches of one size, the last padded with its final number; and how many of each are real."""
    for start in range(0, len(numbers), size):
        real = numbers[start : start + size]
        yield np.pad(real, (0, size - len(real)), "edge"), len(real)
