"""Which files slopejax wrote in a folder that has no list of them: an older or a copied one."""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path

from slopejax.errors import InputError
from slopejax.io.files import read_npz

_OF_A_RUN = "config.resolved.toml", "samples.npz", "drawn.npz", "report.html"
# A file of JSON with this key shows that it and those beside it are ours.
_MARKS = {
    "result.json": ("provenance", _OF_A_RUN),
    "sweep.json": ("cases", ("sweep.csv", "sweep.png")),
    "sweep.journal": ("cases", ()),
    "fit.json": ("kernels", ("fit.png",)),
}


def _bytes(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


def _has(file: Path, key: str) -> bool:
    content = _bytes(file).strip()
    try:
        data = json.loads(content.partition(b"\n")[0] if file.suffix == ".journal" else content)
    except (ValueError, RecursionError):
        return False
    return isinstance(data, dict) and {"format", key} <= data.keys()


def _names(folder: Path) -> Iterator[str]:
    for name, (key, beside) in _MARKS.items():
        if _has(folder / name, key):
            yield from (name, *beside)
    try:
        yield from ["checkpoint.npz"] * ("about" in read_npz(folder / "checkpoint.npz"))
    except InputError:  # missing, or damaged: then only a result beside it shows whose it is
        yield from ["checkpoint.npz"] * _has(folder / "result.json", "provenance")
    if _has(folder / "result.json", "provenance"):
        config, page = _bytes(folder / _OF_A_RUN[0]), _bytes(folder / "report.html")
        yield from re.findall(r'= "([\w/]+\.csv)"', config.decode(errors="replace"))
        for figure in folder.glob("figures/*.png"):
            yield from [f"figures/{figure.name}"] * (base64.b64encode(_bytes(figure)) in page)


def written_in(folder: Path) -> list[str]:
    return [name for name in _names(folder) if (folder / name).is_file()]
