"""Reading the text files that people type, in whichever Unicode their editor or spreadsheet saved."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ..core.errors import InputError, reading

_MARKS = {  # UTF-32's mark begins like UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, *, limit: int, errors: str = "strict") -> str:
    """The text of a file of at most `limit` bytes, with its lines ending in a line feed.

    `errors` is that of `bytes.decode`.
    """
    with reading(path), path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB", code="past-limit")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path}: this is a workbook or an archive, not text; save it as CSV UTF-8", code="not-text"
        )
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        # A legacy code page cannot be told from its bytes, and a wrong guess would name other files.
        line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}; "
            "save the file as UTF-8",
            code="not-text",
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file", code="not-text")
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def with_lines_added(data: bytes, lines: str) -> bytes:
    """A text file's bytes with more lines at the end, in its own encoding and line endings."""
    if not lines:
        return data
    encoding = _encoding(data)
    text = data.decode(encoding).rstrip("\x1a")
    ending = match[0] if (match := re.search(r"\r*\n|\r", text)) else "\n"
    text += ending * (not text.endswith(("\n", "\r"))) + lines.replace("\n", ending)
    return text.encode(encoding, "backslashreplace")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    start = data[:200]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
