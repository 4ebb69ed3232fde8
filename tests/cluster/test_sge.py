"""A real Grid Engine, which `make test-cluster` provides."""

import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from processes import run, until
from scenes import clouds, frames_of, write_frame

pytestmark = pytest.mark.cluster

CLUSTER = "system: sge\njobs: 2\ncores: 1\nmemory: 1GiB\nhost: 127.0.0.1\ndirectives: [-V{more}]\n"
PLACE = ["--cluster", "sge.yaml", "--dashboard-address", 0, "--verbose"]
ENDLESS = ["--method", "lavrentiev", "--iterations", 1_000_000, "--checkpoint-every", 3600]


def sge(*words, check=True):
    time.sleep(0.2)  # Waiting for its answer to change must not take a core from the work.
    return subprocess.run(words, capture_output=True, text=True, check=check).stdout


def jobs(name="chopnod"):
    """The state of each whose name begins so, by its number."""
    rows = map(str.split, sge("qstat").splitlines()[2:])
    return {row[0]: row[4] for row in rows if row[2].startswith(name)}


def submit(*words, place=PLACE):
    sent = run("submit", *words, *place)
    assert sent.returncode == 0, sent.stderr
    return re.search(r"qdel (\d+)", sent.stdout)[1], Path(re.search(r"Log: (.*)", sent.stdout)[1])


def said(log):
    return log.read_text() if log.exists() else ""


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    assert "chopnod-sge" in os.environ.get("SGE_ROOT", ""), "run these with `make test-cluster`"
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for k in range(3):
        write_frame(Path(f"night/f{k}.fits"), frames_of(clouds((300, 300), k), [(9, 4)])[0], (9, 4))
    Path("sge.yaml").write_text(CLUSTER.format(more=""))
    yield
    sge("qdel", "-u", "root", check=False)
    until(lambda: not jobs())


def assert_it_left_nothing_behind(log):
    until(lambda: not jobs())
    assert "ended by SIGTERM" in said(log)
    assert not list(Path().rglob("credentials.pem"))


def test_a_driver_at_its_time_limit_saves_its_progress_and_cleans_up():
    words = ["reconstruct", "night/f0.fits", "-o", "sky.fits", *ENDLESS]
    # On a busy machine a short limit may come before the work has begun.
    for limit in "1m", "4m", "8m":
        job, log = submit("--walltime", limit, *words)
        until(lambda: job not in jobs())  # noqa: B023
        if "checkpoint at" in said(log):
            break
    assert_it_left_nothing_behind(log)
    assert {path.name for path in Path().iterdir()} == {
        "night",
        "sge.yaml",
        "chopnod-logs",
        "sky.fits.checkpoint",
    }
    assert list(Path("sky.fits.checkpoint").glob("state-*"))


def test_a_deleted_driver_cancels_its_workers_and_its_report_says_so():
    job, log = submit("survey", "night", "-o", "out", *ENDLESS)
    until(lambda: "3 pending" in said(log))
    sge("qdel", job)
    assert_it_left_nothing_behind(log)
    assert "This run was stopped:</b> it was told to end" in Path("out/report.html").read_text()


def test_workers_inside_the_drivers_job_leave_the_warning_to_it():
    job, log = submit(
        "survey", "night", "-o", "out", *ENDLESS, place=["--system", "sge", "--dashboard-address", 0]
    )
    until(lambda: "3 pending" in said(log))
    sge("qdel", job)
    assert_it_left_nothing_behind(log)
    assert "Traceback" not in said(log)


def test_worker_jobs_that_are_deleted_in_the_queue_are_replaced():
    Path("sge.yaml").write_text(CLUSTER.format(more=", -h"))
    job, log = submit("survey", "night", "-o", "out", "--method", "lavrentiev", "--iterations", 20)
    sge("qalter", "-h", "U", job)
    until(lambda: len(jobs("chopnod-wo")) == 2)
    first = jobs("chopnod-wo")
    sge("qdel", *first)
    until(lambda: len(jobs("chopnod-wo").keys() - first) == 2)
    sge("qalter", "-h", "U", *jobs("chopnod-wo"))
    until(lambda: not jobs())
    assert "3 done, 0 failed, 0 pending" in said(log)
