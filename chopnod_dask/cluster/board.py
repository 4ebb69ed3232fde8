"""The chopnod page and metrics, served by the scheduler beside Dask's own."""

from __future__ import annotations

import json
from collections.abc import Iterator
from importlib import resources
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from tornado.web import RequestHandler

from .monitor import TOPIC

# A shared scheduler outlives many runs, and a run has thousands of fields.
_RUNS_KEPT, _ENDED_KEPT = 8, 24


class Board(SchedulerPlugin):
    """Keeps the latest news of each run, as `monitor.Reporter` sends it."""

    name = "chopnod"
    idempotent = True

    def __init__(self) -> None:
        self.runs: dict[str, dict[str, Any]] = {}

    async def start(self, scheduler: Scheduler) -> None:
        from prometheus_client import REGISTRY

        routes = [
            (r".*/chopnod", _File, {"name": "board.html", "kind": "text/html"}),
            (r".*/chopnod\.js", _File, {"name": "board.js", "kind": "text/javascript"}),
            (r".*/chopnod\.json", _News, {"board": self}),
        ]
        scheduler.http_application.add_handlers(r".*", routes)
        REGISTRY.register(self)

    async def close(self) -> None:
        from prometheus_client import REGISTRY

        REGISTRY.unregister(self)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != TOPIC:
            return
        run = self.runs.setdefault(
            msg["run"], {"title": "", "counts": {}, "running": {}, "done": {}, "failed": {}}
        )
        _keep_last(self.runs, _RUNS_KEPT)
        if "counts" in msg:
            run.update(title=msg["title"], counts=msg["counts"])
            return
        name, state = msg["field"], msg["state"]
        if state != "running":
            run[state][name] = run["running"].pop(name, {}) | msg
            _keep_last(run[state], _ENDED_KEPT)
        elif ended := run["done"].get(name) or run["failed"].get(name):
            # A worker's last news can arrive after the driver's.
            ended.update({key: value for key, value in msg.items() if key != "state"})
        else:
            run["running"][name] = msg

    def describe(self) -> list[Any]:
        """Claim no metric names, so that several schedulers can live in one process."""
        return []

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import GaugeMetricFamily

        fields = GaugeMetricFamily("chopnod_fields", "Fields of each run by state", labels=["run", "state"])
        for key, run in self.runs.items():
            for state, count in run["counts"].items():
                fields.add_metric([key, state], count)
        yield fields


def _keep_last(entries: dict[str, Any], count: int) -> None:
    for key in list(entries)[:-count]:
        del entries[key]


class _File(RequestHandler):
    def initialize(self, name: str, kind: str) -> None:
        self.name, self.kind = name, kind

    def get(self) -> None:
        self.set_header("Content-Type", f"{self.kind}; charset=utf-8")
        self.set_header("Content-Security-Policy", "default-src 'self'; style-src 'unsafe-inline'")
        self.write(resources.files("chopnod_dask.cluster").joinpath(self.name).read_bytes())


class _News(RequestHandler):
    def initialize(self, board: Board) -> None:
        self.board = board

    def get(self) -> None:
        self.set_header("Content-Type", "application/json")
        self.set_header("X-Content-Type-Options", "nosniff")
        runs = [
            {
                "title": run["title"],
                "counts": run["counts"],
                "running": list(run["running"].values()),
                "failed": list(reversed(run["failed"].values())),
                "done": list(reversed(run["done"].values())),
            }
            for run in reversed(self.board.runs.values())
        ]
        self.write(json.dumps({"runs": runs}))
