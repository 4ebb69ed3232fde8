"""A catalogue is the same on any threads or workers, and nothing is measured twice."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from regions import CirclePixelRegion, PixCoord
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask import InputError, photometry
from chopnod_dask.catalogue import stored, workers
from chopnod_dask.catalogue.fluxes import detection, field
from chopnod_dask.catalogue.fluxes.photometer import Photometer
from chopnod_dask.catalogue.make_catalogue import Measured
from chopnod_dask.catalogue.targets import circles
from chopnod_dask.cli.main import main

SHAPE = 64, 72
SOURCES = [(14, 12, 300), (50, 20, 200), (33, 47, 400), (60, 52, 150)]


def sky_cards(ra=83.8):
    return {"BUNIT": "Jy/pixel", **sky_wcs(SHAPE, (ra, -5.4)).to_header()}


def observe(path, sources, ra=83.8, seed=1):
    frame = chopped(stars(SHAPE, sources), (0, 13)) + noise(SHAPE, 0.05, seed)
    return write_frame(Path(path), frame, (0, 13), **sky_cards(ra))


def columns(table):
    return {name: (column.unit, np.asarray(column).tobytes()) for name, column in table.columns.items()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with a plain image, and a survey of two fields far apart."""
    folder = tmp_path_factory.mktemp("workers")
    (folder / "night").mkdir()
    observe(folder / "night/a.fits", SOURCES[:3])
    observe(folder / "night/b.fits", SOURCES[1:], ra=120)
    write_frame(folder / "plain.fits", stars(SHAPE, SOURCES) + noise(SHAPE, 0.05), **sky_cards())
    assert main(["survey", str(folder / "night"), "-o", str(folder / "out"), "--threads", "1"]) == 0
    return folder


