"""Reading text files as people save them."""

import codecs
from pathlib import Path

from slopejax import limits
from slopejax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encodings(raw: bytes) -> list[str]:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return [name]
    if raw.count(0) > len(raw) / 4:  # UTF-16 with no mark: every other byte of ASCII is zero
        return ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def code_page_warning(name: str, at_risk: str) -> str:
    return f"{name} is not UTF-8 and was read as Windows-1252; check its {at_risk}"


def read_text(
    path: Path, most_bytes: int = limits.FILE_BYTES, *, any_code_page: bool = False
) -> tuple[str, bool]:
    """The text with plain newlines, and whether its code page had to be assumed.

    `any_code_page` lets through bytes that Windows-1252 lacks, for files where numbers are all.
    """
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise InputError(f"{path} is not a file; name one")
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({reason}); check the name") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes:,} bytes; thin it")
    for encoding in _encodings(raw):
        is_lenient = any_code_page and encoding == "cp1252"
        try:
            text = raw.decode(encoding, "replace" if is_lenient else "strict")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").rstrip("\x1a")
            return text.replace("\r\n", "\n").replace("\r", "\n"), encoding == "cp1252"
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
