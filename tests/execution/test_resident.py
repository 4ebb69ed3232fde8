"""Tiles that stay on their workers: what they write, and what happens when workers come and go."""

import logging
import os
import signal
import threading
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, LocalCluster, get_worker
from processes import until
from scenes import chopped, noise, sky_of, star_field, write_frames

from chopnod_dask import RunError, reconstruct_files
from chopnod_dask.core import signals
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.core.signals import Terminated, signals_raised
from chopnod_dask.execution import halos, remote, resident, runner
from chopnod_dask.execution import resident_tasks as tasks
from chopnod_dask.execution.plan import ResidentPlan, make_plan
from chopnod_dask.execution.resident_tasks import Arena
from chopnod_dask.execution.runner import Capacity, Runner, WorkerLost, WorkerRetired
from chopnod_dask.methods.joint.build import build_joint
from chopnod_dask.methods.joint.fit import continuation
from chopnod_dask.model.scales import LEVELS
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings

TAKE_STEP = continuation.take_step
THROW, OPTIONS = (12.4, 5), {"iterations": 12, "tile": 200}
FRAME = chopped(star_field((40, 760), 12), THROW) + np.sin(np.arange(760) / 70) + noise((40, 760), 0.02)


@pytest.fixture(scope="module")
def whole():
    return sky_of(FRAME, THROW, **OPTIONS | {"tile": 1000})


@pytest.fixture(autouse=True)
def _short_rounds(monkeypatch):
    monkeypatch.setattr(resident.ResidentSolve, "round_size", lambda *_: 3)
    monkeypatch.setattr(remote, "SECONDS_BETWEEN_CHECKS", 0.05)
    monkeypatch.setattr(resident, "_LEAST_SNAPSHOT_INTERVAL", 1e6)
    yield
    assert not tasks._held_tiles


@contextmanager
def cluster_of(count):
    """Its workers share this process, so that they start at once, but they talk over TCP."""
    details = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **details) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_iterations_on_workers_write_nothing_and_leave_nothing(client, tmp_path, whole):
    files = {}

    def look(progress):
        files[progress.done] = sorted(tmp_path.rglob("*"))

    sky = sky_of(FRAME, THROW, client=client, scratch=tmp_path, progress=look, **OPTIONS)
    np.testing.assert_array_equal(sky, whole)
    assert files[0] == files[3] == files[9] != files[12]
    assert not any(client.run(lambda: len(tasks._held_tiles)).values())


@pytest.mark.parametrize("memory_budget", [0, 2**20])
def test_tiles_that_do_not_fit_lie_in_files(monkeypatch, tmp_path, whole, memory_budget):
    taken, take, planned, make_order = [], Arena.take, [], resident.ResidentSolve._tile_spec

    def order(self, tile):
        planned.append(made := make_order(self, tile))
        return made

    monkeypatch.setattr(resident.ResidentSolve, "_tile_spec", order)
    monkeypatch.setattr(ResidentPlan, "memory_budget", lambda *_: memory_budget)
    monkeypatch.setattr(Arena, "take", lambda self, size: taken.append(size) or take(self, size))
    np.testing.assert_array_equal(sky_of(FRAME, THROW, scratch=tmp_path, **OPTIONS), whole)
    whole_size = sum(sum(each.sizes) for each in planned)
    # The plan counts a pyramid as 4/3 of its base, which one of finitely many levels falls short of.
    least = (1 - 4.0**-LEVELS) * whole_size
    assert least - memory_budget <= sum(taken) < 1.03 * whole_size - memory_budget / 2
    assert not list(tmp_path.iterdir())


def test_a_worker_that_is_killed_in_a_round_sets_the_fit_back_and_changes_nothing(
    client, tmp_path, whole, caplog
):
    def doom():
        take_step = continuation.take_step
        continuation.take_step = lambda *arguments: (
            os.kill(os.getpid(), signal.SIGKILL) or take_step(*arguments)
        )

    victims = sorted(client.nthreads())[:1]

    def strike(progress):
        if progress.done == 6 and victims:
            client.run(doom, workers=[victims.pop()])

    with caplog.at_level(logging.INFO, "chopnod_dask"):
        sky = sky_of(FRAME, THROW, client=client, scratch=tmp_path, progress=strike, **OPTIONS)
    client.wait_for_workers(2, timeout=120)
    assert "going back from iteration 6 to 0" in caplog.text
    np.testing.assert_array_equal(sky, whole)