@pytest.fixture(autouse=True)
def in_copy(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(detection, "_TILE", 40)
    monkeypatch.setattr(circles, "_SQUARE", 40)
    monkeypatch.setattr(field, "_SLOW_PLACES", 1)


@pytest.fixture
def measured(monkeypatch):
    """The name of the image of each place that is measured in this process."""
    names, measure = [], Photometer.measure

    def noted(photometer, batches, box):
        found = measure(photometer, batches, box)
        names.extend([Path(photometer._maps.name).stem] * len(found))
        return found

    monkeypatch.setattr(Photometer, "measure", noted)
    return names


@pytest.mark.parametrize("image", ["plain.fits", "out/a_sky.fits"])
def test_the_parts_of_an_image_give_the_same_anywhere(chopnod, client, small_parts, monkeypatch, image):
    command = "photometry", image, "--radius", "3,5", "--overwrite", "-o"
    assert chopnod(*command, "one.ecsv", "--threads", 1)[0] == 0
    assert len(Table.read("one.ecsv")) >= 6
    for few in 16, 0:
        monkeypatch.setattr(workers, "_FEW_TASKS", few)
        chopnod(*command, "three.ecsv", "--threads", 3)
        assert Path("three.ecsv").read_bytes() == Path("one.ecsv").read_bytes()
    here = photometry(image, radius=[3, 5])
    monkeypatch.setattr(Photometer, "measure", None)
    assert columns(photometry(image, radius=[3, 5], client=client)) == columns(here)
    assert not any(client.run(lambda: len(workers.PerProcess._received)).values())


def test_several_images_are_measured_on_the_workers(client, monkeypatch):
    images = ["plain.fits", "out"]
    shapes = [CirclePixelRegion(PixCoord(x, y), 5) for x, y, _ in SOURCES]
    calls = {"radius_arcsec": 5, "plot": "a.png", "overwrite": True}, {"regions": shapes}
    here = [photometry("plain.fits", **calls[1]), photometry(images, radius_arcsec=5)]
    monkeypatch.setattr(Photometer, "measure", None)
    there = [
        photometry("plain.fits", client=client, **calls[1]),
        photometry(images, client=client, **calls[0]),
    ]
    assert list(map(columns, there)) == list(map(columns, here))


def test_a_large_image_among_others_is_divided(monkeypatch):
    whole = photometry(["plain.fits", "out/a_sky.fits"], radius=5)
    monkeypatch.setattr(workers, "_PIXELS_OF_A_TASK", 100)
    assert columns(photometry(["plain.fits", "out/a_sky.fits"], radius=5)) == columns(whole)


def test_a_workers_refusal_reaches_the_caller(client):
    with pytest.raises(InputError, match=r"night/a\.fits: is a chopped frame") as caught:
        photometry(["plain.fits", "night/a.fits", "night/b.fits"], radius=5, client=client)
    assert caught.value.problem.code == "chopped-frame"


def test_an_output_with_a_damaged_table_is_left_out_by_name(chopnod):
    sky = Path("out/a_sky.fits")
    sky.write_bytes(sky.read_bytes().replace(b"TFORM2  = 'D", b"TFORM2  = '?"))
    status, _, errors = chopnod("photometry", "out", "--radius", 5, "-o", "fluxes.ecsv")
    assert status == 1 and "a_sky.fits: its table INPUTS or PARAMETERS is damaged" in errors


def test_a_found_source_is_measured_once_and_as_if_it_were_listed(measured):
    found = photometry("plain.fits", radius=[3, 5])
    assert len(measured) == len(SOURCES)
    listed = photometry("plain.fits", found[::2]["x", "y"], radius=[3, 5])
    for name in "flux", "flux_error", "profile":
        np.testing.assert_allclose(found[name], listed[name], rtol=1e-6)


def test_a_survey_measures_only_what_has_changed(chopnod, measured, monkeypatch):
    def measured_by(radius):
        measured.clear()
        assert (
            chopnod("survey", "night", "-o", "out", "--catalogue", "--radius", radius, "--threads", 1)[0] == 0
        )
        return {name.removesuffix("_sky") for name in measured}

    catalogue = Path("out/survey-catalogue.ecsv")
    assert measured_by(5) == {"a", "b"}
    first = catalogue.read_bytes()
    assert (measured_by(5), catalogue.read_bytes()) == (set(), first)
    kept = Path("out/.chopnod/photometry")
    (kept / "a.sources.json").write_text('{"format": 1, "ident')
    (kept / "a.table.json").unlink()
    (kept / "b.table.json").unlink()
    assert (measured_by(5), catalogue.read_bytes()) == ({"a"}, first)
    newer = json.loads((kept / "b.sources.json").read_text()) | {"format": stored.FORMAT + 1}
    (kept / "b.sources.json").write_text(json.dumps(newer))
    assert measured_by(5) == {"b"}
    os.utime("out/a_sky.fits")
    assert measured_by(5) == {"a"}
    # A new field shows a source where the first has none, so the first gains a row.
    observe("night/c.fits", SOURCES, seed=2)
    assert measured_by(5) == {"a", "c"}
    chopnod("photometry", "out", "--radius", 5, "-o", "fresh.ecsv")
    assert catalogue.read_bytes() == Path("fresh.ecsv").read_bytes()
    assert measured_by(4) == {"a", "b", "c"}
    monkeypatch.setattr(stored, "__version__", "99")
    assert measured_by(4) == {"a", "b", "c"}


def test_a_survey_with_a_psf_is_measured_again_only_if_the_star_changes(chopnod, measured):
    def is_measured():
        measured.clear()
        words = "--catalogue", "--radius", 5, "--psf", "star.fits", "--threads", 1
        assert chopnod("survey", "night", "-o", "out", *words)[0] == 0
        return bool(measured)

    write_frame(Path("star.fits"), stars(SHAPE, [(35, 30, 5000)]) + noise(SHAPE, 0.05), **sky_cards())
    catalogue = Path("out/survey-catalogue.ecsv")
    assert is_measured()
    first = catalogue.read_bytes()
    assert (is_measured(), catalogue.read_bytes()) == (False, first)
    os.utime("star.fits")
    assert is_measured()


@pytest.mark.parametrize(
    "unit", ["Jy", "MJy/sr", "adu/s", "", None, units.Unit(np.pi * units.mJy), "widgets"]
)
@pytest.mark.parametrize("rows", [0, 2])
def test_a_stored_table_keeps_its_units_and_types(unit, rows):
    table = Table({"name": ["a", "bc"], "flux": [np.nan, 1 / 3]})[:rows]
    table["flux"].unit = unit
    file = stored.StoredResult(Path("a.json"), "")
    file.make(lambda field: Measured(table, []), None)
    again = file.read(Measured).table
    assert (columns(again), again.dtype) == (columns(table), table.dtype)
    assert getattr(again["flux"].unit, "scale", 1) == getattr(table["flux"].unit, "scale", 1)


def test_submit_checks_photometry_and_gives_it_workers(chopnod):
    flags = "--radius", 5, "--cores", 4, "--dry-run", "-o"
    status, script, _ = chopnod("submit", "photometry", "out", *flags, "fluxes.ecsv")
    assert (status, "photometry --workers=4" in script) == (0, True)
    assert "lost.fits: no such file" in chopnod("submit", "photometry", "lost.fits", *flags, "a.ecsv")[2]
    assert chopnod("submit", "photometry", "plain.fits", *flags, "plain.fits")[0] == 2


def test_each_worker_measures_the_standard_for_itself(client):
    options = {"radius": 4, "standard": "plain.fits", "standard_flux": 7}
    here = photometry(["plain.fits", "out/a_sky.fits"], **options)
    assert columns(photometry(["plain.fits", "out/a_sky.fits"], client=client, **options)) == columns(here)
