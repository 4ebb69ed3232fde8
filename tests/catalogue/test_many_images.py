"""What users can say about each image and each source, and what they are told."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from matplotlib.axes import Axes
from scenes import noise, sky_wcs, stars, write_frame

from chopnod_dask import ChopNodWarning, InputError, photometry
from chopnod_dask.catalogue.images.maps import open_maps
from chopnod_dask.catalogue.inputs import LazyImage
from chopnod_dask.catalogue.make_catalogue import make_catalogue
from chopnod_dask.catalogue.targets.positions import Positions
from chopnod_dask.core.problems import doubtful
from chopnod_dask.options.apertures import Apertures
from chopnod_dask.options.photometry import ImageOptions

SHAPE, PLACES = (64, 64), [(44, 40), (18, 20)]
WCS = sky_wcs(SHAPE, arcsec=0.5)
PIXELS = stars(SHAPE, [(*PLACES[0], 100), (*PLACES[1], 50)]) + noise(SHAPE, 0.003)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(name, pixels=PIXELS, **cards):
    return write_frame(Path(name), pixels, **cards, **WCS.to_header())


@pytest.mark.parametrize(("title", "radii"), [("radius", "7,2.2"), ("radius_arcsec", "3.5,1.1")])
def test_each_source_gets_what_its_radius_would_give_alone(chopnod, title, radii):
    rows = [f"{x},{y},{radius}" for (x, y), radius in zip(PLACES, radii.split(","), strict=True)]
    Path("stars.csv").write_text("\n".join([f"x,y,{title}", *rows]))
    assert (
        chopnod("photometry", image("a.fits"), "--positions", "stars.csv", "-o", "a.ecsv", "--plot")[0] == 0
    )
    alone = [photometry("a.fits", [place], radius=r)[0] for place, r in zip(PLACES, (7, 2.2), strict=True)]
    for table in Table.read("a.ecsv"), photometry("a.fits", "stars.csv"), photometry("a.fits", "a.ecsv"):
        for column in "flux", "flux_error", "radius":
            assert table[column].value == pytest.approx([row[column] for row in alone], rel=1e-3)
    flags = "--positions", "stars.csv", "--radius", 5, "-o", "b.ecsv"
    assert f"column {title} is not used" in chopnod("photometry", "a.fits", *flags)[2]


def test_each_radius_gets_its_own_aperture_correction():
    star = image("star.fits", stars(SHAPE, [(32, 32, 900)]) + noise(SHAPE, 0.003, 3))
    listed = Table(rows=[(*PLACES[0], 4), (*PLACES[1], 2.2), (-2000, 0, 3)], names=["x", "y", "radius"])
    table = photometry(image("a.fits"), listed, standard=star)
    assert table["flux"][:2].value == pytest.approx([100, 50], rel=0.01)


def test_the_error_covers_a_standard_that_an_edge_cuts_short():
    # The widest aperture that fits, of radius 6, holds 0.86 of this star.
    star = image("star.fits", stars(SHAPE, [(32, 7.5, 900)], 3) + noise(SHAPE, 0.003, 3))
    target = image("a.fits", stars(SHAPE, [(32, 32, 100)], 3) + noise(SHAPE, 0.003))
    (row,) = photometry(target, [(32, 32)], radius=4, standard=star)
    assert 5 < 100 - row["flux"] < row["calibration_error"]


def test_a_standard_in_counts_must_have_the_targets_exposure():
    options = {"radius": 6, "standard": image("star.fits", EXPTIME=2.0), "standard_flux": 10}
    with pytest.raises(InputError, match=r"star\.fits: its counts are of 2 s"):
        photometry(image("a.fits", EXPTIME=20.0), PLACES, **options)
    table = photometry("a.fits", PLACES, unit={"a": "adu/s", "star": "adu/s"}, **options)
    assert table["flux"].value == pytest.approx([10, 5], rel=0.01)


def test_magnitudes_are_not_added_up():
    with pytest.raises(InputError, match="logarithmic"):
        photometry(image("a.fits", BUNIT="mag/arcsec2"), PLACES, radius=6)


def test_one_image_among_many_takes_a_wavelength_a_unit_and_a_plane(chopnod):
    image("a.fits", BUNIT="Jy/pixel", WAVELNTH=7.7)
    fits.writeto("b.fits", np.array([0 * PIXELS, 1000 * PIXELS]), WCS.to_header())
    command = "photometry", "a.fits", "b.fits", "--radius", 7, "-o", "a.ecsv", "--overwrite"
    assert "--plane" in chopnod(*command)[2]
    assert chopnod(*command, "--plane", "b=2", "--wavelength", "auto,20", "--unit", "b.fits=mJy/pix")[0] == 0
    options = {"plane": [None, 2], "wavelength": {"b": 0.02 * u.mm}, "unit": [None, u.mJy / u.pix]}
    for table in Table.read("a.ecsv"), photometry(["a.fits", "b.fits"], radius=7, **options):
        assert table["wavelength"].tolist() == pytest.approx([7.7, 7.7, 20, 20])
        assert table["flux"].quantity.to_value(u.Jy) == pytest.approx([50, 100] * 2, rel=0.01)
    for flags, cause in [
        (("--unit", "c=Jy"), "names 'c', which is no image"),
        (("--unit", "Jy"), "one --unit for each image"),
        (("--unit", "a=widgets"), "must be a unit"),
        (("--plane", "0"), "whole number from 1"),
    ]:
        status, _, errors = chopnod(*command, *flags)
        assert (status, cause in errors) == (2, True)


def test_an_extension_and_a_plane_are_chosen_in_files_and_in_memory():
    hdus = fits.HDUList([fits.PrimaryHDU(PIXELS), fits.ImageHDU(np.array([PIXELS, 3 * PIXELS]), name="CUBE")])
    hdus.writeto("a.fits")
    for given in "a.fits", hdus:
        assert photometry(given, PLACES, radius=7, hdu="CUBE", plane=2)["flux"][0] == pytest.approx(
            300, abs=2
        )


def test_the_plot_names_an_image_that_has_no_wavelength(monkeypatch):
    titles = []
    monkeypatch.setattr(Axes, "set_title", lambda axes, title, **style: titles.append(title))
    with pytest.warns(ChopNodWarning, match=r"b\.fits: has no wavelength"):
        photometry([image("a.fits", WAVELNTH=7.7), image("b.fits")], PLACES, radius=6, plot="a.png")
    assert "without b," in titles[-1]


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".vot"])
def test_a_name_that_is_not_utf8_and_the_doubts_are_written(chopnod, monkeypatch, suffix):
    odd = image(os.fsdecode(b"M\xe4rz.fits"))
    warnings = {odd: [doubtful("odd", "is odd")]}

    def doubted(path, scratch, **choice):
        return replace(open_maps(path, scratch), problems=warnings.get(path, []))

    monkeypatch.setattr(import_module("chopnod_dask.catalogue.inputs"), "open_maps", doubted)
    Path("stars.csv").write_text("x,y\n44,40")
    flags = "--positions", "stars.csv", "--radius", 6, "-o", f"out{suffix}"
    flags += ("--plot",) if suffix == ".csv" else ()
    assert chopnod("photometry", odd, image("b.fits"), *flags)[0] == 0
    table = Table.read(f"out{suffix}")
    assert table["field"][0].replace("\\\\", "\\") == r"M\udce4rz"
    assert (table["doubts"][0], table["flag"].tolist()) == ("odd", [64, 0])


def test_many_images_with_one_warning_share_a_line(tmp_path):
    maps, said = open_maps(image("a.fits"), tmp_path), []

    def source(number):
        problems = [doubtful("common", "is odd", "look at it", file="frame.fits")]
        problems += [doubtful("rare", "is odder")] if number == 5 else []
        own = replace(maps, name=f"skies/{number}.fits", problems=problems)
        return LazyImage(str(number), lambda **choice: own)

    place = Positions(np.array([44.0]), np.array([40.0]), on_sky=False)
    table = make_catalogue(
        [*map(source, range(6))], Apertures(radius=6), place, said.append, ImageOptions(), None
    )
    assert table["doubts"].tolist() == ["common"] * 5 + ["common rare"]
    assert [str(problem) for problem in said] == [
        "skies/0.fits: frame.fits: is odd (5 more of the kind common, in 1.fits, 2.fits, 3.fits and 2 others)"
        "; look at it",
        "skies/5.fits: is odder",
    ]
