"""Compiled code, kept between runs in the user's cache folder.

JAX's persistent cache saves compiling but not tracing, which is most of a short run. So whole
kernels are stored too. Any fault here only costs time.
"""

import contextlib
import copyreg
import hashlib
import os
import pickle
import platform
import shutil
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from slopejax.errors import InputError, shown
from slopejax.hardware import default_device
from slopejax.io.files import replace_file
from slopejax.runtime import compiling

_VERSIONS_KEPT = 3
_BYTES_KEPT = 500e6
_PLUGINS = [f"jax-{kind}-{part}" for kind in ("cuda12", "cuda13") for part in ("plugin", "pjrt")]


def _home() -> Path:
    if named := os.environ.get("SLOPEJAX_CACHE_DIR"):
        return Path(named)
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base) / "slopejax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "slopejax"


def installed() -> dict[str, str]:
    """The versions of JAX, its compiler and its plugins for cards."""
    versions = {"jax": jax.__version__, "jaxlib": jaxlib.__version__}
    for name in _PLUGINS:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _fingerprint() -> str:
    """Of everything but its arguments that decides what a kernel compiles to."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = installed(), sys.version, platform.machine()
    digest = hashlib.sha256(repr((*versions, settings)).encode())
    with contextlib.suppress(OSError), open("/proc/cpuinfo", "rb") as processors:
        features = (line for line in processors if line.startswith((b"flags", b"Features")))
        digest.update(next(features, b""))
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _prune(home: Path, current: Path) -> None:
    ours = [path for path in home.glob("kernels-" + 16 * "[0-9a-f]") if path != current]
    for old in sorted(ours, key=os.path.getmtime, reverse=True)[_VERSIONS_KEPT:]:
        shutil.rmtree(old)
    # On a card, XLA keeps what its autotuning found in a folder among the kernels.
    kept, files = 0, filter(Path.is_file, current.rglob("*"))
    for entry in sorted(files, key=os.path.getmtime, reverse=True):
        if (kept := kept + entry.stat().st_size) > _BYTES_KEPT:
            entry.unlink()


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


def _serialised(compiled: Any) -> bytes:
    # JAX 0.12 knows this object by its identity, and `grad` refuses an array that holds a copy.
    if (kind := type(_default_layout())).__name__ == "AutoLayoutSingleton":
        copyreg.pickle(kind, lambda _: (_default_layout, ()))
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(compiled.out_info)]
    return pickle.dumps((*serialize_executable.serialize(compiled), shapes))


def _loaded(code: bytes, inputs: Any, outputs: Any, device: Any) -> Any:
    with contextlib.suppress(Exception):
        if b"lapack" in code:  # JAX loads LAPACK only when it lowers a call to it for a CPU
            jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    return None


class KernelStore:
    def __init__(self, folder: Path) -> None:
        self.folder, self._builds, self._lock = folder, 0, threading.Lock()
        self._until_pruning = (
            0.0  # bytes: looking through the folder takes longer than a small kernel
        )

    def _count_builds(self, change: int) -> None:
        """Code that came out of JAX's own cache cannot be stored again, so kernels keep out."""
        with self._lock:
            self._builds += change
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9 * self._builds)

    def _file(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"

    def find(self, key: str) -> compiling.Stored | None:
        with contextlib.suppress(Exception):
            stored = self._file(key).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                code, inputs, outputs, shapes = pickle.loads(stored[32:])
                return compiling.Stored(
                    outputs.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes),
                    partial(_loaded, code, inputs, outputs, default_device()),
                )
        return None

    def build(self, key: str, compile_: Callable[[], Any]) -> Any:
        self._count_builds(1)
        try:
            compiled = compile_()
        finally:
            self._count_builds(-1)
        with contextlib.suppress(Exception):
            content = _serialised(compiled)
            checked = hashlib.sha256(content).digest() + content
            replace_file(self._file(key), checked)
            self._until_pruning -= len(checked)
            if self._until_pruning < 0:
                self._until_pruning = _BYTES_KEPT / 50
                _prune(self.folder.parent, self.folder)
        return compiled


def _private_folder(home: Path) -> Path:
    folder = home / f"kernels-{_fingerprint()}"
    for path in (home, folder):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Loading a kernel runs code, so nobody else may be able to plant one.
        if hasattr(os, "getuid") and (
            path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022
        ):
            raise PermissionError("others can write to it, and loading compiled code runs it")
    return folder


def _point_jax_at(folder: str | None) -> None:
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", folder)


def _enable(home: Path) -> None:
    if jax.distributed.is_initialized():
        # Only process 0 writes to JAX's cache. In JAX 0.12, code that it loads waits for ever on
        # an exchange with code that the others have compiled.
        _point_jax_at(None)
        return
    folder = _private_folder(home.expanduser().absolute())
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    _point_jax_at(str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compiling.store = KernelStore(folder)


@contextlib.contextmanager
def if_possible() -> Iterator[None]:
    """Both caches, for one command; or neither, where no folder is the user's alone."""
    store, folder = compiling.store, jax.config.values["jax_compilation_cache_dir"]
    compiling.store = None
    with contextlib.suppress(OSError, RuntimeError):
        _enable(_home())
    try:
        yield
    finally:
        compiling.store = store
        _point_jax_at(folder)


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code between processes, as the command line does. Call it once, at the start.

    It also points JAX's persistent cache there, so your own `jit` is traced again but not compiled.
    Several processes must keep no cache: after `jax.distributed.initialize`, this turns JAX's off.

    Args:
        folder: One that only you can write to; it is made if need be. By default it is the command
            line's, and a warning says if that cannot be used.
    """
    fix = "give a folder that only you can write to"
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise InputError(f"folder = {shown(folder)} is not a path; {fix}, or none")
    try:
        _enable(_home() if folder is None else Path(folder))
    except (OSError, RuntimeError, ValueError) as error:
        if folder is not None:
            raise InputError(f"folder = {shown(os.fspath(folder))}: {error}; {fix}") from None
        warnings.warn(f"The cache folder is not used: {error}; {fix}", stacklevel=2)
