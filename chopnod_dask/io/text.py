"""Reading the text files that people type, in UTF-8 or UTF-16 as their editor or spreadsheet saved them."""

from __future__ import annotations

import re
from pathlib import Path

import webencodings

from ..core.errors import InputError, reading


def read_text(path: Path, *, limit: int, errors: str = "strict") -> str:
    """Return the text of a file of at most `limit` bytes, with its lines ending in a line feed.

    `errors` is that of `bytes.decode`.
    """
    return decoded(read_bytes(path, limit=limit), path, errors)


def read_bytes(path: Path, *, limit: int) -> bytes:
    """Return all of a file or a pipe of at most `limit` bytes."""
    with reading(path), path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"larger than the limit of {limit // 2**20} MiB", code="past-limit", file=path)
    return data


def decoded(data: bytes, path: Path, errors: str = "strict") -> str:
    """Return the text in the bytes that were read from `path`, with its lines ending in a line feed."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        cause = "this is a workbook or an archive, not text"
        raise InputError(cause, "save it as CSV UTF-8", code="not-text", file=path)
    try:
        text, _ = _decode(data, errors)
    except UnicodeDecodeError as error:
        # A legacy code page cannot be told from its bytes, and a wrong guess would name other files.
        line = len((error.object[: error.start].decode(error.encoding, "replace") + ".").splitlines())
        cause = f"byte 0x{error.object[error.start]:02x} is not valid {error.encoding.upper()}"
        raise InputError(f"{path}, line {line}: {cause}", "save the file as UTF-8", code="not-text") from None
    if "\0" in text:
        raise InputError("this is not a text file", "save it as UTF-8", code="not-text", file=path)
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def with_lines_added(data: bytes, lines: str) -> bytes:
    """Return a text file's bytes with more lines at the end, in its own encoding and line endings."""
    if not lines:
        return data
    whole, encoding = _decode(data, "strict")
    # DOS marks the end of a file with Ctrl-Z, and nothing may follow that.
    text = whole.rstrip("\x1a")
    kept = data.removesuffix(webencodings.encode(whole[len(text) :], encoding))
    first_ending = re.search(r"\r*\n|\r", text)
    ending = first_ending[0] if first_ending else "\n"
    if not text.endswith(("\n", "\r")):
        lines = "\n" + lines
    return kept + webencodings.encode(lines.replace("\n", ending), encoding, "backslashreplace")


def _decode(data: bytes, errors: str) -> tuple[str, webencodings.Encoding]:
    """Return a file's text and its encoding, which a byte-order mark names if there is one."""
    # Some programs write UTF-16 without the mark, and no text in UTF-8 holds a zero byte.
    unmarked = "utf-16le" if data[1:2] == b"\0" else "utf-8"
    return webencodings.decode(data, unmarked, errors)
