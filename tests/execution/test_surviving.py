"""Killed drivers, killed workers and full disks, with real processes."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, LocalCluster, SchedulerPlugin
from processes import command, customised, run, running, until
from scenes import THROWS, clouds, frames_of, off, sky_of, write_frames

from chopnod_dask import InputError, reconstruct_files

OPTIONS = {"method": "cg", "iterations": 150}
FLAGS = ["--method=cg", "--iterations=150", "--tile=100", "--checkpoint-every=0"]


def saved_iterations(output):
    try:
        group = json.loads(output.with_name(f"{output.name}.checkpoint").joinpath("zarr.json").read_text())
        return group["attributes"]["entries"]["sky"]["done"]
    except (OSError, KeyError):
        return 0


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """Frames, the sky of an unbroken run, and the checkpoint of one that was killed."""
    folder = tmp_path_factory.mktemp("killed")
    frames, output = write_frames(folder, (180, 200)), folder / "sky.fits"
    with running(command("reconstruct", *frames, "-o", output, *FLAGS)):
        until(lambda: saved_iterations(output) >= 3)
    assert not output.exists()
    return frames, sky_of(frames, **OPTIONS), folder / "sky.fits.checkpoint"


@pytest.fixture
def output(killed, tmp_path):
    shutil.copytree(killed[2], tmp_path / "sky.fits.checkpoint")
    return tmp_path / "sky.fits"


def test_a_killed_run_resumes_with_any_tiles_and_tidies_up(killed, output):
    frames, expected, _ = killed
    summary = reconstruct_files(frames, output, tile=70, **OPTIONS)
    assert summary.resumed_at >= 3
    assert off(fits.getdata(output), expected) < 1e-5
    assert len(fits.getdata(output, "CONVERGENCE")) == 151
    assert list(output.parent.iterdir()) == [output]


def test_a_checkpoint_of_other_settings_or_inputs_is_refused(killed, output):
    with pytest.raises(InputError, match="differs in iterations"):
        reconstruct_files(killed[0], output, method="cg", iterations=151)
    with pytest.raises(InputError, match="differs in inputs"):
        reconstruct_files(write_frames(output.parent, (180, 200), seed=1), output, **OPTIONS)
    assert saved_iterations(output) >= 3


@pytest.mark.parametrize("damage", [lambda chunk: chunk.unlink(), lambda chunk: os.truncate(chunk, 100)])
def test_a_damaged_checkpoint_is_refused(killed, output, damage):
    for chunk in output.parent.glob("*.checkpoint/state-*/c/0/0/0"):
        damage(chunk)
    with pytest.raises(InputError, match="remove it to start afresh"):
        reconstruct_files(killed[0], output, **OPTIONS)


def test_a_newer_checkpoint_is_refused(killed, output):
    group = output.parent / "sky.fits.checkpoint" / "zarr.json"
    group.write_text(re.sub(r'(?<="chopnod_checkpoint": )\d+', "99", group.read_text()))
    with pytest.raises(InputError, match="newer release"):
        reconstruct_files(killed[0], output, **OPTIONS)


def test_a_write_that_fails_leaves_the_checkpoint_usable(killed, output, monkeypatch):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    # The limit would also stop the count of branches from being saved, which prints a traceback.
    monkeypatch.delenv("COVERAGE_PROCESS_CONFIG", raising=False)
    frames, expected, _ = killed
    failed = run("reconstruct", *frames, "-o", output, *FLAGS, preexec_fn=limit_files)
    assert failed.returncode == 1
    assert failed.stderr.count("\n") == 1
    assert "cannot write" in failed.stderr
    assert reconstruct_files(frames, output, **OPTIONS).resumed_at >= 3
    assert off(fits.getdata(output), expected) < 1e-5


def test_a_full_disk_leaves_the_checkpoint_usable(killed, tmp_path, tmp_path_factory, monkeypatch):
    # The disk seems to have room at the start, as when someone else fills it during the run.
    monkeypatch.chdir(tmp_path_factory.mktemp("site"))
    roomy = customised("import shutil; usage = shutil.disk_usage('.'); shutil.disk_usage = lambda _: usage")
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=250k", "none", tmp_path]).returncode:
        pytest.skip("mounting a small disk is not allowed here")
    try:
        frames, output = killed[0], tmp_path / "sky.fits"
        failed = run("reconstruct", *frames, "-o", output, *FLAGS, env=roomy)
        assert failed.returncode == 1
        assert "No space left on device" in failed.stderr
        subprocess.run(["mount", "-o", "remount,size=9m", tmp_path], check=True)
        assert reconstruct_files(frames, output, **OPTIONS).resumed_at
        assert off(fits.getdata(output, memmap=False), killed[1]) < 1e-5
    finally:
        subprocess.run(["umount", "-l", tmp_path], check=True)


@pytest.fixture(params=["two workers", "one worker"])
def workers(request):
    """A lone worker holds states in its memory, which are lost with it."""
    if request.param == "two workers":
        yield request.getfixturevalue("client")
        return
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **details) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_a_killed_worker_changes_nothing(workers, tmp_path):
    client, count = workers, len(workers.nthreads())
    frames, options = frames_of(clouds((100, 100)), THROWS[:2]), {"method": "cg", "iterations": 40}
    victim = next(iter(client.run(os.getpid).values()))

    class Killer(SchedulerPlugin):
        steps = 0

        def transition(self, key, start, finish, *others, **details):
            if finish == "memory" and key[0].startswith("step"):
                self.steps += 1
                if self.steps == 30:
                    os.kill(victim, signal.SIGKILL)

    client.cluster.scheduler.add_plugin(Killer(), name="killer")
    try:
        sky = sky_of(frames, THROWS[:2], client=client, tile=50, scratch=tmp_path, **options)
    finally:
        client.cluster.scheduler.remove_plugin("killer")
    client.wait_for_workers(count, timeout=120)
    assert victim not in client.run(os.getpid).values()
    np.testing.assert_array_equal(sky, sky_of(frames, THROWS[:2], tile=50, **options))


@pytest.mark.parametrize("stop_at", [30, 100])
def test_an_interrupted_joint_fit_with_errors_resumes(tmp_path, stop_at):
    def interrupt(progress):
        if progress.done >= stop_at:
            raise KeyboardInterrupt

    frames, options = write_frames(tmp_path), {"iterations": 40, "errors": 3}
    reconstruct_files(frames, tmp_path / "whole.fits", **options)
    with pytest.raises(KeyboardInterrupt):
        details = {"checkpoint_every": 0, "parallel": "amplitudes", "progress": interrupt}
        reconstruct_files(frames, tmp_path / "sky.fits", **details, **options)
    assert reconstruct_files(frames, tmp_path / "sky.fits", **options).resumed_at
    for name in "SKY", "ERROR":
        assert off(*(fits.getdata(tmp_path / file, name) for file in ("sky.fits", "whole.fits"))) < 1e-5
