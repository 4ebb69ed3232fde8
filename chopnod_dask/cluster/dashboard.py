"""The chopnod page and metrics, served by the scheduler beside Dask's own.

News is pushed to the page, since a scheduler of ours closes right after a run's last news, and a page that
asked for it now and then would miss it.
"""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily
from tornado.ioloop import PeriodicCallback
from tornado.web import RequestHandler

from .reporter import TOPIC

# A shared scheduler outlives many runs, and a run has thousands of fields.
_RUNS_KEPT = 8
"""The number of latest runs that the page shows."""
_FIELDS_KEPT = 24
"""The number of latest finished fields, and of failed ones, that the page shows of each run."""
_MILLISECONDS_BETWEEN_PUSHES = 1000


class _RunState:
    """What the page shows of one run."""

    def __init__(self) -> None:
        self.latest: dict[str, Any] = {"title": "", "counts": {}, "spent": 0.0, "left": None, "ending": None}
        """The latest of each kind of news about the whole run, as `Reporter` names them."""
        self._timed = time.monotonic()
        """The time at which the seconds that are spent and left were told."""
        self.running: dict[str, dict[str, Any]] = {}
        self.done: dict[str, dict[str, Any]] = {}
        self.failed: dict[str, dict[str, Any]] = {}
        self.causes: dict[str, dict[str, Any]] = {}

    def update(self, news: dict[str, Any]) -> None:
        if "field" in news:
            self._update_field(news["field"], news)
            return
        if "ending" in news:
            self.latest |= self._times() | {"left": None}
            self.running = {}
        if "spent" in news:
            self._timed = time.monotonic()
        self.latest |= news

    def as_json(self) -> dict[str, Any]:
        return {
            **self.latest,
            **self._times(),
            "running": list(self.running.values()),
            "failed": list(reversed(self.failed.values())),
            "causes": sorted(self.causes.values(), key=lambda cause: -cause["count"]),
            "done": list(reversed(self.done.values())),
        }

    def _update_field(self, name: str, news: dict[str, Any]) -> None:
        if news["state"] == "running":
            # A worker's last news can arrive after the driver's.
            ended = self.done.get(name) or self.failed.get(name)
            if ended:
                ended.update({key: value for key, value in news.items() if key != "state"})
            elif not self.latest["ending"]:
                self.running[name] = news
            return
        last = self.running.pop(name, {}) | news
        if news["state"] != "pending":
            fields = self.done if news["state"] == "done" else self.failed
            fields[name] = last
            _keep_last(fields, _FIELDS_KEPT)
        if "cause" in news:
            cause = self.causes.setdefault(news["cause"], news | {"count": 0, "fields": []})
            cause["count"] += 1
            cause["fields"] = [*cause["fields"], name][:_FIELDS_KEPT]

    def _times(self) -> dict[str, float | None]:
        """Return the seconds that are spent and left as of now."""
        since = 0.0 if self.latest["ending"] else time.monotonic() - self._timed
        left = None if self.latest["left"] is None else max(self.latest["left"] - since, 0.0)
        own: list[Any] = [each.get("left") for each in self.running.values()]
        # If the last fields are all at work, they know better.
        if own and None not in own and len(own) == self.latest["counts"].get("pending"):
            left = max(own)
        return {"spent": self.latest["spent"] + since, "left": left}


class DashboardPage(SchedulerPlugin):
    """Keeps the latest news of each run, as `reporter.Reporter` sends it."""

    name = "chopnod"
    idempotent = True

    def __init__(self) -> None:
        self.runs: dict[str, _RunState] = {}
        self.pages: set[_Stream] = set()

    async def start(self, scheduler: Scheduler) -> None:
        files = resources.files(__package__)
        documents = {
            r".*/chopnod": ("text/html", (files / "dashboard.html").read_bytes),
            r".*/chopnod\.js": ("text/javascript", (files / "dashboard.js").read_bytes),
            r".*/chopnod\.json": ("application/json", self.news),
        }
        routes: list[Any] = [(path, _Document, {"document": each}) for path, each in documents.items()]
        routes.append((r".*/chopnod\.events", _Stream, {"plugin": self}))
        scheduler.http_application.add_handlers(r".*", routes)
        _link_from_dasks_pages(scheduler)
        REGISTRY.register(self)
        self._clock = PeriodicCallback(self.push, _MILLISECONDS_BETWEEN_PUSHES)
        self._clock.start()

    async def close(self) -> None:
        self._clock.stop()
        for page in list(self.pages):
            page.on_connection_close()
        REGISTRY.unregister(self)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC:
            self.runs.setdefault(msg["run"], _RunState()).update(msg)
            _keep_last(self.runs, _RUNS_KEPT)
            if "ending" in msg:
                self.push(last=True)

    def news(self) -> str:
        runs = [{"id": key, **run.as_json()} for key, run in reversed(self.runs.items())]
        return json.dumps({"runs": runs})

    def push(self, *, last: bool = False) -> None:
        """Send the news to the open pages. A run's `last` news goes even to those that lag behind."""
        # A page that has not taken the news before would only make them pile up.
        pages = [page for page in self.pages if last or page.idle]
        if pages:
            news = self.news()
            for page in pages:
                page.send(news)

    def describe(self) -> list[Any]:
        """Claim no metric names, so that several schedulers can live in one process."""
        return []

    def collect(self) -> Iterator[Any]:
        """Yield our metrics for Prometheus."""
        fields = GaugeMetricFamily("chopnod_fields", "Fields of each run by state", labels=["run", "state"])
        for key, run in self.runs.items():
            # Not those with warnings, which are among the done.
            for state in "done", "failed", "pending":
                fields.add_metric([key, state], run.latest["counts"].get(state, 0))
        yield fields


def _keep_last(entries: dict[str, Any], count: int) -> None:
    for key in list(entries)[:-count]:
        del entries[key]


def _link_from_dasks_pages(scheduler: Scheduler) -> None:
    """Add our page to the menu of each of Dask's pages, if the scheduler has a dashboard."""

    def add_link(document: Any) -> None:
        document.template_variables["pages"] = ["chopnod", *document.template_variables.get("pages", ())]

    for server in scheduler.http_application.applications:
        if hasattr(server, "app_paths"):
            from bokeh.application.handlers import FunctionHandler

            for context in server.applications.values():
                context.application.add(FunctionHandler(add_link))


class _Document(RequestHandler):
    """Serves a document, which is given by its media type and the function that returns it."""

    def initialize(self, document: tuple[str, Callable[[], str | bytes]]) -> None:
        self.kind, self.read = document

    def get(self) -> None:
        self.set_header("Content-Type", f"{self.kind}; charset=utf-8")
        self.set_header("Content-Security-Policy", "default-src 'self'; style-src 'unsafe-inline'")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.write(self.read())


class _Stream(RequestHandler):
    """Serves the state of all runs as server-sent events, for as long as a page is open."""

    def initialize(self, plugin: DashboardPage) -> None:
        self.plugin = plugin
        self._closed = asyncio.Event()

    @property
    def idle(self) -> bool:
        return self._sent.done()

    async def get(self) -> None:
        self.set_header("Content-Type", "text/event-stream")
        self.set_header("Cache-Control", "no-store")
        self.send(self.plugin.news())
        self.plugin.pages.add(self)
        await self._closed.wait()

    def send(self, news: str) -> None:
        self.write(f"data: {news}\n\n")
        self._sent = self.flush()

    def on_connection_close(self) -> None:
        self.plugin.pages.discard(self)
        self._closed.set()
