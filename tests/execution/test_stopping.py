"""Runs that are told to end or lose all their workers, and plans that leave time for checkpoints."""

import importlib
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from dask.task_spec import List
from distributed import Client, LocalCluster
from processes import until
from scenes import sky_of, write_frames

from chopnod_dask import reconstruct_files
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.core.signals import Terminated, raise_if_signalled, signals_held, signals_raised
from chopnod_dask.execution import remote
from chopnod_dask.execution.plan import make_plan
from chopnod_dask.execution.progress import Watchdog
from chopnod_dask.execution.remote import ClusterRunner
from chopnod_dask.execution.runner import Capacity, ClusterError, Graph, Runner
from chopnod_dask.methods.paper.projected import Lavrentiev
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings

pytestmark = pytest.mark.usefixtures("ctrl_c")

ENDINGS = [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, Terminated)]


@pytest.mark.parametrize("tile", [None, 8, 40, 100, 540])
@pytest.mark.parametrize("seconds", [0, 1, 120])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_any_tiling_leaves_time_for_checkpoints_and_overlaps_only_its_neighbours(tile, seconds, on_cluster):
    shape = 600, 700
    frames = [Frame("f", np.empty(shape), BeamPattern((20, 7), (-20, -7)))]
    method = Lavrentiev(frames, Settings(method="lavrentiev", iterations=1200))
    plan = make_plan(
        frames, shape, method, Resources(tile=tile, checkpoint_every=seconds), Capacity(2, 2**32, on_cluster)
    )
    iterations = plan.round_stages(seconds) * plan.fused
    assert iterations == 1 or plan.round_stages(seconds) * plan.stage_seconds <= seconds
    if tile:
        assert max(plan.tiling.halo) <= max(tile, *method.reach)
    assert plan.round_stages(seconds, measured=10.0) == 1


@pytest.mark.parametrize(
    ("number", "raised", "left"),
    [(signal.SIGTERM, Terminated, ["sky.fits.checkpoint"]), (signal.SIGINT, KeyboardInterrupt, [])],
)
def test_sigterm_saves_progress_at_once_and_ctrl_c_leaves_nothing(tmp_path, number, raised, left):
    frames, options = write_frames(tmp_path), {"method": "cg", "iterations": 30}
    output, seen = tmp_path / "out" / "sky.fits", []

    def stop(progress):
        if progress.done:
            seen.append(progress.done)
            os.kill(os.getpid(), number)

    with pytest.raises(raised), signals_raised():
        reconstruct_files(frames, output, progress=stop, **options)
    assert [path.name for path in output.parent.iterdir()] == left
    assert reconstruct_files(frames, output, **options).resumed_at == (seen[0] if left else 0)
    np.testing.assert_array_equal(fits.getdata(output), sky_of(frames, **options))


def test_a_signal_is_not_lost_where_a_library_swallows_or_disguises_it():
    with pytest.raises(KeyboardInterrupt), signals_raised():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError from None
    with signals_raised():
        with pytest.raises(Terminated):
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(Terminated):
            Runner().map(abs, [1])
    raise_if_signalled()
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(("number", "raised"), ENDINGS)
def test_a_signal_that_lands_in_a_finaliser_is_raised_after_it_in_silence(monkeypatch, number, raised):
    reports = []
    monkeypatch.setattr(sys, "unraisablehook", reports.append)
    with pytest.raises(raised), signals_raised():
        weakref.finalize(set(), divmod, 1, 0)
        weakref.finalize(set(), signal.raise_signal, number)
        time.sleep(60)
        reports.append(None)
    assert [report.exc_type for report in reports] == [ZeroDivisionError]
    assert sys.unraisablehook == reports.append


@pytest.mark.parametrize(("number", "raised"), ENDINGS)
def test_a_signal_waits_for_the_end_of_an_import(tmp_path, monkeypatch, number, raised):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "slow.py").write_text(f"import signal, time\nsignal.raise_signal({number})\ntime.sleep(0.2)")
    with pytest.raises(raised), signals_raised():
        importlib.import_module("slow")
    assert sys.modules.pop("slow")
    assert (signal.getsignal(signal.SIGALRM), signal.getitimer(signal.ITIMER_REAL)) == (
        signal.SIG_DFL,
        (0, 0),
    )


def test_an_import_that_began_before_the_run_delays_no_signal():
    program = "with signals_raised():\n    signal.raise_signal(signal.SIGINT)\n    reached.append(True)"
    reached = []
    with pytest.raises(KeyboardInterrupt):
        exec(program, {"signals_raised": signals_raised, "signal": signal, "reached": reached})
    assert not reached