def retire(client, address):
    """Dask does the same to a worker at the end of its lifetime."""
    (worker,) = [worker for worker in client.cluster.workers.values() if worker.address == address]
    client.loop.add_callback(worker.close_gracefully)
    until(lambda: address not in client.nthreads())


def test_tiles_move_to_workers_that_come_later_and_outlive_them_all(tmp_path, whole, caplog):
    holders = []

    def change(progress):
        holders.append(len(tasks._held_tiles))
        if progress.done == 3:
            client.cluster.scale(3)
            client.wait_for_workers(3, timeout=120)
        if progress.done == 9:
            for address in client.nthreads():
                retire(client, address)
            newcomer.start()

    def replace_workers():
        until(lambda: not tasks._held_tiles)
        client.cluster.scale(4)

    newcomer = threading.Thread(target=replace_workers, daemon=True)
    with cluster_of(1) as client, caplog.at_level(logging.INFO, "chopnod_dask"):
        sky = sky_of(FRAME, THROW, client=client, scratch=tmp_path, progress=change, **OPTIONS)
    assert holders[1:3] == [1, 3]
    assert "moving the tiles at iteration 9" in caplog.text
    assert "going back" not in caplog.text
    np.testing.assert_array_equal(sky, whole)


def test_a_worker_that_retires_in_a_round_ends_it_and_no_iteration_is_repeated(
    monkeypatch, tmp_path, whole, caplog
):
    take_step, steps, turn = continuation.take_step, [], threading.Lock()

    def retiring(objective, state, iteration):
        with turn:
            if iteration == 5 and 5 not in steps:
                retire(client, min(client.nthreads()))
            steps.append(iteration)
        take_step(objective, state, iteration)

    def begin(progress):
        monkeypatch.setattr(continuation, "take_step", retiring)

    with cluster_of(2) as client, caplog.at_level(logging.INFO, "chopnod_dask"):
        sky = sky_of(FRAME, THROW, client=client, scratch=tmp_path, progress=begin, **OPTIONS)
    assert "moving the tiles at iteration 6" in caplog.text
    assert len({steps.count(iteration) for iteration in steps}) == 1
    np.testing.assert_array_equal(sky, whole)


def test_workers_that_retire_without_handing_over_never_end_a_fit(monkeypatch, whole):
    advance, losses = tasks.advance, [WorkerRetired()] * 8

    def lose(*arguments):
        if losses:
            raise losses.pop()
        return advance(*arguments)

    monkeypatch.setattr(tasks, "advance", lose)
    np.testing.assert_array_equal(sky_of(FRAME, THROW, **OPTIONS), whole)


