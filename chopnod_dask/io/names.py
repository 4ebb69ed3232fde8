"""How users name an image: `frame.fits`, or `frame.fits[SCI]` for one extension of it."""

from __future__ import annotations

import os
import re
from pathlib import Path

FRAME_SUFFIXES = (
    *(base + packed for base in (".fits", ".fit", ".fts") for packed in (".gz", ".bz2", ".xz", ".fz", "")),
    ".fz",
    ".zarr",
)
"""The endings, in lower case, by which frames are told from other files in a folder."""


def split_extension(spec: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the extension asked for. A file whose own name ends in brackets is taken as it is."""
    text = os.fspath(spec)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", text, re.DOTALL)
    if match is None or os.path.lexists(text):
        return Path(text), None
    return Path(match[1]), match[2].strip()


def input_path(spec: str | os.PathLike[str]) -> Path:
    return split_extension(spec)[0]


def input_stem(spec: str | os.PathLike[str]) -> str:
    """The file's name without its ending: `m17` for `raw/m17.fits.gz[SCI]`."""
    path = input_path(spec)
    suffix = next((end for end in FRAME_SUFFIXES if path.name.lower().endswith(end)), path.suffix)
    return path.name.removesuffix(path.name[len(path.name) - len(suffix) :]) or path.name