@pytest.mark.parametrize(("presses", "expected"), [(1, ["held", "cleaned"]), (2, ["cleaned"])])
def test_only_a_second_ctrl_c_cuts_a_held_block_short_and_nothing_cuts_the_cleaning(presses, expected):
    done = []
    with pytest.raises(KeyboardInterrupt), signals_raised():
        try:
            with signals_held():
                for _ in range(presses):
                    signal.raise_signal(signal.SIGINT)
                time.sleep(0.2)
                done.append("held")
            done.append("after")
        finally:
            time.sleep(0.2)
            done.append("cleaned")
    assert done == expected


def test_a_swallowed_signal_ends_a_task_at_its_next_iteration(monkeypatch):
    steps, step = [], Lavrentiev.step

    def swallow(*arguments):
        steps.append(1)
        with suppress(Terminated):
            signal.raise_signal(signal.SIGTERM)
        return step(*arguments)

    monkeypatch.setattr(Lavrentiev, "step", swallow)
    monkeypatch.setattr("chopnod_dask.execution.runner.CPU_COUNT", 1)
    with signals_raised(), pytest.raises(Terminated):
        sky_of(np.ones((20, 20)), (3, 1), method="lavrentiev", iterations=50)
    assert len(steps) == 1


def test_no_task_outlives_a_graph_that_fails_on_threads():
    started, ended = threading.Event(), []

    def work(slow):
        if not slow:
            started.wait()
            raise ValueError
        started.set()
        time.sleep(0.1)
        ended.append(True)

    with pytest.raises(ValueError):
        Runner(threads=2).map(work, [True, False])
    assert ended


def checked_by(client, action):
    """A runner that takes this action whenever the cluster keeps it waiting."""

    class Checked(ClusterRunner):
        def check(self):
            action()
            super().check()

    return Checked(client)


def test_a_graph_outlives_the_loss_of_all_its_workers(monkeypatch, caplog):
    monkeypatch.setattr(remote, "SECONDS_BETWEEN_CHECKS", 0.1)
    details = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **details) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        first, deadline = set(client.nthreads()), time.monotonic() + 60

        def replace_workers():
            assert time.monotonic() < deadline, "the graph hangs"
            if first & set(client.nthreads()):
                cluster.scale(0)
                until(lambda: cluster.scheduler.unrunnable and not cluster.workers)
                cluster.scale(1)

        graph = Graph()
        pause = graph.add("pause", time.sleep, 0.5, home=0)
        parts = [graph.add("part", lambda _, n: n, pause, n, home=n) for n in range(4)]
        total = graph.add("total", sum, List(*parts))
        assert checked_by(client, replace_workers).compute(graph, [total]) == [6]
        assert not first & set(client.nthreads())
    assert "never retrieved" not in caplog.text


def test_a_graph_leaves_a_frozen_worker_for_one_that_comes_later(monkeypatch):
    monkeypatch.setattr(remote, "SECONDS_BETWEEN_CHECKS", 0.05)
    monkeypatch.setattr(remote, "_SECONDS_TO_DRAIN", 0.05)
    monkeypatch.setattr(remote, "SILENCE_LIMIT", 0.7)
    details = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **details) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        frozen = cluster.workers[0]
        # It starts no task and sends no heartbeat, but stays connected.
        frozen.stream_handlers["compute-task"] = lambda **_: None
        client.loop.add_callback(frozen.periodic_callbacks["heartbeat"].stop)
        deadline = time.monotonic() + 60

        def add_a_worker():
            assert time.monotonic() < deadline, "the graph hangs"
            cluster.scale(2)

        runner = checked_by(client, add_a_worker)
        until(lambda: not runner.threads_by_worker())
        assert runner.map(abs, [-1]) == [1]


def test_a_lost_scheduler_is_the_clusters_fault_and_not_a_fields():
    # Dask's client has no scheduler once it has given up on it.
    client = SimpleNamespace(status="running", sync=None, scheduler=None)
    with pytest.raises(ClusterError, match="connection to the scheduler was lost"):
        ClusterRunner(client).map(abs, [1])


def test_a_long_wait_is_reported(caplog):
    with caplog.at_level(logging.WARNING), Watchdog(0.02, lambda: "the moon"):
        until(lambda: len(caplog.messages) >= 2)
    assert caplog.messages[0].startswith("still waiting")
    assert caplog.messages[0].endswith("for the moon")


SIGNALLED_IN_A_KERNEL = """
import collections, os, signal, threading
import numba, numpy as np
from chopnod_dask.core.signals import Terminated, raise_if_signalled, signals_raised

Pair = collections.namedtuple("Pair", "wave count")

@numba.njit(nogil=True)
def slow(count):
    return Pair(np.sin(np.arange(count)), count)

slow(1)
for _ in range(20):
    try:
        with signals_raised():
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGTERM)).start()
            while True:
                slow(10**6)
                raise_if_signalled()
    except Terminated:
        print("ended")
"""


def test_a_signal_that_arrives_during_a_kernel_does_not_crash_it():
    ended = subprocess.run([sys.executable, "-c", SIGNALLED_IN_A_KERNEL], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stdout.count(b"ended")) == (0, 20)
