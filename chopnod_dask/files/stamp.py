"""Noticing that an input has changed, without reading it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import InputError


def stamp(path: Path) -> list[int] | None:
    """The bytes and the latest modification time of a file or a Zarr folder; None if it is missing."""
    try:
        files = [part for part in path.rglob("*") if part.is_file()] if path.is_dir() else [path]
        states = [file.stat() for file in files]
    except (OSError, ValueError):
        return None
    return [sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)]


@contextmanager
def unchanged(paths: Iterable[Path]) -> Iterator[None]:
    """Fail at the end of the block if a file has changed, since tiles may have read both versions."""
    before = {path: stamp(path) for path in paths}

    def check() -> None:
        if changed := next((path for path, then in before.items() if then and stamp(path) != then), None):
            raise InputError(
                f"{changed}: was changed or moved while it was in use; run again once it is final"
            )

    try:
        yield
    except Exception:
        # Half a file can cause any failure, and this is the better explanation.
        check()
        raise
    check()
