"""A real Slurm and a real browser, which `make test-cluster` provides."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from distributed import Client, Security
from processes import command, run, running, until
from scenes import clouds, frames_of, write_frame

pytestmark = pytest.mark.cluster

ONE_NODE = Path(__file__).parents[2] / "deploy" / "clusters" / "one-node.yaml"
FIELDS = 16
WORK = ["--method", "lavrentiev", "--iterations", 15_000]
TILED = ["--method", "cg", "--iterations", 200, "--tile", 150, "--checkpoint-every", 1]


def slurm(*words):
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
    sent = run(
        "submit", "--cluster", ONE_NODE, "survey", "night 1", "-o", "out", "--dashboard-address", 0, *WORK
    )
    assert sent.returncode == 0, sent.stderr
    job, log = re.search(r"job (\d+)", sent.stdout)[1], Path(re.search(r"Log: (.*)", sent.stdout)[1])
    until(lambda: len(json.loads(run("status", "out", "--json").stdout or "{}").get("running", ())) == 2)
    first = workers()
    slurm("scancel", first[0])
    until(lambda: set(workers()) - set(first))

    here = [process for process in psutil.process_iter(["cwd"]) if process.info["cwd"] == str(Path.cwd())]
    sockets = [(link, p.cmdline()) for p in here if p.is_running() for link in p.net_connections()]
    listening = [(link.laddr, words) for link, words in sockets if link.status == "LISTEN"]
    assert len(listening) >= 4
    assert not [entry for entry in listening if entry[0].ip != "127.0.0.1"]
    (credentials,) = Path("chopnod-logs").glob("*/credentials.pem")
    assert credentials.stat().st_mode & 0o077 == 0
    address = re.search(
        r"Registered to: +(tls://127\.0\.0\.1:\d+)", (credentials.parent / "job1.log").read_text()
    )[1]
    stranger = Security.temporary()
    stranger.tls_ca_file = str(credentials)
    for details in {"address": address.replace("tls", "tcp")}, {"address": address, "security": stranger}:
        with pytest.raises(OSError):
            Client(**details, timeout=1)
    own = dict.fromkeys(("tls_ca_file", "tls_client_cert", "tls_client_key"), str(credentials))
    with Client(address, security=Security(**own)) as client:
        assert client.nthreads()

    until(lambda: job not in slurm("squeue", "--noheader", "--format=%i"), 300)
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
        assert driver.wait(300) == 0, log.read_text()
    assert log.read_text().count("submitted job") >= 4
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_requeued_job_saves_its_progress_and_resumes():
    words = ["reconstruct", "night 1/<b>00.fits", *WORK[:3], 40_000, "--threads", 1]
    sent = run("submit", *words, "-o", "sky.fits", "--checkpoint-every", 2, "--verbose")
    job, log = re.search(r"job (\d+)", sent.stdout)[1], Path(re.search(r"Log: (.*)", sent.stdout)[1])
    until(lambda: checkpointed(log))
    slurm("scontrol", "requeue", job)
    until(lambda: slurm("squeue", "--noheader", "--format=%T") == ["PENDING"])
    until(lambda: "ended by SIGTERM" in log.read_text())
    assert {path.name for path in Path().iterdir()} == {"night 1", "chopnod-logs", "sky.fits.checkpoint"}
    until(lambda: not slurm("squeue", "--noheader"), 300)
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
    words = ["survey", "night 1", "-o", "out", "--cluster", "short.yaml", "--dashboard-address", 0]
    done = run(*words, "--method", "lavrentiev", "--iterations", 30_000)
    assert done.returncode == 0, done.stderr
    assert len(list(Path("chopnod-logs").glob("*/job*.log"))) > 2


def test_a_browser_sees_our_tasks_our_page_and_the_report():
    from playwright.sync_api import sync_playwright

    words = command("survey", "night 1", "-o", "out", "--workers", 2, "--dashboard-address", 0, *WORK)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-sandbox"])
        page, faults = browser.new_page(), []
        with running(words) as survey:
            root = re.search(r"http://127\.0\.0\.1:\d+/", survey.stderr.readline())[0]
            page.goto(root + "status")
            tasks = """() => window.Bokeh?.documents[0] && [...Bokeh.documents[0].all_models].some(
                model => model.data?.name?.includes?.("field"))"""
            page.wait_for_function(tasks, timeout=90_000)
            page.on("pageerror", faults.append)
            page.goto(root + "chopnod")
            page.wait_for_selector(".card polyline", state="attached", timeout=90_000)
            assert re.fullmatch(r"<b>\d\d", page.inner_text(".card b"))
            assert re.fullmatch(r"\d+ done, 0 failed, \d+ pending", page.inner_text(".counts"))
            page.screenshot(path="board.png")
            assert survey.wait(200) == 0
        page.goto(Path("out/report.html").absolute().as_uri())
        assert page.locator("td.name", has_text="<b>").count() == FIELDS
        page.wait_for_function("() => document.images[0].naturalWidth == 112")
        for _ in range(2):
            page.get_by_role("button", name="Field").click()
        assert page.inner_text("td.name") == f"<b>{FIELDS - 1}"
        page.fill("#search", "<B>03")
        assert page.locator("td.name").all_inner_texts() == ["<b>03"]
        page.click("[data-kind=failed]")
        assert page.inner_text(".pager span") == "No field matches"
        page.screenshot(path="report.png")
        assert not faults
