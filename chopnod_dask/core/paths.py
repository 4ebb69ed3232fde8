"""Paths as users give them, which may name an extension, as in `frame.fits[SCI]`, or be addresses."""

from __future__ import annotations

import os
import re
from pathlib import Path

from .errors import InputError

FRAME_SUFFIXES = (
    *(base + packed for base in (".fits", ".fit", ".fts") for packed in (".gz", ".bz2", ".xz", ".fz", "")),
    ".fz",
    ".zarr",
)
"""The endings, in lower case, by which frames are told from other files in a folder."""


def real_path(path: Path) -> Path:
    """Return a path with its links followed. `Path.resolve` would raise where they form a loop."""
    return Path(os.path.realpath(path))


def check_local(path: Path) -> None:
    """Refuse the likes of s3://bucket/sky.zarr and host:/data, which would make a local folder `s3:`.

    A path may have been joined to another folder since it was typed, so each of its parts is looked at.
    """
    for folder in reversed(path.parents):
        typed_first = len(folder.parts) == 1 or not os.path.isdir(folder)
        if re.fullmatch(r"\S+:", folder.name) and (typed_first or folder.parent == Path.cwd()):
            address = f"{folder.name}//{path.relative_to(folder)}"
            raise InputError(
                f"{address}: is an address; only files and folders that are mounted here can be used",
                code="remote-path",
            )


def split_extension(spec: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file and the extension asked for. A file whose own name ends in brackets keeps them."""
    text = os.fspath(spec)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", text, re.DOTALL)
    if match is None or os.path.lexists(text):
        return Path(text), None
    return Path(match[1]), match[2].strip()


def input_path(spec: str | os.PathLike[str]) -> Path:
    """Return the file that a name such as `frame.fits[SCI]` refers to."""
    return split_extension(spec)[0]


def input_stem(spec: str | os.PathLike[str]) -> str:
    """Return the file's name without its ending: `m17` for `raw/m17.fits.gz[SCI]`."""
    path = input_path(spec)
    suffix = next((end for end in FRAME_SUFFIXES if path.name.lower().endswith(end)), path.suffix)
    return path.name[: len(path.name) - len(suffix)] or path.name
