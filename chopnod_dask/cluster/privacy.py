"""Keeping Dask's web pages from the other users of a machine, who can all reach its loopback address.

This module is a preload of Dask's: `dask scheduler` and `dask worker` take it as
`--preload chopnod_dask.cluster.privacy`. A scheduler then answers only under a random folder, the token, and
a worker serves no pages at all. The token is in the path and not in a cookie, because a browser sends its
cookies to every port of a host, including the ports of other users.
"""

from __future__ import annotations

import secrets
from contextlib import AbstractContextManager
from typing import Any

import dask.config
from distributed import Client, Scheduler, SchedulerPlugin, Worker
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest
from tornado.routing import Router
from tornado.web import Application, RequestHandler

_TOKEN_KEY = "chopnod-dashboard-token"
"""The key of the token in the scheduler's metadata."""


def private_servers() -> AbstractContextManager[Any]:
    """Preload this module into the schedulers and workers that this process starts within the block."""
    keys = "distributed.scheduler.preload", "distributed.worker.preload"
    return dask.config.set({key: [*dask.config.get(key), __name__] for key in keys})


def dashboard_root(client: Client) -> str:
    """Return the address of the folder that holds the dashboard's pages, with the token if there is one."""
    root = client.dashboard_link.removesuffix("status")
    token = client.get_metadata(_TOKEN_KEY, default="")
    return f"{root}{token}/" if token else root


async def dask_setup(server: Scheduler | Worker) -> None:
    """Put a scheduler's pages behind a token, or switch off a worker's. Dask calls this as it starts."""
    if isinstance(server, Scheduler):
        token = secrets.token_hex(16)
        server.http_server.request_callback = _TokenRouter(token, server.http_application)
        publisher = _TokenPublisher(token)
        server.add_plugin(publisher)
        publisher.restart(server)
    else:
        server.http_server.stop()
    # The port has been open for a moment, and a connection from that time would get past the router.
    await server.http_server.close_all_connections()


class _TokenPublisher(SchedulerPlugin):
    """Keeps the token in the scheduler's metadata, since whoever may submit tasks may also know it."""

    def __init__(self, token: str) -> None:
        self._token = token

    def restart(self, scheduler: Scheduler) -> None:
        """Store the token. Dask calls this after `Client.restart` has cleared the metadata."""
        scheduler.set_metadata([_TOKEN_KEY], self._token)


class _TokenRouter(Router):
    """Passes on the requests whose path begins with the token, websockets included, and refuses the rest.

    It takes the token off the path as a proxy would, which works because Dask's pages use relative links.
    """

    def __init__(self, token: str, pages: Application) -> None:
        self._token = token.encode()
        self._pages = pages
        self._refusal = Application(default_handler_class=_Refusal, log_function=lambda handler: None)

    def find_handler(self, request: HTTPServerRequest, **details: Any) -> HTTPMessageDelegate | None:
        token, slash, page = request.path.removeprefix("/").partition("/")
        if not slash or not secrets.compare_digest(token.encode(), self._token):
            return self._refusal.find_handler(request, **details)
        # Dask's own redirection from the root to the status page would lose the token.
        request.path = "/" + (page or "status")
        request.uri = f"{request.path}?{request.query}" if request.query else request.path
        return self._pages.find_handler(request, **details)


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish(
            "This dashboard is private. Open the whole address that chopnod printed, with its token.\n"
        )
