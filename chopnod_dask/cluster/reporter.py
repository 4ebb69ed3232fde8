"""Telling the dashboard what is being worked on: a span for each field, and news for the chopnod page."""

from __future__ import annotations

import math
import re
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

from ..core.signals import Terminated
from ..execution.progress import Progress
from ..execution.runner import Runner

TOPIC = "chopnod"
"""The topic of our events in the scheduler's log."""
_SECONDS_BETWEEN_NEWS = 0.5
_CURVE_POINTS = 100
"""The most points of a convergence curve that are sent, apart from its last."""
_MOST_WARNINGS = 3
"""The most warnings of one field that are sent."""


class Pace:
    """Estimates the time left from the steps since it was first asked."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def left(self, steps: int) -> float | None:
        """Return the seconds for the `steps` that remain, or None until one has been made."""
        if self._first is None:
            self._first = time.monotonic(), steps
        then, before = self._first
        return (time.monotonic() - then) * steps / (before - steps) if steps < before else None


@dataclass(frozen=True)
class Reporter:
    """Sends one run's news to the page. Without `log_event` there is no page, and nothing is sent."""

    log_event: Callable[[str, dict[str, Any]], object] | None
    """The `log_event` of a client or a worker."""
    run: str = field(default_factory=lambda: secrets.token_hex(8))

    @classmethod
    def of(cls, runner: Runner) -> Reporter:
        return cls(runner.client.log_event if runner.client else None)

    def counts(
        self, title: str, counts: Mapping[str, int], *, spent: float, left: float | None = None
    ) -> None:
        """Send the numbers of fields that are done, failed, pending and warned of. Times are in seconds."""
        self._send(title=_text(title), counts=dict(counts), spent=spent, left=left)

    def stage(self, words: str) -> None:
        """Say what the run does now that its fields have ended."""
        self._send(stage=words)

    def close(self, counts: Mapping[str, int], *, stopped: str = "", report: str = "") -> None:
        """Send the run's last news. `stopped` says why it ends early, and `report` where its report is."""
        self._send(counts=dict(counts), ending={"stopped": _text(stopped), "report": _text(report)})

    def done(self, name: str, warnings: Sequence[str] = ()) -> None:
        self._send(field=_text(name), state="done", warnings=[*map(_text, warnings[:_MOST_WARNINGS])])

    def failed(self, name: str, reason: str, cause: str, advice: str = "") -> None:
        """Announce that a field has failed. Failures of one `cause` are shown together."""
        words = {"note": reason, "cause": cause, "advice": advice}
        self._send(field=_text(name), state="failed", **{key: _text(text) for key, text in words.items()})

    def put_off(self, name: str) -> None:
        """Announce that a field which was begun is pending again."""
        self._send(field=_text(name), state="pending")

    def progress(self, name: str) -> Callable[[Progress], None]:
        """Announce a field, and return the callback that draws its convergence curve."""
        self._send(field=_text(name), state="running")
        due = 0.0
        pace = Pace()

        def report(progress: Progress) -> None:
            nonlocal due
            if self.log_event is None or (time.monotonic() < due and progress.done < progress.total):
                return
            due = time.monotonic() + _SECONDS_BETWEEN_NEWS
            points = list(enumerate(map(float, progress.history)))
            points = points[:: len(points) // _CURVE_POINTS + 1] + points[-1:]
            curve = [point for point in points if math.isfinite(point[1])]
            steps = {"done": int(progress.done), "total": int(progress.total)}
            left = pace.left(steps["total"] - steps["done"])
            self._send(field=_text(name), state="running", curve=curve, left=left, **steps)

        return report

    def _send(self, **news: Any) -> None:
        if self.log_event is not None:
            # A lost scheduler is for the computation to report; Dask has no one error for it.
            with suppress(Exception):
                self.log_event(TOPIC, {"run": self.run, **news})


def field_span(runner: Runner, name: str) -> AbstractContextManager[Any]:
    """Group the tasks that this thread submits under a field's name."""
    if runner.client is None:
        return nullcontext()
    from distributed import span

    return span(label(name))


def label(name: str) -> str:
    """Return a name for Dask's own pages. We cannot escape text for those, so it has no markup at all."""
    return re.sub(r"[<>&\"'`]", "_", _text(name))


@contextmanager
def watched(runner: Runner, name: str) -> Iterator[Callable[[Progress], None]]:
    """Show a run of one field on the dashboard, and yield its `progress` callback."""
    reporter = Reporter.of(runner)
    none = {"done": 0, "failed": 0, "pending": 0}
    reporter.counts(name, none | {"pending": 1}, spent=0)
    try:
        with field_span(runner, name):
            yield reporter.progress(name)
    except Exception as error:
        reporter.failed(name, str(error), "The reconstruction failed")
        reporter.close(none | {"failed": 1})
        raise
    except BaseException as signal:
        reporter.close(none | {"pending": 1}, stopped=why_stopped(signal))
        raise
    reporter.done(name)
    reporter.close(none | {"done": 1})


def why_stopped(error: BaseException) -> str:
    """Return the words for the page about an exception that has ended a run."""
    if isinstance(error, KeyboardInterrupt):
        return "it was interrupted"
    return "it was told to end, as at a time limit" if isinstance(error, Terminated) else str(error)


def _text(text: str) -> str:
    """Return text that Dask's messages can carry, since file names may hold bytes that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()
