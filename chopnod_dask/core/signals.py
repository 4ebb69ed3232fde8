"""Ctrl-C and a batch system's signals as exceptions, so that a run which is told to end cleans up.

Python runs a handler between any two steps of the main thread, and not every place can take an exception.
A signal that lands in such a place is tried again until it can be raised.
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
"""SGE and LSF send these to a job before they kill it, where the other systems send SIGTERM."""
_ENDINGS = signal.SIGTERM, *WARNINGS
_GRACE_SECONDS = 3.0
"""How long SIGTERM waits for one block. A round and its snapshot are two, and PBS kills a job after 10 s."""
_SECONDS_TO_RETRY = 0.02
_deferral: ContextVar[list[float] | None] = ContextVar("deferral", default=None)
"""While SIGTERM is deferred: empty, or the time at which it was first noticed."""
_held: ContextVar[bool] = ContextVar("held", default=False)


@dataclass
class _State:
    received: list[int] = field(default_factory=list)
    waiting: bool = False
    """A signal has yet to become an exception."""
    import_depth: int = 0
    """The imports that were under way when the run began. Signals do not wait for those to end."""


_state = _State()


class Terminated(SystemExit):
    """The run was told to end, as a batch system tells a job. It may be run again, so progress is saved."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def signals_raised() -> Iterator[None]:
    """Raise `Terminated` or, on Ctrl-C, `KeyboardInterrupt`, unless the caller has other plans."""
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
    """Let a short block end that nothing could clean up if it were cut short. A second Ctrl-C cuts it."""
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
    """Let this thread end a block that would leave nothing to save if it were cut short.

    SIGTERM waits for the first `raise_if_signalled` after the block, or in it once the grace is over.
    Blocks within another share its grace.
    """
    outer = _deferral.get()
    token = _deferral.set([] if outer is None else outer)
    try:
        yield
    finally:
        _deferral.reset(token)


def raise_if_signalled() -> None:
    """Raise if the run has been told to end.

    Signals do not reach other threads than the main one, and a library may swallow the first exception.
    """
    raise_if_interrupted()
    if _state.received and not _is_deferred():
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


def _is_deferred() -> bool:
    noticed = _deferral.get()
    if noticed is None:
        return False
    noticed[:] = noticed or [time.monotonic()]
    return time.monotonic() < noticed[0] + _GRACE_SECONDS


@contextmanager
def _handlers() -> Iterator[None]:
    """Take those signals that nobody else has, which is none inside another such block."""
    defaults: dict[int, Any] = dict.fromkeys(_ENDINGS, signal.SIG_DFL)
    defaults[signal.SIGINT] = signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = [n for n, default in defaults.items() if in_main_thread and signal.getsignal(n) is default]
    if not ours:
        yield
        return
    report = sys.unraisablehook
    try:
        _state.import_depth = _import_depth(sys._getframe())
        sys.unraisablehook = partial(_rescue, report)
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
        sys.unraisablehook = report
        _state.received.clear()


def _handle(number: int, frame: FrameType | None) -> None:
    number = signal.SIGTERM if number in _ENDINGS else number
    # One SIGTERM often arrives twice, for the process and for its group, and must not cut the cleaning short.
    repeated = number == signal.SIGTERM and number in _state.received
    _state.received.append(number)
    if not repeated:
        _state.waiting = True
        _raise_if_safe(number, frame)


def _raise_if_safe(_number: int, frame: FrameType | None) -> None:
    if not _state.waiting:
        return
    patient = _state.received.count(signal.SIGINT) < 2
    if _must_not_raise(frame) or (patient and (_held.get() or _import_depth(frame) > _state.import_depth)):
        _retry_soon()
    else:
        raise_if_signalled()


def _retry_soon() -> None:
    """If the caller uses the alarm itself, the signal is left to the next `raise_if_signalled`."""
    _state.waiting = True
    if signal.getsignal(signal.SIGALRM) in (signal.SIG_DFL, _raise_if_safe):
        signal.signal(signal.SIGALRM, _raise_if_safe)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_RETRY)


def _rescue(report: Callable[[sys.UnraisableHookArgs], object], dropped: sys.UnraisableHookArgs) -> None:
    """Python prints and drops what a finaliser or the callback of a weak reference raises."""
    if not (_state.received and isinstance(dropped.exc_value, KeyboardInterrupt | Terminated)):
        report(dropped)
    elif threading.current_thread() is threading.main_thread():
        _retry_soon()


def _must_not_raise(frame: FrameType | None) -> bool:
    """Numba's compiled code calls Python to build the tuples that it returns, and crashes if that raises.

    What `_rescue` raises is dropped for good.
    """
    return any(
        (caller.f_globals.get("__name__") or "").startswith(("numba.core.serialize", "namedtuple_"))
        or caller.f_code is _rescue.__code__
        for caller, _ in traceback.walk_stack(frame)
    )


def _import_depth(frame: FrameType | None) -> int:
    """The frames that import a module or run generated code, as a dataclass does.

    An import may swallow an exception or stay half done. After one in generated code, Python ends by
    SIGINT whatever the exit status.
    """
    codes = (caller.f_code for caller, _ in traceback.walk_stack(frame))
    return sum(
        code.co_name == "<module>" or code.co_filename.startswith("<frozen importlib") for code in codes
    )