def test_the_interval_between_snapshots_follows_their_cost_and_recovers_from_a_crash(monkeypatch):
    clock, snapshots, crashes = SimpleNamespace(now=0.0), [], [WorkerLost()]
    advance, snapshot = tasks.advance, tasks.snapshot

    def slow_advance(address, iterations, test):
        if iterations.start == 7 and crashes:
            raise crashes.pop()
        clock.now += 10 * len(iterations)
        return advance(address, iterations, test)

    def slow_snapshot(address, done, store):
        clock.now += 1.2
        snapshots.append(done)
        return snapshot(address, done, store)

    monkeypatch.setattr(resident, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(resident, "_LEAST_SNAPSHOT_INTERVAL", 15)
    monkeypatch.setattr(resident.ResidentSolve, "round_size", lambda *_: 1)
    monkeypatch.setattr(Runner, "remote", True)
    monkeypatch.setattr(tasks, "advance", slow_advance)
    monkeypatch.setattr(tasks, "snapshot", slow_snapshot)
    sky_of(FRAME[:, :64], THROW, iterations=20)
    # At 1.2 s for a snapshot, one is due after 48 s, which is five iterations.
    assert snapshots == [2, 7, 12, 17, 20]


@contextmanager
def frozen_at(iteration, monkeypatch, client, then=lambda: None):
    """One worker stops in this iteration and sends no more heartbeats, until the block ends."""
    take_step, victim, thawed = continuation.take_step, client.cluster.workers[0], threading.Event()

    def freezing(objective, state, number):
        if number == iteration and tasks._held_tiles and get_worker() is victim and not thawed.is_set():
            client.loop.add_callback(victim.periodic_callbacks["heartbeat"].stop)
            then()
            thawed.wait()
        take_step(objective, state, number)

    monkeypatch.setattr(continuation, "take_step", freezing)
    try:
        yield victim.address
    finally:
        thawed.set()


def test_a_frozen_worker_is_named_and_the_fit_goes_on_without_it(monkeypatch, tmp_path, whole, caplog):
    monkeypatch.setattr(remote, "_SILENCE_TO_REPORT", 0.3)
    monkeypatch.setattr(remote, "SILENCE_LIMIT", 1.0)
    with cluster_of(2) as client, frozen_at(7, monkeypatch, client) as address:
        # On a busy machine the other worker may seem silent for a while too.
        monkeypatch.setattr(resident, "_MOST_LOSSES", 1000)
        sky = sky_of(FRAME, THROW, client=client, scratch=tmp_path, **OPTIONS)
    assert f"the worker at {address} has not answered" in caplog.text
    np.testing.assert_array_equal(sky, whole)


def test_sigterm_with_a_frozen_worker_saves_the_last_snapshot(monkeypatch, tmp_path):
    monkeypatch.setattr(signals, "_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(resident.ResidentSolve, "_snapshot_interval", 0)
    frames, output = write_frames(tmp_path), tmp_path / "sky.fits"
    terminate = partial(os.kill, os.getpid(), signal.SIGTERM)
    with (
        cluster_of(2) as client,
        frozen_at(7, monkeypatch, client, terminate),
        pytest.raises(Terminated),
        signals_raised(),
    ):
        reconstruct_files(frames, output, client=client, iterations=12, tile=32)
    monkeypatch.setattr(continuation, "take_step", TAKE_STEP)
    assert reconstruct_files(frames, output, iterations=12).resumed_at == 6
    np.testing.assert_array_equal(fits.getdata(output), sky_of(frames, iterations=12))


def test_workers_that_cannot_pass_halos_are_named(monkeypatch, tmp_path):
    def refuse(**_):
        raise ConnectionRefusedError

    monkeypatch.setattr(halos, "_deliver", refuse)
    monkeypatch.setattr(resident, "_MOST_LOSSES", 0)
    with cluster_of(2) as client, pytest.raises(RunError, match="cannot reach the worker") as raised:
        workers = set(client.nthreads())
        sky_of(FRAME, THROW, client=client, scratch=tmp_path, **OPTIONS)
    assert set(raised.value.problem.values["workers"]) == workers


def test_a_fit_that_keeps_losing_its_tiles_ends_with_the_likely_cause(monkeypatch):
    def lose(*_):
        raise WorkerLost

    monkeypatch.setattr(tasks, "advance", lose)
    with pytest.raises(RunError, match="lack of memory"):
        sky_of(FRAME[:, :64], THROW, iterations=12)


def test_a_task_that_is_repeated_does_not_take_its_tiles_on_twice(monkeypatch, whole):
    advance, repeats = tasks.advance, [range(3, 6)]

    def retried(address, iterations, test):
        if iterations in repeats:
            advance(address, repeats.pop(), test)
        return advance(address, iterations, test)

    monkeypatch.setattr(tasks, "advance", retried)
    np.testing.assert_array_equal(sky_of(FRAME, THROW, **OPTIONS), whole)
    assert not repeats


@pytest.mark.parametrize("threads", [1, 2])
def test_sigterm_in_an_iteration_waits_for_the_round_and_saves_it(monkeypatch, tmp_path, threads):
    frames, take_step, output = write_frames(tmp_path), continuation.take_step, tmp_path / "sky.fits"

    def interrupted(objective, state, iteration):
        if armed and iteration == 7:
            os.kill(os.getpid(), signal.SIGTERM)
        take_step(objective, state, iteration)

    armed, options = [], {"iterations": 12, "tile": 32}
    with monkeypatch.context() as patch, pytest.raises(Terminated), signals_raised():
        patch.setattr(runner, "CPU_COUNT", threads)
        patch.setattr(continuation, "take_step", interrupted)
        reconstruct_files(frames, output, progress=armed.append, **options)
    assert reconstruct_files(frames, output, iterations=12).resumed_at == 9
    np.testing.assert_array_equal(fits.getdata(output), sky_of(frames, iterations=12))


def test_workers_get_runs_of_tiles_in_step_with_their_threads():
    frame = Frame("", FRAME, BeamPattern.parallel(THROW), noise=0.02)
    method = build_joint([frame], Settings(), Runner(threads=1).map)
    plan = make_plan([frame], (6400, 6400), method, Resources(tile=640), Capacity(4, 2**32, True))
    assert resident.assign_tiles(plan.resident, {"a": 1, "b": 3}, 0) == ["a"] * 25 + ["b"] * 75
