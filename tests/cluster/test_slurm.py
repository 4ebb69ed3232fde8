"""A real Slurm, which `make test-cluster` provides."""

import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from distributed import Client, Security
from processes import PATIENCE, Hold, command, customised, run, running, until
from scenes import clouds, frames_of, noise, write_frame

pytestmark = pytest.mark.cluster

ONE_NODE = Path(__file__).parents[2] / "deploy" / "clusters" / "one-node.yaml"
FIELDS = 8
WORK = ["--method", "lavrentiev", "--iterations", 100]
TILED = ["--method", "cg", "--iterations", 200, "--tile", 150, "--checkpoint-every", 1]
SLOW_STEPS = """
import os, sys, time

if "--multiprocessing-fork" in sys.orig_argv:
    from chopnod_dask.execution.halos import Lockstep

    def receive(self, routes, receive=Lockstep._receive):
        if os.path.exists({flag!r}):
            time.sleep(1)
        return receive(self, routes)

    Lockstep._receive = receive
"""


def jobs_that_say(words):
    return sum(words in path.read_text() for path in Path("chopnod-logs").glob("*/job*.log"))


def slurm(*words):
    time.sleep(0.2)  # Waiting for its answer to change must not take a core from the work.
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()


def workers():
    return slurm("squeue", "--noheader", "--name=chopnod-worker", "--states=RUNNING", "--format=%i")


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    assert "chopnod-slurm" in os.environ.get("SLURM_CONF", ""), "run these with `make test-cluster`"
    monkeypatch.chdir(tmp_path)
    Path("night 1").mkdir()
    for k in range(FIELDS):
        write_frame(Path(f"night 1/<b>{k:02}.fits"), frames_of(clouds((300, 300), k), [(9, 4)])[0], (9, 4))
    yield
    slurm("scancel", "--partition=main")
    until(lambda: not slurm("squeue", "--noheader"))


def test_a_submitted_survey_survives_scancel_and_keeps_strangers_out():
    hold = Hold(r"0[3-9]\.fits$")
    words = ["survey", "night 1", "-o", "out", "--dashboard-address", 0, *WORK]
    sent = run("submit", "--cluster", ONE_NODE, *words, env=hold.environment)
    assert sent.returncode == 0, sent.stderr
    job, log = re.search(r"job (\d+)", sent.stdout)[1], Path(re.search(r"Log: (.*)", sent.stdout)[1])
    hold.await_workers(2)
    listening = []
    for process in psutil.process_iter(["cwd"]):
        # Any process may end while it is looked at.
        with suppress(psutil.NoSuchProcess):
            if process.info["cwd"] == str(Path.cwd()):
                links = [link for link in process.net_connections() if link.status == "LISTEN"]
                listening += [(link.laddr, process.cmdline()) for link in links]
    assert len(listening) >= 4
    assert not [entry for entry in listening if entry[0].ip != "127.0.0.1"]
    (credentials,) = Path("chopnod-logs").glob("*/credentials.pem")
    assert credentials.stat().st_mode & 0o077 == 0
    logs = "".join(path.read_text() for path in credentials.parent.glob("job*.log"))
    address = re.search(r"Registered to: +(tls://127\.0\.0\.1:\d+)", logs)[1]
    stranger = Security.temporary()
    stranger.tls_ca_file = str(credentials)
    for details in {"address": address.replace("tls", "tcp")}, {"address": address, "security": stranger}:
        with pytest.raises(OSError):
            Client(**details, timeout=1)
    own = dict.fromkeys(("tls_ca_file", "tls_client_cert", "tls_client_key"), str(credentials))
    with Client(address, security=Security(**own), timeout=PATIENCE) as client:
        assert client.nthreads()

    first = workers()
    slurm("scancel", first[0])
    until(lambda: set(workers()) - set(first))
    hold.release()
    until(lambda: job not in slurm("squeue", "--noheader", "--format=%i"))
    assert f"{FIELDS} done, 0 failed, 0 pending" in log.read_text()
    until(lambda: not workers())
    assert not credentials.exists()
    assert run("survey", "night 1", "-o", "local", *WORK).returncode == 0
    for path in Path("local").glob("*_sky.fits"):
        np.testing.assert_array_equal(fits.getdata(Path("out", path.name)), fits.getdata(path))


def checkpointed(log):
    return log.exists() and "checkpoint at" in log.read_text()


