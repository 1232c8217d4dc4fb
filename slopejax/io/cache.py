"""Compiled code, kept between runs in the user's cache folder.

JAX's persistent cache saves compiling but not tracing, which is most of a short run. So whole
kernels are stored too. Any fault here only costs time.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import shutil
import sys
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from slopejax.hardware import default_device
from slopejax.io.files import write_all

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
    ours = [path for path in home.glob("kernels-*") if path != current]
    for old in sorted(ours, key=os.path.getmtime, reverse=True)[_VERSIONS_KEPT:]:
        shutil.rmtree(old)
    kept = 0
    for entry in sorted(current.iterdir(), key=os.path.getmtime, reverse=True):
        if (kept := kept + entry.stat().st_size) > _BYTES_KEPT:
            entry.unlink()


class KernelStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _file(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"

    def load(self, key: str) -> Any:
        with contextlib.suppress(Exception):
            stored = self._file(key).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                if b"lapack" in stored:  # JAX loads LAPACK only when it lowers a call to it
                    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
                (code, inputs, outputs), device = pickle.loads(stored[32:]), default_device()
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, backend=device.client, execution_devices=[device]
                )
        return None

    def build(self, key: str, compile_: Callable[[], Any]) -> Any:
        # Code that came out of JAX's own cache cannot be stored again, so kernels stay out of it.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
        try:
            compiled = compile_()
        finally:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            checked = hashlib.sha256(content).digest() + content
            write_all(self.folder, {self._file(key).name: checked})
            _prune(self.folder.parent, self.folder)
        return compiled


def disable() -> None:
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


def enable() -> KernelStore | None:
    """Turn both caches on, unless there is no folder that only this user can write to.

    Several devices have JAX's cache alone.
    """
    try:
        home = _home()
        folder = home / f"kernels-{_fingerprint()}"
        for path in (home, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Loading a kernel runs code, so nobody else may be able to plant one.
            if hasattr(os, "getuid") and (
                path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022
            ):
                return None
    except (OSError, RuntimeError):
        return None
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return KernelStore(folder) if jax.device_count(default_device().platform) == 1 else None
