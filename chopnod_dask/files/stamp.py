"""Noticing that an input has changed, without reading it."""

from __future__ import annotations

from pathlib import Path


def stamp(path: Path) -> list[int] | None:
    """The bytes and the latest modification time of a file or a Zarr folder; None if it is missing."""
    try:
        files = [part for part in path.rglob("*") if part.is_file()] if path.is_dir() else [path]
        states = [file.stat() for file in files]
    except OSError:
        return None
    return [sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)]
