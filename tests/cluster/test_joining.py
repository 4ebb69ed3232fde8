"""Schedulers that someone else started, all of them here and on loopback."""

import asyncio
import socket
import sys
import urllib.request

import pytest
from distributed import Client, LocalCluster, Security
from processes import until
from scenes import write_frames

from chopnod_dask.cluster import health

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def attempt(chopnod, tmp_path):
    words = ["reconstruct", *write_frames(tmp_path), "-o", tmp_path / "sky.fits", "--method", "cg"]
    return lambda address, *more: chopnod(*words, "--scheduler", address, "--worker-timeout", 1, *more)


def test_an_unreachable_scheduler(attempt):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        status, _, complaint = attempt(f"127.0.0.1:{reserved.getsockname()[1]}")
    assert status == 2
    assert "cannot reach the scheduler" in complaint


def test_workers_that_never_start(attempt):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        status, _, complaint = attempt(cluster.scheduler_address)
    assert status == 1
    assert "has had no worker for 1 s" in complaint


def test_a_worker_without_the_package(attempt, client):
    def hide():
        sys.modules["chopnod_dask.version"] = None

    def restore():
        del sys.modules["chopnod_dask.version"]

    client.run(hide)
    try:
        assert "does not have chopnod_dask" in attempt(client.scheduler.address)[2]
    finally:
        client.run(restore)


def test_a_worker_that_cannot_see_the_files(chopnod, client, tmp_path, monkeypatch):
    # Each process has its own folder of this name, as each node has its own /tmp.
    monkeypatch.chdir(tmp_path)
    frame = f"/proc/self/cwd/{write_frames(tmp_path)[0].name}"
    status, _, complaint = chopnod(
        "reconstruct", frame, "-o", "sky.fits", "--scheduler", client.scheduler.address
    )
    assert status == 1
    assert f"cannot see {frame}" in complaint


def test_workers_that_cannot_reach_each_other_are_named(attempt, monkeypatch):
    monkeypatch.setattr(health, "_SECONDS_TO_CONNECT", 0.1)
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        first, second = cluster.workers.values()
        connect = first.rpc.connect

        async def behind_a_firewall(address, **details):
            if address == second.address:
                await asyncio.Event().wait()
            return await connect(address, **details)

        monkeypatch.setattr(first.rpc, "connect", behind_a_firewall)
        status, _, complaint = attempt(cluster.scheduler_address)
        assert status == 1
        assert "cannot reach the worker" in complaint
        assert first.address in complaint and second.address in complaint


def test_a_worker_that_does_not_answer_its_examination_holds_nothing_up(monkeypatch, tmp_path):
    monkeypatch.setattr(health, "_SECONDS_TO_ANSWER", 0.1)
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        questions, thawed = [], asyncio.Event()

        async def frozen(**details):
            questions.append(details)
            await thawed.wait()

        cluster.workers[0].handlers["run"] = frozen
        watch = health.CheckedRunner(client, None, 1, [tmp_path])
        watch.wait_for_workers()
        until(lambda: questions)
        watch.check()
        assert len(questions) == 1
        client.loop.add_callback(thawed.set)


def test_tls(attempt, tmp_path):
    ours, other = Security.temporary(), Security.temporary()
    for name, security in ("ours", ours), ("other", other):
        (tmp_path / name).write_text(security.tls_client_cert + security.tls_client_key)
    with LocalCluster(n_workers=1, processes=False, protocol="tls", security=ours, **LOOPBACK) as cluster:
        address, authority = cluster.scheduler_address, ["--tls-ca-file", tmp_path / "ours"]
        assert "needs --tls-ca-file" in attempt(address)[2]
        assert "cannot reach" in attempt(address, *authority, "--tls-cert", tmp_path / "other")[2]
        assert attempt(address, *authority, "--tls-cert", tmp_path / "ours")[0] == 0


def test_the_scheduler_serves_our_news_and_metrics(attempt, client):
    def fetch(page):
        with urllib.request.urlopen(client.dashboard_link.removesuffix("status") + page) as answer:
            return answer.read().decode()

    assert attempt(client.scheduler.address)[0] == 0
    assert '"field": "sky", "state": "done"' in fetch("chopnod.json")
    assert all(name in fetch("metrics") for name in ("dask_scheduler_tasks", "chopnod_fields"))
