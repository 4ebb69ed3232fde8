"""Keeping two runs from writing to one place."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError, writing


@contextmanager
def exclusive(path: Path, what: object, *, wait: bool = False) -> Iterator[bool]:
    """Hold the lock file `path`, which guards `what`. The system releases it if we are killed.

    Yields False on a file system without locks, where nobody can be sure to be alone.
    """
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with writing(path):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            held = _lock(descriptor, what, wait)
            if held and not _still_named(descriptor, path):
                # The last holder removed this file just before we locked it.
                continue
            try:
                yield held
            finally:
                with suppress(OSError):
                    path.unlink()
            return
        finally:
            os.close(descriptor)


def _lock(descriptor: int, what: object, wait: bool) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{what}: another run is writing it") from None
    except OSError:
        return False
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
