"""Keeping two runs from writing to one place.

filelock does not serve: it leaves its file beside the user's output, and on a file system without `flock` it
falls back on a marker file that a killed job on another node would leave in the next run's way.
"""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError, writing
from ..core.signals import raise_if_signalled


@contextmanager
def exclusive(path: Path, what: object, *, patience: float = 0.0) -> Iterator[bool]:
    """Hold the lock file `path`, which guards `what`. The system releases it if we are killed.

    We wait up to `patience` seconds for another holder. Yields False on a file system without locks, where
    nobody can be sure to be alone.
    """
    deadline = time.monotonic() + patience
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with writing(path):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            held = _lock(descriptor, what, deadline)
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


def is_locked(path: Path) -> bool:
    """Whether a live process holds a lock. It needs no right to write."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _lock(descriptor: int, what: object, deadline: float) -> bool:
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise InputError(f"{what}: another run is writing it", code="output-in-use") from None
            raise_if_signalled()
            time.sleep(0.05)
        except OSError:
            return False
        else:
            return True


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
