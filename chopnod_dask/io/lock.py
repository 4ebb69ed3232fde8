"""Keeping two runs from writing to one place, even from different machines.

The lock is a POSIX record lock, the one kind that NFS, Lustre and GPFS all share between nodes. A site can
still mount them so that locks hold only within a node, or not at all. A free lock therefore proves nothing by
itself: the lock file also names its owner, who touches it every few seconds, and another run takes over only
once that owner is seen to have gone.

filelock does not serve, since it uses `flock`, which on GPFS holds only within a node.
"""

from __future__ import annotations

import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError, writing
from ..core.paths import real_path
from ..core.signals import raise_if_signalled

_SECONDS_BETWEEN_TOUCHES = 3.0
_SECONDS_OF_SILENCE = 15.0
"""The time for which we watch a file go untouched before its owner on another machine counts as gone."""
_SECONDS_OF_CLOCK_ERROR = 60.0
"""The most by which the clocks of a node and of its file server are taken to differ."""
_SECONDS_BETWEEN_TRIES = 0.05

# A record lock belongs to the process, which loses it on closing any descriptor of the file. So a thread must
# not even open a lock file that another has open. Linux's locks on open files would not need this, but macOS
# and some builds of Python lack them.
_open_here: set[Path] = set()
_opening = threading.Lock()
os.register_at_fork(after_in_child=_open_here.clear)


@contextmanager
def exclusive(path: Path, what: object, *, patience: float = 0.0) -> Iterator[bool]:
    """Hold the lock file `path`, which guards `what`. A holder that is killed does not block the next.

    We wait up to `patience` seconds for another holder, and then raise `InputError`. The block is given False
    on a file system without locks, where two runs that start at the same moment could both get in.
    """
    deadline = time.monotonic() + patience
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with ExitStack() as stack:
            try:
                locked = _acquire(path, stack)
            except _Removed:
                continue
            except _InUse:
                if time.monotonic() >= deadline:
                    raise InputError(f"{what}: another run is writing it", code="output-in-use") from None
            else:
                yield locked
                return
        raise_if_signalled()
        time.sleep(_SECONDS_BETWEEN_TRIES)


def is_locked(path: Path) -> bool:
    """Return whether a run holds this lock file. It needs no right to write, and does not wait.

    A run that was killed on another machine still counts for about a minute.
    """
    with _opening:
        if real_path(path) in _open_here:
            return True
        try:
            with path.open("rb") as file:
                _lock(file.fileno(), fcntl.LOCK_SH)
                return _owner_lives(file.fileno(), path, watch=False)
        except _InUse:
            return True
        except OSError:
            return False


class _InUse(Exception):
    """Another thread or process has the lock file."""


class _Removed(Exception):
    """The last holder removed the lock file after we had opened it."""


def _acquire(path: Path, stack: ExitStack) -> bool:
    """Take the lock until `stack` is closed, and return whether the file system has locks."""
    import psutil

    key = real_path(path)
    with _opening:
        if key in _open_here:
            raise _InUse
        _open_here.add(key)
        stack.callback(_open_here.discard, key)
    with writing(path):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        stack.callback(os.close, descriptor)
        locked = _lock(descriptor, fcntl.LOCK_EX)
        in_use = _owner_lives(descriptor, path, watch=True)
        if not _still_named(descriptor, path):
            raise _Removed
        if in_use:
            raise _InUse
        stack.callback(_remove, descriptor, path)
        ourselves = [socket.gethostname(), os.getpid(), psutil.Process().create_time()]
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, json.dumps(ourselves).encode(), 0)
    stack.enter_context(_touching(descriptor))
    return locked


def _lock(descriptor: int, kind: int) -> bool:
    """Lock an open file, or raise `_InUse`. Return False if the file system has no locks."""
    try:
        fcntl.lockf(descriptor, kind | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise _InUse from None
    except OSError:
        return False
    return True


def _owner_lives(descriptor: int, path: Path, *, watch: bool) -> bool:
    """Return whether the process that a lock file names still runs.

    One on another machine does if it has touched the file lately, and does so again if we `watch`.
    """
    try:
        host, process, started = json.loads(os.pread(descriptor, 4096, 0))
        if host == socket.gethostname():
            return _runs_here(int(process), float(started))
    except (ValueError, TypeError):
        return False
    touched = os.fstat(descriptor).st_mtime
    until_stale = touched + _SECONDS_OF_SILENCE + _SECONDS_OF_CLOCK_ERROR - time.time()
    deadline = time.monotonic() + min(until_stale, _SECONDS_OF_SILENCE)
    while watch and os.fstat(descriptor).st_mtime == touched:
        if time.monotonic() >= deadline or not _still_named(descriptor, path):
            return False
        raise_if_signalled()
        time.sleep(_SECONDS_BETWEEN_TRIES)
    return watch or until_stale > 0


def _runs_here(number: int, started: float) -> bool:
    """Return whether another process of this machine, which started at this time, is still running."""
    import psutil

    try:
        process = psutil.Process(number)
        # Process numbers are used again, so the time of the start must agree too.
        same = abs(process.create_time() - started) < 1
        return same and number != os.getpid() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@contextmanager
def _touching(descriptor: int) -> Iterator[None]:
    """Show other machines that we are alive, by touching the file from a thread until the block ends."""
    ended = threading.Event()

    def touch() -> None:
        while not ended.wait(_SECONDS_BETWEEN_TOUCHES):
            with suppress(OSError):
                os.utime(descriptor)

    thread = threading.Thread(target=touch, name="chopnod-lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _remove(descriptor: int, path: Path) -> None:
    with suppress(OSError):
        # If someone has deleted our file, the one that now has its name is another run's.
        if _still_named(descriptor, path):
            path.unlink()


def _still_named(descriptor: int, path: Path) -> bool:
    """Return whether `path` still names the open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
