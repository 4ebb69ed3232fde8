"""Telling the dashboard what is being worked on: a span for each field, and news for the chopnod page."""

from __future__ import annotations

import math
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

from ..graph.progress import Progress
from ..graph.runner import Runner

TOPIC = "chopnod"
_SECONDS_BETWEEN_NEWS = 0.5
_CURVE_POINTS = 100

Post = Callable[[str, dict[str, Any]], object]
"""The `log_event` of a client or a worker."""


@dataclass(frozen=True)
class Reporter:
    """Sends one run's news to the page. Without `post` there is no page, and nothing is sent."""

    post: Post | None
    run: str = field(default_factory=lambda: secrets.token_hex(8))

    @classmethod
    def of(cls, runner: Runner) -> Reporter:
        return cls(runner.client.log_event if runner.client else None)

    def counts(self, title: str, *, done: int = 0, failed: int = 0, pending: int = 0) -> None:
        self._send(title=_text(title), counts={"done": done, "failed": failed, "pending": pending})

    def ended(self, name: str, *, failed: bool, note: str = "") -> None:
        self._send(field=_text(name), state="failed" if failed else "done", note=_text(note))

    def progress(self, name: str) -> Callable[[Progress], None]:
        """Announce a field, and return the callback that draws its convergence curve."""
        self._send(field=_text(name), state="running")
        due = 0.0

        def report(progress: Progress) -> None:
            nonlocal due
            if self.post is None or (time.monotonic() < due and progress.done < progress.total):
                return
            due = time.monotonic() + _SECONDS_BETWEEN_NEWS
            points = list(enumerate(map(float, progress.history)))
            points = points[:: len(points) // _CURVE_POINTS + 1] + points[-1:]
            curve = [point for point in points if math.isfinite(point[1])]
            steps = {"done": int(progress.done), "total": int(progress.total)}
            self._send(field=_text(name), state="running", curve=curve, **steps)

        return report

    def _send(self, **news: Any) -> None:
        if self.post is not None:
            # A lost scheduler is for the computation to report; Dask has no one error for it.
            with suppress(Exception):
                self.post(TOPIC, {"run": self.run, **news})


def field_span(runner: Runner, name: str) -> AbstractContextManager[Any]:
    """Group the tasks that this thread submits under a field's name."""
    if runner.client is None:
        return nullcontext()
    from distributed import span

    return span(label(name))


def label(name: str) -> str:
    """A name for Dask's own pages and widgets. We cannot escape for those, so it has no markup at all."""
    return re.sub(r"[<>&\"'`]", "_", _text(name))


@contextmanager
def watched(runner: Runner, name: str) -> Iterator[Callable[[Progress], None]]:
    """Show a run of one field on the dashboard, and yield its `progress` callback."""
    reporter = Reporter.of(runner)
    reporter.counts(name, pending=1)
    try:
        with field_span(runner, name):
            yield reporter.progress(name)
    except BaseException as error:
        reporter.ended(name, failed=True, note=str(error))
        reporter.counts(name, failed=1)
        raise
    reporter.ended(name, failed=False)
    reporter.counts(name, done=1)


def _text(text: str) -> str:
    """File names may hold bytes that are not UTF-8, which Dask's messages cannot carry."""
    return text.encode(errors="backslashreplace").decode()
