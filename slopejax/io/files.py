"""Writing files so that a crash or a full disk leaves the old ones whole."""

import io
import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from slopejax.errors import InputError
from slopejax.study.study import FORMAT


def write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace the files only once every one of them is on disk."""
    staged = {folder / name: folder / f"{name}.{os.getpid()}.part" for name in files}
    try:
        for part, content in zip(staged.values(), files.values(), strict=True):
            part.parent.mkdir(parents=True, exist_ok=True)
            with part.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for final, part in staged.items():
            part.replace(final)
    finally:
        for part in staged.values():
            if os.path.exists(part):
                part.unlink()


def require_writable(folder: Path) -> None:
    # Not `tempfile`, which on Windows tries one name after another when it is denied.
    probe = folder / f"probe.{os.getpid()}.part"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"0")
    except OSError as error:
        raise InputError(
            f"--out {folder}: cannot write there ({error.strerror}); choose another folder"
        ) from None
    finally:
        if os.path.exists(probe):
            probe.unlink()


def require_absent(folder: Path, names: Iterable[str], fix: str) -> None:
    if found := [name for name in names if os.path.exists(folder / name)]:
        raise InputError(f"--out {folder} already holds {', '.join(found)}; {fix}")


def require_format(path: Path, version: object) -> None:
    if version != FORMAT:
        raise InputError(
            f"{path} has format {version!r} and this release reads {FORMAT}; upgrade slopejax"
        )


def npz_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    # Not np.savez, which can forbid pickles only from NumPy 2.2 on.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asanyarray(array), allow_pickle=False)
    return buffer.getvalue()


def read_npz(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            # Release 0.1.0 on NumPy before 2.2 stored this keyword as if it were an array.
            return {name: stored[name] for name in stored.files if name != "allow_pickle"}
    except Exception as error:  # a damaged archive can fail in any of NumPy's or zipfile's ways
        raise InputError(
            f"{path} is damaged ({error}); restore it, or run again with --overwrite"
        ) from None
