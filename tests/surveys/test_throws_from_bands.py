"""Frames that show no throw: they take another band's, or none, or fail."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask.catalogue.fluxes.flags import Flag

SHAPE, THROW = (72, 72), (14, 0)
SURVEY = ["survey", "night", "-o", "out", "--iterations", 10]
QUICK = [*SURVEY, "--method", "lavrentiev"]


def observe(name, band, signal=0.0, instrument="MIRSI", **place):
    cards = {**sky_wcs(SHAPE, **place).to_header(), "INSTRUME": instrument, "WAVELNTH": band}
    write_frame(Path(f"night/{name}.fits"), signal + noise(SHAPE, 1, len(name)), **cards)


def bright(throw=THROW):
    return chopped(stars(SHAPE, [(36, 36, 900)]), throw)


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()


@pytest.fixture
def status(chopnod):
    return lambda: json.loads(chopnod("status", "out", "--json")[1])


def used(name):
    (row,) = fits.getdata(f"out/{name}_sky.fits", "INPUTS")
    return np.array([row["CHOPDX"], row["CHOPDY"]]), json.loads(row["REPORT"])


@pytest.mark.parametrize("lender", ["a", "z"])
def test_a_faint_band_takes_its_sisters_throw_as_it_is_on_the_sky(chopnod, status, lender):
    observe(lender, 37.1, bright())
    observe("faint", 7.7, angle=90, arcsec=0.7)
    assert chopnod(*QUICK, "--threads", 1)[0] == 0
    throw, report = used("faint")
    assert np.abs(throw) == pytest.approx([0, 20], abs=0.3)
    assert report["throw_from"] == status()["borrowed"]["faint"] == f"{lender}, another band of this pointing"
    assert f"from {lender}, another band" in Path("out/report.html").read_text()
    assert "0 of 2 fields to do" in chopnod(*QUICK, "--dry-run")[1]


def test_no_throw_is_taken_from_another_pointing_or_instrument_or_against_the_pixels(chopnod, status):
    observe("lender", 37.1, bright())
    observe("elsewhere", 7.7, centre=(83.82, -5.4))
    observe("other", 7.7, instrument="TIMMI")
    observe("same band", 37.1)
    observe("objects", 7.7, stars(SHAPE, [(36, 36, 900)]))
    chopnod(*QUICK)
    assert set(status()["failures"]) == {"elsewhere", "other", "same band", "objects"}


def test_a_throw_is_given_back_when_a_later_band_disagrees(chopnod, status):
    observe("lender", 37.1, bright())
    observe("faint", 7.7)
    chopnod(*QUICK)
    observe("later", 19.7, bright((0, 17)))
    assert "2 done, 1 failed, 0 pending" in chopnod(*QUICK)[1]
    assert list(status()["failures"]) == ["faint"]
    assert "The sky of this name in the folder is not from this run" in Path("out/report.html").read_text()


def test_a_frame_without_any_throw_is_done_and_marked_unless_it_needs_one(chopnod, status):
    observe("direct", 7.7, stars(SHAPE, [(36, 36, 900)]))
    observe("negative", 7.7, stars(SHAPE, [(30, 20, -900)]), centre=(10, 10))
    code, said, _ = chopnod(*SURVEY, "--catalogue", "--radius", 6)
    assert (code, status()["without_throw"], list(status()["failures"])) == (1, ["direct"], ["negative"])
    assert "1 done without negative beams" in said
    assert "1 done without negative beams" in Path("out/report.html").read_text()
    throw, report = used("direct")
    assert np.isnan(throw).all() and report["throw_missing"]
    (source,) = Table.read("out/survey-catalogue.ecsv")
    # A frame in counts holds f, whose positive beam has twice the source's flux.
    assert source["flux"] == pytest.approx(450, rel=0.08)
    assert not source["flag"] & Flag.NO_THROW, "no other source could put a negative beam on the only one"
    listed = Path("out/missing-throws.csv")
    assert [row["field"] for row in csv.DictReader(listed.read_text().splitlines())] == ["direct", "negative"]
    listed.write_text(listed.read_text().replace(",direct,,", ",direct,none,"))
    chopnod(*SURVEY)
    assert (status()["done"], status()["without_throw"]) == (1, [])
