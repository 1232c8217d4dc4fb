"""Compiling for a described NVIDIA card with none present: real errors, launches and memory.

It needs the packages that `make cuda-compiler` puts in the virtual environment's `cuda` folder.
Import this before JAX.
"""

import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

_PACKAGES = Path(sys.prefix) / "cuda"
if not _PACKAGES.is_dir():
    sys.exit("The CUDA compiler is not installed; run make cuda-compiler")
sys.path.append(str(_PACKAGES))
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = " ".join(
    [os.environ.get("XLA_FLAGS", ""), f"--xla_gpu_cuda_data_dir={_PACKAGES / 'nvidia/cu13'}"]
).strip()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding  # noqa: E402

import slopejax  # noqa: E402
from slopejax.runtime import devices  # noqa: E402


class Card(NamedTuple):
    capability: tuple[int, int]
    cores: int
    lanes: int  # float32 units in a core
    threads: int  # in a core
    shared_kib: tuple[int, int]  # in a core, and the most that a block may ask for
    cache_mib: int
    gigabytes_a_second: int
    gigahertz: float
    gigabytes: int


CARDS = {
    "T4": Card((7, 5), 40, 64, 1024, (64, 64), 4, 320, 1.59, 16),
    "A100": Card((8, 0), 108, 64, 2048, (164, 163), 40, 2039, 1.41, 80),
    "H100": Card((9, 0), 132, 128, 2048, (228, 227), 50, 3352, 1.98, 80),
}


def _description(name: str) -> str:
    card = CARDS[name]
    figures = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": card.threads,
        "core_count": card.cores,
        "fpus_per_core": card.lanes,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_core": card.shared_kib[0] * 1024,
        "shared_memory_per_block_optin": card.shared_kib[1] * 1024,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 65535,
        "block_dim_limit_z": 65535,
        "memory_bandwidth": card.gigabytes_a_second * 10**9,
        "l2_cache_size": card.cache_mib * 2**20,
        "clock_rate_ghz": card.gigahertz,
        "device_memory_size": card.gigabytes * 2**30,
        "registers_per_core_limit": 65536,
        "registers_per_block_limit": 65536,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    listed = " ".join(f"{key}: {value}" for key, value in figures.items())
    return (
        f'gpu_device_info {{ {listed} }} platform_name: "CUDA" device_description_str: "{name}" '
        "dnn_version_info { major: 9 minor: 12 patch: 0 }"
    )


def mesh_of(name: str, count: int = 1) -> Mesh:
    described = topologies.get_topology_desc(
        platform="cuda", target_config=_description(name), topology=f"1x1x{count}"
    )
    return Mesh(np.array(described.devices), ("samples",))


@contextmanager
def as_if_on(mesh: Mesh) -> Iterator[None]:
    """While tracing, kernels that split a batch split it over these cards."""
    with mock.patch.object(devices, "mesh", lambda: mesh):
        yield


def compiled_for(
    mesh: Mesh,
    function: Callable[..., Any],
    *arguments: Any,
    is_split: bool = False,
    **options: Any,
) -> Any:
    """With `is_split`, the last argument is a batch for all the cards; else one card does it.

    A function that is already jitted keeps the trace that it has for these shapes.
    """
    mesh = mesh if is_split else Mesh(mesh.devices[:1], mesh.axis_names)

    def placed(tree: Any, *axes: str) -> Any:
        sharding: Any = NamedSharding(mesh, PartitionSpec(*axes))
        sharding = sharding if mesh.size > 1 else SingleDeviceSharding(mesh.devices[0])
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding),
            tree,
        )

    shapes = *placed(arguments[:-1]), placed(arguments[-1], *mesh.axis_names * is_split)
    jitted: Any = function if hasattr(function, "lower") else jax.jit(partial(function))
    with as_if_on(mesh):
        lowered = jitted.lower(*shapes)
    text = lowered.as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products), "a product would be rounded to ten bits"
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text), "a host call"
    return lowered.compile(options or None)


def all_kernels(kind: type) -> list[Any]:
    """Every kernel of that class in the package."""
    modules = pkgutil.walk_packages(slopejax.__path__, "slopejax.")
    loaded = [import_module(name) for _, name, _ in modules if not name.endswith("__main__")]
    found = [value for module in loaded for value in vars(module).values()]
    return list(dict.fromkeys(value for value in found if isinstance(value, kind)))
