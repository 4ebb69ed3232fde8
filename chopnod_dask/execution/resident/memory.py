"""Files in place of memory, for the arrays of tiles that do not fit."""

from __future__ import annotations

import math
import mmap
import os
import tempfile
import threading
from pathlib import Path

import numpy as np

from ...core.errors import writing
from ...core.frame import Array
from ...methods.resident import Memory

_LEAST_FILE = 2**24
"""The bytes of the smallest file."""


class Arena:
    """Hands out pages of a few unnamed files, since each mapping holds a file descriptor."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._pages: mmap.mmap | None = None
        self._used = self._total = 0

    def take(self, size: int) -> tuple[mmap.mmap, int, int]:
        """Return a mapping, and the start and length of at least so many zero bytes in it."""
        size = math.ceil(size / mmap.PAGESIZE) * mmap.PAGESIZE
        with self._lock:
            if self._pages is None or self._used + size > len(self._pages):
                self._pages = self._mapped(max(size, self._total // 4, _LEAST_FILE))
                self._used = 0
                self._total += len(self._pages)
            self._used += size
            return self._pages, self._used - size, size

    def _mapped(self, size: int) -> mmap.mmap:
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                # A disk that filled later would kill the process, where this gives an error.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                file.truncate(size)
                return mmap.mmap(file.fileno(), size)


class TileMemory(Memory):
    """Allocates one tile's arrays, in memory or in the files of an arena."""

    def __init__(self, arena: Arena, *, keeps_changing: bool, keeps_steady: bool) -> None:
        """Keep in memory the arrays that iterations write if `keeps_changing`, the rest if `keeps_steady`."""
        self._arena = arena
        self._keeps = {True: keeps_changing, False: keeps_steady}
        self._parts: list[tuple[mmap.mmap, int, int]] = []

    def zeros(self, shape: tuple[int, ...], dtype: str, *, changing: bool) -> Array:
        if self._keeps[changing]:
            return super().zeros(shape, dtype, changing=changing)
        count = math.prod(shape)
        pages, start, _ = part = self._arena.take(count * np.dtype(dtype).itemsize)
        self._parts.append(part)
        return np.frombuffer(pages, dtype, count, start).reshape(shape)

    def set_aside(self) -> None:
        """Leave the files' pages to the system's cache, or they would count against the worker's limit."""
        for pages, start, size in self._parts:
            pages.madvise(mmap.MADV_DONTNEED, start, size)
