"""The progress page in a real browser."""

import os
import re
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest
from distributed import Client, LocalCluster
from pages import give_a_wrong_throw, observe
from processes import PATIENCE, Hold, command, customised, run, running, until

pytestmark = pytest.mark.cluster

ONE_NODE = Path(__file__).parents[2] / "deploy" / "clusters" / "one-node.yaml"
TWO_WORKERS = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}
PLACES = {
    "workers": ["--workers", 2],
    "tiles": ["--workers", 2, "--tile", 160],
    "batch": ["--cluster", ONE_NODE],
}


@contextmanager
def held_survey(place):
    """A survey that waits at its last field, with the address of its dashboard."""
    Path("night").mkdir()
    observe("night/<b>good.fits")
    observe("night/wrong.fits")
    give_a_wrong_throw(Path("out"), "wrong")
    for name in "bad1", "bad2":
        Path(f"night/{name}.fits").write_text("not FITS")
    observe("night/z.fits")
    hold = Hold(r"/z\.fits$")
    with watched_survey(place, hold.environment) as (survey, root):
        yield survey, hold, root


@contextmanager
def watched_survey(flags, environment):
    """A survey of the folder night, with the address of its dashboard."""
    work = ["--method", "lavrentiev", "--iterations", 20, "--dashboard-address", 0, *flags]
    words, log = command("survey", "night", "-o", "out", *work), Path("log")
    with log.open("w") as file, running(words, env=environment, stderr=file) as survey:
        yield survey, until(lambda: re.search(r"http://127\.0\.0\.1:\d+/\w+/", log.read_text()))[0]


@pytest.mark.parametrize("place", PLACES)
def test_the_progress_page_ends_on_the_counts_of_status(page, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with held_survey(PLACES[place]) as (survey, hold, root):
        page.goto(root + "chopnod")
        page.wait_for_selector(".state.running")
        hold.release()
        assert survey.wait(PATIENCE) == 1
    page.wait_for_function("() => news.readyState !== EventSource.OPEN")
    tally = run("status", "out").stdout.splitlines()[0].removeprefix("Finished: ")
    assert tally.startswith("3 done, 2 failed, 0 pending; ")
    assert page.inner_text(".counts") == tally
    assert page.inner_text(".state").startswith("Finished in ")
    assert Path(page.inner_text(".report code")).samefile("out/report.html")
    assert page.locator(".card.failed b").all_inner_texts() == ["A file is missing or damaged: 2 failed"]
    assert "wrong" in page.locator(".card.warned b").all_inner_texts()
    page.screenshot(path="board.png")
    page.goto(Path("out/report.html").absolute().as_uri() + "#field=wrong")
    page.wait_for_selector("[data-panel=residual] image")
    assert page.inner_text("#facts .why b") == "Probably wrong"


def test_the_page_while_a_run_goes_on_and_when_it_is_stopped(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with held_survey(PLACES["workers"]) as (survey, hold, root):
        hold.await_workers(1)
        page.goto(root + "status")
        tasks = """() => window.Bokeh?.documents[0] && [...Bokeh.documents[0].all_models].some(
            model => model.data?.name?.includes?.("field"))"""
        page.wait_for_function(tasks)
        page.get_by_role("link", name="Chopnod").click()
        card = page.wait_for_selector(".card:has(polyline)")
        assert {"iteration", "0", "20"} <= set(
            card.eval_on_selector_all("text", "all => all.map(t => t.textContent)")
        )
        selected = card.evaluate(
            "card => (getSelection().selectAllChildren(card.firstChild), `${getSelection()}`)"
        )
        page.wait_for_selector(".state:text-matches('Running for .* left')")
        page.wait_for_function(
            "old => document.querySelector('.state').innerText != old", arg=page.inner_text(".state")
        )
        assert page.evaluate("`${getSelection()}`") == selected != ""
        page.screenshot(path="running.png")
        survey.send_signal(signal.SIGTERM)
        page.wait_for_selector(".state.stopped")
        hold.release()
        assert survey.wait(PATIENCE) == 143
    assert re.fullmatch("Stopped after .*: it was told to end.*", page.inner_text(".state"))
    assert not page.inner_text(".counts").startswith("3 done")


HOLD_CATALOGUE = """
import os, sys, time

def wait(event, details):
    while event == "open" and ".survey-catalogue" in str(details[0]) and os.path.exists("hold"):
        os.makedirs("held", exist_ok=True)
        time.sleep(0.05)

sys.addaudithook(wait)
"""


def test_the_page_says_finished_only_once_the_catalogue_is_in_the_report(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    observe("night/a.fits")
    Path("hold").touch()
    with watched_survey(["--workers", 1, "--catalogue", "--radius", 6], customised(HOLD_CATALOGUE)) as (
        survey,
        root,
    ):
        until(Path("held").exists)
        page.goto(root + "chopnod")
        page.wait_for_selector(".state.running:has-text('measuring the sources')")
        assert page.locator(".report").count() == 0
        Path("hold").unlink()
        page.wait_for_selector(".state.finished")
        assert "survey-catalogue.ecsv" in Path(page.inner_text(".report code")).read_text()
        assert survey.wait(PATIENCE) == 0


def test_fields_that_run_on_after_ctrl_c_do_not_change_the_pages_last_counts(
    page, tmp_path, monkeypatch, ctrl_c
):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for name in "a", "b", "y", "z":
        observe(f"night/{name}.fits")
    hold = Hold(r"/[yz]\.fits$")
    # This cluster outlives the survey, so its workers certainly get to the end of their tasks.
    with (
        patch.dict(os.environ, hold.environment),
        LocalCluster(**TWO_WORKERS) as cluster,
        Client(cluster) as client,
    ):
        words = command(
            "survey", "night", "-o", "out", "--method", "cg", "--scheduler", cluster.scheduler_address
        )
        with running(words) as survey:
            hold.await_workers(2)
            page.goto(cluster.dashboard_link.removesuffix("status") + "chopnod")
            page.wait_for_selector(".state.running")
            survey.send_signal(signal.SIGINT)
            assert survey.wait(PATIENCE) == 130
        page.wait_for_selector(".state.stopped")
        hold.release()
        until(lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()))
    assert f": {page.inner_text('.counts')}. " in run("status", "out").stdout.splitlines()[0]
