"""Paths: those that users give, which may name an extension or be addresses, and our scratch folders."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError, writing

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


def check_exist(specs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse a missing input before anything slow is started, such as a cluster or a batch job."""
    for path in map(input_path, specs):
        if not os.path.exists(path):
            raise InputError("no such file", code="unreadable-file", file=path)


def existing_parent(path: Path) -> Path:
    """Return the nearest folder above a path that exists already."""
    return next(folder for folder in path.absolute().parents if os.path.isdir(folder))


@contextmanager
def private_folder(parent: Path, prefix: str = ".chopnod-") -> Iterator[Path]:
    """Make a new folder for working files that is closed to other users, and remove it afterwards."""
    parent = parent.absolute()
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(".scratch", prefix, parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