def test_a_tiled_field_outlives_the_cancelling_of_all_its_worker_jobs():
    words, log = ["reconstruct", "night 1/<b>00.fits", *TILED], Path("log")
    place = ["--cluster", ONE_NODE, "--dashboard-address", 0, "--verbose"]
    with log.open("w") as file, running(command(*words, "-o", "sky.fits", *place), stderr=file) as driver:
        until(lambda: checkpointed(log) and len(workers()) == 2)
        first = workers()
        slurm("scancel", *first)
        assert driver.wait(PATIENCE) == 0, log.read_text()
    assert log.read_text().count("submitted job") >= 4
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_tiled_joint_fit_outlasts_its_worker_jobs_without_going_back():
    Path("short.yaml").write_text(ONE_NODE.read_text().replace("00:30:00", "00:01:00"))
    # Tiles move between graphs, and a graph ends at a test of convergence, of which this cap leaves two.
    words, log = ["reconstruct", "night 1/<b>00.fits", "--tile", 150, "--iterations", 65], Path("log")
    # While the file is there, each exchange of halos takes a second, even within one worker. So the fit
    # lasts however fast the machine is, and however late the second worker comes.
    Path("slow").touch()
    environment = customised(SLOW_STEPS.format(flag=str(Path("slow").absolute())))
    place = ["--cluster", "short.yaml", "--dashboard-address", 0, "--verbose"]
    with (
        log.open("w") as file,
        running(command(*words, "-o", "sky.fits", *place), stderr=file, env=environment) as driver,
    ):
        until(lambda: jobs_that_say("worker-lifetime-reached") >= 2 or driver.poll() is not None)
        Path("slow").unlink()
        assert driver.wait(PATIENCE) == 0, log.read_text()
    assert jobs_that_say("worker-lifetime-reached") >= 2
    assert "moving the tiles" in log.read_text()
    # Only a worker that retires while it takes up its tiles sends the fit back, and that loses nothing.
    assert all(a == b for a, b in re.findall(r"going back from iteration (\d+) to (\d+)", log.read_text()))
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_requeued_job_saves_its_progress_and_resumes():
    words = ["reconstruct", "night 1/<b>00.fits", *WORK[:3], 40_000, "--threads", 1]
    sent = run("submit", *words, "-o", "sky.fits", "--checkpoint-every", 2, "--verbose")
    job, log = re.search(r"job (\d+)", sent.stdout)[1], Path(re.search(r"Log: (.*)", sent.stdout)[1])
    until(lambda: checkpointed(log))
    slurm("scontrol", "requeuehold", job)
    until(lambda: slurm("squeue", "--noheader", "--format=%T") == ["PENDING"])
    until(lambda: "ended by SIGTERM" in log.read_text())
    assert {path.name for path in Path().iterdir()} == {"night 1", "chopnod-logs", "sky.fits.checkpoint"}
    slurm("scontrol", "release", job)
    until(lambda: not slurm("squeue", "--noheader"))
    assert re.search("(?s)ended by SIGTERM.*resumed from the checkpoint", log.read_text())
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_reconstruction_submitted_to_one_node():
    words = ["reconstruct", "night 1/<b>00.fits", "--method", "cg"]
    sent = run("submit", "--cores", 2, *words, "-o", "sky.fits", "--dashboard-address", 0)
    assert sent.returncode == 0, sent.stderr
    until(lambda: not slurm("squeue", "--noheader"))
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_worker_jobs_that_cannot_start_give_their_reason():
    Path("broken.yaml").write_text(ONE_NODE.read_text() + "python: /no/such/python\n")
    done = run("survey", "night 1", "-o", "out", "--cluster", "broken.yaml", "--dashboard-address", 0)
    assert done.returncode == 1
    assert re.search(r"end before their workers connect.*/no/such/python", done.stderr)


def test_workers_retire_before_their_walltime_and_are_replaced():
    Path("short.yaml").write_text(ONE_NODE.read_text().replace("00:30:00", "00:01:00"))
    words = ["survey", "night 1", "-o", "out", "--cluster", "short.yaml", "--dashboard-address", 0, *WORK]
    hold = Hold(r"0[3-9]\.fits$")
    with running(command(*words), env=hold.environment) as driver:
        until(lambda: jobs_that_say("worker-lifetime-reached") >= 2)
        hold.release()
        assert driver.wait(PATIENCE) == 0, driver.stderr.read()
    assert jobs_that_say("Registered to") > 2


def test_photometry_is_the_same_in_a_submitted_job_and_on_worker_jobs():
    images = [write_frame(Path(f"night 1/sky{k}.fits"), noise((300, 300), 1, k)) for k in range(3)]
    Path("places.csv").write_text("x,y\n100,120\n200.5,80\n")
    words = ["photometry", *images, "--positions", "places.csv", "--radius", 5]
    sent = run("submit", "--cluster", ONE_NODE, *words, "-o", "sent.ecsv", "--dashboard-address", 0)
    assert sent.returncode == 0, sent.stderr
    until(lambda: not slurm("squeue", "--noheader"))
    assert jobs_that_say("Registered to")
    run(*words, "-o", "local.ecsv")
    assert Path("sent.ecsv").read_text() == Path("local.ecsv").read_text()
