"""An --out folder: one writer at a time, which replaces only its own files, and all at once."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from filelock import FileLock, Timeout

from slopejax.errors import InputError
from slopejax.io.files import part_for, write_whole
from slopejax.io.unlisted import written_in

PRIVATE = ".slopejax"
_LOCK, WRITTEN, _NEXT = (f"{PRIVATE}.{name}" for name in ("lock", "json", "next.json"))
# Every name that is ever written. Those of the first group stay ours however they are changed.
_RESULTS = r"(result|sweep|fit)\.json|\w+\.npz|report\.html|sweep\.journal|\.slopejax\.[\w.]+"
_OUTPUTS = (
    rf"{_RESULTS}|config\.resolved\.toml|(figures/\w+|section|fit|sweep)\.png"
    r"|(record|head_grid|pressure_grid|sweep|grids/\d+|observations/\d+)(_\d+)?\.csv"
)
_SUBFOLDERS = "", "figures", "grids", "observations"


def _digest(name: str, content: bytes) -> str:
    return "" if re.fullmatch(_RESULTS, name) else hashlib.sha256(content).hexdigest()


class Folder:
    """Open, and so locked, within `with`."""

    def __init__(self, path: Path) -> None:
        self.path, self._written = path, dict[str, str]()
        self._lock = FileLock(path / _LOCK, timeout=0)

    def __enter__(self) -> "Folder":
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"--out {self.path} is in use by another run; wait for it, or name another folder"
            ) from None
        except OSError as error:
            raise self._unwritable(error, "choose another folder") from None
        try:
            self._recover()
            if not self._written:  # better to learn now than after the work
                self.write({})
        except OSError as error:
            self._lock.release()
            raise self._unwritable(error, "make room, or choose another folder") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _unwritable(self, error: OSError, fix: str) -> InputError:
        return InputError(f"--out {self.path}: cannot write there ({error.strerror}); {fix}")

    def _listed(self, name: str) -> dict[str, dict[str, str]] | None:
        """A record of what was written, which may name nothing but outputs."""
        with contextlib.suppress(FileNotFoundError, ValueError, AttributeError):
            return {
                part: {file: what for file, what in files.items() if re.fullmatch(_OUTPUTS, file)}
                for part, files in json.loads((self.path / name).read_bytes()).items()
            }
        return None

    def _recover(self) -> None:
        """Finish what a killed run had committed, and clear what it had not."""
        if (plan := self._listed(_NEXT)) is not None:
            self._carry_out(plan)
        for folder in _SUBFOLDERS:
            for part in (self.path / folder).glob("*.part"):
                if re.fullmatch(rf"({_OUTPUTS})\.\d+\.part", Path(folder, part.name).as_posix()):
                    part.unlink()
        if (listed := self._listed(WRITTEN)) is not None:
            self._written = listed.get("files", {})
            return
        found = (name for name in written_in(self.path) if re.fullmatch(_OUTPUTS, name))
        self._written = {name: _digest(name, (self.path / name).read_bytes()) for name in found}

    def is_ours(self, name: str) -> bool:
        """Whether it is there, as slopejax wrote it."""
        listed = "sweep.json" if name == "sweep.journal" and name not in self._written else name
        file, digest = self.path / name, self._written.get(listed)
        if digest is None or not file.is_file():
            return False
        return not digest or digest == _digest(name, file.read_bytes())

    def is_users(self, name: str) -> bool:
        file = self.path / name
        is_blocked = os.path.lexists(file.parent) and not file.parent.is_dir()
        return is_blocked or (os.path.lexists(file) and not self.is_ours(name))

    def ours(self, pattern: str) -> list[str]:
        return [
            name for name in self._written if re.fullmatch(pattern, name) and self.is_ours(name)
        ]

    def give_up(self, files: Iterable[Path]) -> None:
        """Those of its own that a user's config reads are the user's from now on."""
        read = {file.resolve() for file in files}
        if names := [name for name in self._written if (self.path / name).resolve() in read]:
            self._written = {n: digest for n, digest in self._written.items() if n not in names}
            with self.saving():
                self.write({})

    def free_name(self, name: str) -> str:
        """That name, or the first like it which the user has not taken."""
        stem, _, ending = name.rpartition(".")
        names = (name, *(f"{stem}_{k}.{ending}" for k in range(2, 100)))
        return next((free for free in names if not self.is_users(free)), name)

    def refuse_users(self, names: Iterable[str]) -> None:
        if found := [name for name in names if self.is_users(name)]:
            raise InputError(
                f"--out {self.path} holds {', '.join(found)}, which slopejax did not write as it "
                "is now, and so never replaces; move that, or name another folder"
            )

    def write(self, files: Mapping[str, bytes], dropping: Iterable[str] = ()) -> None:
        """All or none. The last file marks them as whole, so it goes first and comes last."""
        if (self.path / _NEXT).exists():  # an earlier write was interrupted
            self._recover()
        self.refuse_users(files)
        dropped = {name: "" for name in dropping if name not in files and self.is_ours(name)}
        written = {name: digest for name, digest in self._written.items() if name not in dropped}
        written |= {name: _digest(name, content) for name, content in files.items()}
        staged = dict.fromkeys(files, str(os.getpid()))
        plan = {"files": written, "staged": staged, "dropped": dropped}
        parts = {part_for(self.path / name): content for name, content in files.items()}
        parts[part_for(self.path / _NEXT)] = json.dumps(plan).encode()
        try:
            for part, content in parts.items():
                write_whole(part, content)
            part.replace(self.path / _NEXT)  # from here on, a later run would finish it
        finally:
            for part in parts if not (self.path / _NEXT).exists() else ():
                with contextlib.suppress(OSError):
                    part.unlink()
        self._written = written  # before the plan goes, since a stop may come at any line
        self._carry_out(plan)

    def _carry_out(self, plan: dict[str, dict[str, str]]) -> None:
        """Old files all go before any new one comes, so the two are never seen together."""
        staged = plan.get("staged", {}).items()
        parts = {name: part_for(self.path / name, pid) for name, pid in staged if pid.isdecimal()}
        waiting = [name for name, part in parts.items() if part.exists()]
        for name in [*waiting[::-1] * (len(parts) > 1), *plan.get("dropped", ())]:
            (self.path / name).unlink(missing_ok=True)
        for name in waiting:
            parts[name].replace(self.path / name)
        (self.path / _NEXT).replace(self.path / WRITTEN)

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Words a failure of `write` within it."""
        try:
            yield
        except OSError as error:
            is_committed = (self.path / _NEXT).exists()
            state = (
                "the next run there finishes it" if is_committed else "its results are unchanged"
            )
            raise self._unwritable(error, f"{state}, so make room and run again") from None
