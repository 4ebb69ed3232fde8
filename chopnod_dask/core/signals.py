"""Ctrl-C and a batch system's signals as exceptions, so that a run which is told to end cleans up."""

from __future__ import annotations

import signal
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

WARNINGS = signal.SIGUSR1, signal.SIGUSR2
"""SGE and LSF send these to a job before they kill it, where the other systems send SIGTERM."""
_ENDINGS = signal.SIGTERM, *WARNINGS
_received: list[int] = []
_GRACE_SECONDS = 60.0
_deferral: ContextVar[list[float] | None] = ContextVar("deferral", default=None)
"""While SIGTERM is deferred: empty, or the time at which it was first noticed."""


class Terminated(SystemExit):
    """The run was told to end, as a batch system tells a job. It may be run again, so progress is saved."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def signals_raised() -> Iterator[None]:
    """Raise `Terminated` or, on Ctrl-C, `KeyboardInterrupt`, unless the caller has other plans."""
    defaults: dict[int, Any] = dict.fromkeys(_ENDINGS, signal.SIG_DFL)
    defaults[signal.SIGINT] = signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = [n for n, default in defaults.items() if in_main_thread and signal.getsignal(n) is default]
    for number in ours:
        signal.signal(number, _handle)
    try:
        yield
    except Exception:
        # An import of compiled code, for one, turns an interruption into an error of its own.
        raise_if_signalled()
        raise
    finally:
        for number in ours:
            signal.signal(number, defaults[number])
        if ours:
            _received.clear()


@contextmanager
def ctrl_c_kept() -> Iterator[None]:
    """Undo what the block does to the handling of Ctrl-C."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


@contextmanager
def sigterm_deferred() -> Iterator[None]:
    """Let this thread end a block that would leave nothing to save if it were cut short.

    SIGTERM waits for the first `raise_if_signalled` after the block, or in it once the grace is over.
    """
    token = _deferral.set([])
    try:
        yield
    finally:
        _deferral.reset(token)


def raise_if_signalled() -> None:
    """For other threads, which signals do not reach, and in case a library swallowed the first exception."""
    raise_if_interrupted()
    if _received and not _is_deferred():
        raise Terminated


def raise_if_interrupted() -> None:
    """The same for Ctrl-C alone."""
    if signal.SIGINT in _received:
        raise KeyboardInterrupt


def _is_deferred() -> bool:
    if (noticed := _deferral.get()) is None:
        return False
    noticed[:] = noticed or [time.monotonic()]
    return time.monotonic() < noticed[0] + _GRACE_SECONDS


def _handle(number: int, frame: FrameType | None) -> None:
    number = signal.SIGTERM if number in _ENDINGS else number
    # One SIGTERM often arrives twice, for the process and for its group, and must not cut the cleaning short.
    repeated = number == signal.SIGTERM and number in _received
    _received.append(number)
    if not repeated and not _inside_kernel(frame):
        raise_if_signalled()


def _inside_kernel(frame: FrameType | None) -> bool:
    """Numba's compiled code calls Python to build the tuples that it returns, and crashes if that raises.

    A signal that lands there is left to the next `raise_if_signalled`.
    """
    modules = (caller.f_globals.get("__name__") or "" for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith(("numba.core.serialize", "namedtuple_")) for module in modules)
