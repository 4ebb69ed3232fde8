"""The progress page and the report in a real browser, which `make test-cluster` provides."""

import dataclasses
import json
import re
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from processes import PATIENCE, Hold, command, run, running, until
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask.survey import report
from chopnod_dask.survey.folder import Entry, SurveyFolder

pytestmark = pytest.mark.cluster

ONE_NODE = Path(__file__).parents[2] / "deploy" / "clusters" / "one-node.yaml"
SHAPE, STAR = (200, 240), (150, 70)
PLACES = {
    "workers": ["--workers", 2],
    "tiles": ["--workers", 2, "--tile", 160],
    "batch": ["--cluster", ONE_NODE],
}


def observe(path, throw=(30, 12), stated=None, flux=3000, **cards):
    frame = chopped(stars(SHAPE, [(*STAR, flux), (60, 150, flux / 3)]), throw) + noise(SHAPE, 1)
    write_frame(Path(path), frame, stated or throw, **cards)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), timeout=1000 * PATIENCE)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": 1280, "height": 900}), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", lambda error: "/status" in page.url or faults.append(error))
    yield page
    page.close()
    assert not faults


@contextmanager
def held_survey(place):
    """A survey that waits at its last field, with the address of its dashboard."""
    Path("night").mkdir()
    observe("night/<b>good.fits")
    observe("night/wrong.fits", stated=(0, 25))
    for name in "bad1", "bad2":
        Path(f"night/{name}.fits").write_text("not FITS")
    observe("night/z.fits")
    hold, log = Hold(r"/z\.fits$"), Path("log")
    work = ["--method", "lavrentiev", "--iterations", 20, "--dashboard-address", 0, *place]
    words = command("survey", "night", "-o", "out", *work)
    with log.open("w") as file, running(words, env=hold.environment, stderr=file) as survey:
        yield survey, hold, until(lambda: re.search(r"http://127\.0\.0\.1:\d+/\w+/", log.read_text()))[0]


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


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A finished survey with a catalogue: two bands of one object, a wrong sky and a failure."""
    night = tmp_path_factory.mktemp("night")
    cards = {**sky_wcs(SHAPE).to_header(), "BUNIT": "Jy/pixel"}
    observe(night / "long.fits", (100, 0), OBJECT="M 17", WAVELNTH=37.1, **cards)
    observe(night / "<b>short.fits", (-9, 20), flux=900, OBJECT="m17", WAVELNTH=7.7, **cards)
    observe(night / f"wrong{'_and_long' * 12}.fits", stated=(0, 30), OBJECT="W3", BUNIT="Jy/pixel")
    (night / "bad.fits").write_text("not FITS")
    done = run("survey", night, "-o", night / "out", "--catalogue", "--radius", 6)
    assert "3 done, 1 failed" in done.stdout, done.stderr
    return night / "out"


def names(page):
    return [name[:8] for name in page.locator("td.name a").all_inner_texts()]


def test_the_report_sorts_filters_and_remembers(page, out):
    page.goto((out / "report.html").as_uri())
    assert names(page)[:2] == ["bad", "wrong_an"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    page.get_by_role("button", name="Throw").click()
    assert names(page) == ["<b>short", "wrong_an", "long", "bad"], "by length, and not as text"
    page.check("#together")
    assert names(page) == ["<b>short", "long", "wrong_an", "bad"]
    page.fill("#search", "SHORT <b>")
    page.reload()
    assert (names(page), page.input_value("#search")) == (["<b>short"], "SHORT <b>")
    page.click("[data-kind=wrong]")
    page.reload()
    assert names(page) == ["wrong_an"]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_its_colours_can_be_read(page, out, scheme):
    def luminance(colour):
        parts = np.array(re.findall(r"\d+", colour)[:3], float) / 255
        return np.where(parts < 0.04045, parts / 12.92, ((parts + 0.055) / 1.055) ** 2.4) @ [
            0.2126,
            0.7152,
            0.0722,
        ]

    page.emulate_media(color_scheme=scheme)
    page.goto((out / "report.html").as_uri())
    shown = "colour => (document.body.style.color = colour, getComputedStyle(document.body).color)"
    tones = [f"var(--{name})" for name in ("bad", "doubt", "good", "quiet")]
    colours = [page.evaluate(shown, colour) for colour in ("Canvas", *tones)]
    ground, *inks = (luminance(colour) + 0.05 for colour in colours)
    assert min(max(ink / ground, ground / ink) for ink in inks) >= 4.5, "WCAG's least contrast for text"


def test_a_field_at_full_size_from_the_file_alone(page, out, tmp_path):
    page.goto(Path(shutil.copy(out / "report.html", tmp_path)).as_uri())
    page.get_by_role("link", name="<b>short").click()
    page.wait_for_selector("figure svg")
    assert page.eval_on_selector_all("figure", "all => all.map(each => each.dataset.panel)") == [
        *("data", "restored", "sky", "residual")
    ]
    data = page.locator("[data-panel=data] > svg")
    box = data.bounding_box()
    assert box["width"] >= SHAPE[1]
    assert page.locator("[data-panel=data] .ticks span").count() == 5
    rings = [ring.bounding_box() for ring in data.locator(".negative, [data-source='0'] circle").all()]
    page.screenshot(path=tmp_path / "marked.png")
    page.uncheck("#marks")
    page.screenshot(path=tmp_path / "bare.png")
    shot = Image.open(tmp_path / "bare.png").convert("L")
    *beams, star = (
        shot.getpixel((int(r["x"] + r["width"] / 2), int(r["y"] + r["height"] / 2))) for r in rings
    )
    assert (len(beams), max(beams) < 60, star > 220) == (2, True, True), "the rings lie on what they mark"
    number, place, flux, flag = page.locator("#sources tr").nth(1).locator("td").all_inner_texts()
    assert [*map(float, place.split(","))] == pytest.approx(STAR, abs=0.5)
    assert (number, flag, float(flux.split(" ± ")[0])) == ("1", "0", pytest.approx(900, rel=0.05))
    bands = page.locator("#bands tr").nth(1).locator("td").all_inner_texts()[1:]
    assert [float(each.split(" ± ")[0]) for each in bands] == pytest.approx([900, 3000], rel=0.05)
    data.click()
    assert data.get_attribute("viewBox").split()[2] == str(SHAPE[1] // 3)
    page.get_by_role("button", name="37.1").click()
    page.reload()
    assert page.inner_text("#title") == "long"
    page.keyboard.press("Escape")
    assert "field=" not in page.url


def test_thousands_of_fields_make_one_file_that_can_be_mailed(page, out, tmp_path):
    folder = SurveyFolder(Path(shutil.copytree(out, tmp_path / "out")))
    plan, record = folder.read_plan(), folder.read("long")
    entries = [Entry(f"f{k}", f"f{k}", record.signature) for k in range(2000)]
    for entry in entries:
        stored = vars(dataclasses.replace(record, field=entry.name)) | {"format": 1}
        (folder.state / "records" / f"{entry.stem}.json").write_text(json.dumps(stored))
        folder.sky(entry.stem).touch()
    report.write_reports(folder, plan._replace(entries=entries))
    assert folder.report.stat().st_size < 35e6
    page.goto(folder.report.as_uri() + "#field=f1999")
    assert page.locator("#fields tbody tr").count() == 100
    assert page.wait_for_selector("figure image").get_attribute("href").startswith("file:")
    page.goto(Path(shutil.copy(folder.report, tmp_path)).as_uri() + "#field=f1999")
    page.wait_for_selector("figure img")
    assert "open it in the survey's folder" in page.inner_text("#panels")
