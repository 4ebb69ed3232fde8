"""Ctrl-C and a batch system's signals as exceptions, so that a run which is told to end cleans up.

Within `signals_raised`, a signal becomes an exception in one of three ways:

1. The handler raises it at once, wherever the main thread is. That is how compiling, reading and plotting
   are stopped, which never ask whether to go on.
2. Where an exception would do harm or be lost, the handler sets an alarm and tries again 20 ms later. Those
   places are imports, Numba's calls into Python, finalisers, and blocks under `signals_held`.
3. Long loops call `raise_if_signalled`, since signals reach only the main thread. SIGTERM is left to such a
   call in a block under `sigterm_deferred`.
"""

from __future__ import annotations

import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from types import FrameType
from typing import Any

WARNINGS = signal.SIGUSR1, signal.SIGUSR2
"""The signals that SGE and LSF send to a job before they kill it, where other systems send SIGTERM."""
_ENDINGS = signal.SIGTERM, *WARNINGS
"""The signals that become `Terminated`."""
_GRACE_SECONDS = 3.0
"""The time that SIGTERM waits for one block. A round and its snapshot are two, and PBS kills after 10 s."""
_SECONDS_TO_RETRY = 0.02


@dataclass
class _State:
    """What the process has been told, and what has been done about it."""

    received: list[int] = field(default_factory=list)
    """The signals that have arrived, with SIGTERM standing for all of `_ENDINGS`."""
    waiting: bool = False
    """Whether a signal has yet to become an exception."""
    import_depth: int = 0
    """The `_import_depth` at which the run began. Signals do not wait for those imports to end."""


@dataclass
class _Grace:
    """The time that SIGTERM leaves to a block under `sigterm_deferred`."""

    deadline: float | None = None
    """The end of the grace by `time.monotonic`, or None until the block has noticed the signal."""

    def is_over(self) -> bool:
        """Return whether the grace has run out. The first call starts it."""
        if self.deadline is None:
            self.deadline = time.monotonic() + _GRACE_SECONDS
        return time.monotonic() >= self.deadline


_state = _State()
_grace: ContextVar[_Grace | None] = ContextVar("grace", default=None)
"""The grace of this thread, while it is under `sigterm_deferred`."""
_held: ContextVar[bool] = ContextVar("held", default=False)
"""Whether this thread is under `signals_held`."""


class Terminated(SystemExit):
    """The run was told to end, as a batch system tells a job. It may be run again, so progress is saved."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def signals_raised() -> Iterator[None]:
    """Turn Ctrl-C into `KeyboardInterrupt` and a batch system's signals into `Terminated`, within the block.

    A signal for which the calling program has its own handler is left to that.
    """
    with _handlers():
        try:
            yield
        except Exception:
            # A library may turn an interruption into an error of its own.
            raise_if_signalled()
            raise
        _raise_if_waiting()


@contextmanager
def signals_held() -> Iterator[None]:
    """Make signals, except a second Ctrl-C, wait for a short block that nothing could clean up after."""
    token = _held.set(True)
    try:
        yield
    finally:
        _held.reset(token)
    _raise_if_waiting()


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
    """Let this thread finish a block that would leave nothing to save if it were cut short.

    SIGTERM waits for the first `raise_if_signalled` after the block, or in it once the grace is over.
    Blocks within another share its grace.
    """
    token = _grace.set(_grace.get() or _Grace())
    try:
        yield
    finally:
        _grace.reset(token)


def raise_if_signalled() -> None:
    """Raise if the run has been told to end.

    Signals do not reach other threads than the main one, and a library may swallow the first exception.
    """
    raise_if_interrupted()
    grace = _grace.get()
    if _state.received and (grace is None or grace.is_over()):
        _state.waiting = False
        raise Terminated


def raise_if_interrupted() -> None:
    """Raise `KeyboardInterrupt` if Ctrl-C has been pressed."""
    if signal.SIGINT in _state.received:
        _state.waiting = False
        raise KeyboardInterrupt


def _raise_if_waiting() -> None:
    if _state.waiting:
        raise_if_signalled()


@contextmanager
def _handlers() -> Iterator[None]:
    """Handle, within the block, the signals that nobody else handles. Inside another such block, none is."""
    defaults: dict[int, Any] = dict.fromkeys(_ENDINGS, signal.SIG_DFL)
    defaults[signal.SIGINT] = signal.default_int_handler
    ours = [number for number, default in defaults.items() if signal.getsignal(number) is default]
    if not ours or not _in_main_thread():
        yield
        return
    outer_hook = sys.unraisablehook
    try:
        _state.import_depth = _import_depth(sys._getframe())
        sys.unraisablehook = partial(_retry_dropped, outer_hook)
        for number in ours:
            signal.signal(number, _handle)
        yield
    finally:
        _state.waiting = False
        if signal.getsignal(signal.SIGALRM) is _raise_if_safe:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for number in ours:
            signal.signal(number, defaults[number])
        sys.unraisablehook = outer_hook
        _state.received.clear()


def _handle(number: int, frame: FrameType | None) -> None:
    """Record a signal, and raise its exception if that is safe."""
    number = signal.SIGTERM if number in _ENDINGS else number
    # One SIGTERM often arrives twice, for the process and for its group, and must not cut the cleaning short.
    repeated = number == signal.SIGTERM and number in _state.received
    _state.received.append(number)
    if not repeated:
        _state.waiting = True
        _raise_if_safe(number, frame)


def _raise_if_safe(_number: int, frame: FrameType | None) -> None:
    """Raise the waiting signal's exception in this frame, or try again soon. This also handles the alarm."""
    if not _state.waiting:
        return
    should_wait = _held.get() or _import_depth(frame) > _state.import_depth
    user_insists = _state.received.count(signal.SIGINT) >= 2
    if _must_not_raise(frame) or (should_wait and not user_insists):
        _retry_soon()
    else:
        raise_if_signalled()


def _retry_soon() -> None:
    """Set the alarm. If the calling program uses that itself, leave the signal to `raise_if_signalled`."""
    _state.waiting = True
    if signal.getsignal(signal.SIGALRM) in (signal.SIG_DFL, _raise_if_safe):
        signal.signal(signal.SIGALRM, _raise_if_safe)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_RETRY)


def _retry_dropped(
    report: Callable[[sys.UnraisableHookArgs], object], dropped: sys.UnraisableHookArgs
) -> None:
    """Raise a signal again whose exception Python dropped, and pass any other dropped one to `report`.

    Python drops whatever a finaliser or the callback of a weak reference raises.
    """
    if not (_state.received and isinstance(dropped.exc_value, KeyboardInterrupt | Terminated)):
        report(dropped)
    elif _in_main_thread():
        _retry_soon()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _must_not_raise(frame: FrameType | None) -> bool:
    """Return whether an exception in this frame would crash the process or be lost.

    Numba's compiled code calls Python to build the tuples that it returns, and crashes if that raises. What
    `_retry_dropped` raises is dropped for good.
    """
    return any(
        (caller.f_globals.get("__name__") or "").startswith(("numba.core.serialize", "namedtuple_"))
        or caller.f_code is _retry_dropped.__code__
        for caller, _ in traceback.walk_stack(frame)
    )


def _import_depth(frame: FrameType | None) -> int:
    """Count the frames on the stack that import a module or run generated code, as a dataclass does.

    An import may swallow an exception or stay half done. After one in generated code, Python ends by
    SIGINT whatever the exit status.
    """
    codes = (caller.f_code for caller, _ in traceback.walk_stack(frame))
    return sum(
        code.co_name == "<module>" or code.co_filename.startswith("<frozen importlib") for code in codes
    )
