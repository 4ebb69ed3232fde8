"""Telling whether a file or a Zarr store has changed, between two runs or in the course of one."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import InputError


def size_and_mtime(path: Path) -> list[int] | None:
    """Return the size and the modification time, which a move or a faithful copy keeps; None if missing."""
    states = _states(path)
    if states is None:
        return None
    return [sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)]


def inode_key(path: Path) -> str:
    """Return a hash that changes when another file takes this name, but also with a copy or a chmod."""
    states = [(state.st_ino, state.st_ctime_ns) for state in _states(path) or ()]
    return hashlib.sha256(str(states).encode()).hexdigest()[:16]


def content_hash(path: Path) -> str:
    """Return the SHA-256 of all the bytes of a file, or of all the files in a folder."""
    total = hashlib.sha256()
    for part in _files(path):
        with part.open("rb") as file:
            hashlib.file_digest(file, lambda: total)
    return total.hexdigest()


def _files(path: Path) -> list[Path]:
    return sorted(part for part in path.rglob("*") if part.is_file()) if path.is_dir() else [path]


def _states(path: Path) -> list[os.stat_result] | None:
    try:
        return [file.stat() for file in _files(path)]
    except (OSError, ValueError):
        return None


@contextmanager
def unchanged(paths: Iterable[Path]) -> Iterator[None]:
    """Fail at the end of the block if a file has changed, since tiles may have read both versions."""
    before = {path: size_and_mtime(path) for path in paths}

    def check() -> None:
        for path, then in before.items():
            if then and size_and_mtime(path) != then:
                cause = "was changed or moved while it was in use"
                raise InputError(cause, "run again once it is final", code="input-changed", file=path)

    try:
        yield
    except Exception:
        # Half a file can cause any failure, and this is the better explanation.
        check()
        raise
    check()
