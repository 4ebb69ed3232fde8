"""A survey's report in a real browser."""

import dataclasses
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pages import SHAPE, STAR, give_a_wrong_throw, observe
from PIL import Image
from processes import run
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask.core.problems import doubtful
from chopnod_dask.surveys.folder import SurveyFolder
from chopnod_dask.surveys.records import PlanEntry
from chopnod_dask.surveys.reporting.page import write_reports

pytestmark = pytest.mark.cluster

WRONG = "wrong" + "_and_long" * 12
BANDS = {"<b>short": 7.7, "middle": 11.1, "b19": 19.7, "b25": 25.3, "b31": 31.5, "long": 37.1}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A finished survey with a catalogue: six bands of one object, a wrong sky and two failures.

    Each band has its own OBJECT. The second star is missing in one band, and the brighter in another.
    """
    night = tmp_path_factory.mktemp("night")
    cards = {**sky_wcs(SHAPE).to_header(), "BUNIT": "Jy/pixel"}
    fluxes = {"<b>short": (900, 0), "b19": (500, 1500), "long": (3000, 1000)}
    for name, wavelength in BANDS.items():
        first, second = fluxes.get(name, (2000, 700))
        throw = {"<b>short": (-9, 20), "long": (100, 0)}.get(name, (40, 12))
        frame = chopped(stars(SHAPE, [(*STAR, first), (60, 150, second)]), throw) + noise(SHAPE, 1)
        write_frame(night / f"{name}.fits", frame, throw, OBJECT=f"M17 {name}", WAVELNTH=wavelength, **cards)
    observe(night / f"{WRONG}.fits", OBJECT="W3", BUNIT="Jy/pixel")
    give_a_wrong_throw(night / "out", WRONG)
    (night / "bad.fits").write_text("not FITS")
    write_frame(night / "dark.fits", stars(SHAPE, [(*STAR, -3000)]) + noise(SHAPE, 1))
    done = run("survey", night, "-o", night / "out", "--catalogue", "--radius", 6)
    assert "7 done, 2 failed" in done.stdout, done.stderr
    return night / "out"


def opened(page, folder, field, more=""):
    page.goto((folder / "report.html").as_uri() + f"#{more}")
    page.get_by_role("link", name=field, exact=True).click()
    page.wait_for_selector("figure svg")


def shade_under(page, marks, path):
    """The brightness of the picture at the centre of each mark."""
    boxes = [mark.bounding_box() for mark in marks.all()]
    page.uncheck("#marks")
    page.screenshot(path=path)
    page.check("#marks")
    shot = Image.open(path).convert("L")
    return [shot.getpixel((int(b["x"] + b["width"] / 2), int(b["y"] + b["height"] / 2))) for b in boxes]


def names(page):
    return [name[:8] for name in page.locator("td.name a").all_inner_texts()]


def test_the_report_sorts_filters_and_remembers(page, out):
    page.goto((out / "report.html").as_uri())
    assert names(page)[:3] == ["bad", "dark", "wrong_an"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    page.get_by_role("button", name="Throw").click()
    assert [names(page)[k] for k in (0, 1, 6, 7)] == ["<b>short", "wrong_an", "long", "bad"], (
        "by length, and not as text"
    )
    page.check("#together")
    assert names(page) == [*BANDS, "wrong_an", "bad", "dark"]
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
    shutil.copy(out / "report.html", tmp_path)
    opened(page, tmp_path, "<b>short")
    figures = page.locator("figure").all()
    assert [each.get_attribute("data-panel") for each in figures] == [
        "data",
        "restored",
        "sky",
        "residual",
        "background",
    ]
    boxes = [each.bounding_box() for each in figures]
    assert max(box["y"] + box["height"] for box in boxes) <= 800, "all are in sight together"
    assert min(box["width"] for box in boxes) >= SHAPE[1]
    assert page.locator("[data-panel=data] .ticks span").count() == 5
    assert float(page.inner_text("#chi2").split()[-1]) == pytest.approx(
        SurveyFolder(out).read("<b>short").chi2, 0.01
    )
    data = page.locator("[data-panel=data] > svg")
    *beams, star = shade_under(
        page, data.locator(".negative, [data-source='1'] circle"), tmp_path / "bare.png"
    )
    assert (len(beams), max(beams) < 60, star > 220) == (2, True, True), "the rings lie on what they mark"
    data.click()
    assert data.get_attribute("viewBox").split()[2] == str(SHAPE[1] // 3)
    page.get_by_role("button", name="37.1").click()
    page.reload()
    assert page.inner_text("#title") == "long"
    page.keyboard.press("Escape")
    page.wait_for_url(lambda url: "report.html" in url and "field=" not in url)


def test_a_source_has_its_name_place_and_every_matched_band_in_sight(page, out):
    opened(page, out, "<b>short")
    first = page.locator("#sources tbody").first
    number, place = re.fullmatch(
        r"(\d)\. J[\d.+-]+ at x, y = (.*)", first.locator("th").inner_text()
    ).groups()
    assert (number, [*map(float, place.split(","))]) == ("1", pytest.approx(STAR, abs=0.5))
    lines = [line.locator("td").all_inner_texts() for line in first.locator(".band").all()]
    bands, fluxes, radii, flags = zip(*lines, strict=True)
    assert bands == tuple(f"{wavelength} µm" for wavelength in BANDS.values())
    expected = [900, 2000, 500, 2000, 2000, 3000]
    assert [float(flux.split(" ± ")[0]) for flux in fluxes] == pytest.approx(expected, rel=0.05)
    assert (set(radii), flags[0]) == ({"6″"}, "0")
    table = page.locator("#sources").bounding_box()
    assert table["x"] + table["width"] <= 1280
    assert page.eval_on_selector("#facts", "facts => facts.scrollWidth <= facts.clientWidth")
    titles = page.locator("#sources tbody th").all_inner_texts()
    page.get_by_role("button", name="19.7").click()
    assert page.locator("#sources tbody th").all_inner_texts() == titles, (
        "though the other star is the brighter"
    )


def test_an_upper_limit_is_neither_counted_nor_ringed(page, out):
    opened(page, out, "<b>short")
    assert page.inner_text("tr[data-field='<b>short'] .found").split() == ["1", "and", "1", "limit"]
    marks = page.locator("[data-panel=sky] .source .mark")
    assert marks.evaluate_all("all => all.map(each => each.tagName)") == ["circle", "path"]


def test_a_doubtful_flux_says_why(page, out):
    opened(page, out, WRONG)
    assert int(page.locator("#sources .band td").nth(3).inner_text()) & 64
    assert "throw-contradicted" in page.locator("#sources .flags").first.inner_text()


def test_a_failed_field_shows_its_remedy_and_the_place_that_it_names(page, out, tmp_path):
    opened(page, out, "dark")
    (shade,) = shade_under(page, page.locator("svg .place"), tmp_path / "bare.png")
    assert shade < 40
    assert "Write none under dx" in page.inner_text("#facts .remedy")
    link = page.get_by_role("dialog").get_by_role("link", name="missing-throws.csv")
    assert ",dark," in (out / link.get_attribute("href")).read_text()


def test_advice_shows_the_lines_that_give_it_to_one_field(page, out, tmp_path):
    folder = SurveyFolder(Path(shutil.copytree(out, tmp_path / "out")))
    problem = doubtful(
        "large-object", "its background is uneven", "look at BACKGROUND, and give --background 0"
    )
    folder.write("long", dataclasses.replace(folder.read("long"), problems=(problem,)))
    write_reports(folder, folder.read_plan())
    opened(page, folder.path, "long")
    assert "field-options.csv" in page.inner_text("#facts .remedy")
    assert page.inner_text("#facts .remedy code") == "field,background\nlong,0"


def test_back_closes_the_viewer_and_then_leaves_the_report(page, out):
    opened(page, out, "middle", "search=M17")
    page.keyboard.press("ArrowLeft")
    page.get_by_role("button", name="37.1").click()
    page.go_back()
    page.wait_for_selector("dialog", state="hidden")
    assert page.input_value("#search") == "M17"
    page.get_by_role("link", name="middle").click()
    page.click("#close")
    page.wait_for_selector("dialog", state="hidden")
    page.go_back()
    assert page.url == "about:blank"


def test_the_arrows_go_on_from_where_the_band_was_changed(page, out):
    opened(page, out, "b25", "search=M17 b&sort=Field")
    assert names(page) == ["<b>short", "b19", "b25", "b31"]
    page.get_by_role("button", name="37.1").click()
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#title") == "b31"


def test_thousands_of_fields_make_one_file_that_can_be_mailed(page, out, tmp_path):
    folder = SurveyFolder(Path(shutil.copytree(out, tmp_path / "out")))
    plan, record = folder.read_plan(), folder.read("long")
    entries = [PlanEntry(f"f{k}", f"f{k}", record.signature, plan.source) for k in range(2000)]
    for entry in entries:
        folder.write(entry.stem, dataclasses.replace(record, field=entry.name))
        folder.sky(entry.stem).touch()
    write_reports(folder, plan._replace(fields=entries))
    assert folder.report.stat().st_size < 35e6
    page.goto(folder.report.as_uri() + "#field=f1999")
    assert page.locator("#fields tbody tr").count() == 100
    assert page.wait_for_selector("figure image").get_attribute("href").startswith("file:")
    page.goto(Path(shutil.copy(folder.report, tmp_path)).as_uri() + "#field=f1999")
    page.wait_for_selector("figure img")
    assert "open it in the survey's folder" in page.inner_text("#panels")
