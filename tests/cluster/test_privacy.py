"""The dashboard answers only under its token, and workers serve no pages."""

import asyncio
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from bokeh.util.token import generate_jwt_token
from distributed import Client, LocalCluster
from tornado.httpclient import HTTPClient, HTTPClientError
from tornado.websocket import websocket_connect

from chopnod_dask.cluster.dashboard import DashboardPage
from chopnod_dask.cluster.privacy import dashboard_root, private_servers

PAGES = ["", "status", "chopnod", "chopnod.json", "metrics", "info/main/logs.html", "health"]


@pytest.fixture(scope="module")
def private():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with private_servers():
        cluster = LocalCluster(n_workers=1, processes=False, **loopback)
    with cluster, Client(cluster, set_as_default=False) as client:
        client.register_plugin(DashboardPage())
        yield client


def fetch(address):
    return HTTPClient().fetch(address, raise_error=False, follow_redirects=False)


def test_every_page_needs_the_token(private):
    root = dashboard_root(private)
    bare, token, _ = root.rsplit("/", 2)
    for page in PAGES:
        assert fetch(root + page).code == 200, page
        for wrong in "", f"{token[:-1]}/", f"{token}0/":
            answer = fetch(f"{bare}/{wrong}{page}")
            assert (answer.code, token.encode() in answer.body) == (403, False), page


@pytest.mark.parametrize("route", ["eventstream", "individual-cpu/ws"])
def test_websockets_need_the_token(private, route):
    async def handshake(address):
        protocols = ["bokeh", generate_jwt_token("session")] if route.endswith("/ws") else None
        connection = await websocket_connect(address, subprotocols=protocols)
        connection.close()

    root = urlsplit(dashboard_root(private))
    asyncio.run(handshake(f"ws://{root.netloc}{root.path}{route}"))
    with pytest.raises(HTTPClientError, match="403"):
        asyncio.run(handshake(f"ws://{root.netloc}/{route}"))


def test_clients_still_learn_the_token_after_a_restart():
    with private_servers():
        cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster, set_as_default=False) as client:
        client.restart()
        assert fetch(dashboard_root(client) + "health").code == 200


def test_a_worker_serves_no_pages(private):
    (worker,) = private.cluster.workers.values()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", worker.http_server.port))


def test_a_workers_own_folder_is_private(private):
    (worker,) = private.cluster.workers.values()
    assert not Path(worker.local_directory).stat().st_mode & 0o077
