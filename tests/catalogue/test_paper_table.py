"""Chosen apertures, stated calibration errors, and bands side by side."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from scenes import noise, sky_wcs, stars

from chopnod_dask import InputError, photometry
from chopnod_dask.cli.main import main

SHAPE = 120, 200
PLACES = {"α Boo_#1": (50, 60), "[A&B] 2": (150, 60), "empty": (100, 20)}


def band(name, wavelength, fluxes, width=2.0, columns=SHAPE[1]):
    sources = [(*place, flux) for place, flux in zip(PLACES.values(), fluxes, strict=False)]
    image = (stars(SHAPE, sources, width) + noise(SHAPE, 0.001, round(wavelength)))[:, :columns]
    header = sky_wcs(SHAPE).to_header()
    header.update(BUNIT="Jy/pixel", WAVELNTH=wavelength)
    fits.writeto(name, image.astype("f4"), header)
    return name


def positions(names=tuple(PLACES)):
    ra, dec = sky_wcs(SHAPE).pixel_to_world_values(*np.transpose(list(PLACES.values())))
    return Table({"name": names, "ra": ra, "dec": dec})


@pytest.fixture
def bands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [band("long.fits", 37.1, [900, 300], 3.0, columns=125), band("short.fits", 7.7, [100, 40])]


def first_level_radius(radii, width):
    """For a Gaussian, whose curve of growth is known."""
    enclosed = 1 - np.exp(-((radii / width) ** 2) / 2)
    return radii[np.argmax(enclosed[1:] < 1.1 * enclosed[:-1])]


def test_each_source_gets_the_radius_at_which_its_widest_band_levels_off(bands):
    radii = 14 / 1.3 ** np.arange(7)[::-1]
    table = photometry(bands, positions(), radius=14, choose_radius=True)
    wanted = [first_level_radius(radii, 3), first_level_radius(radii, 2), radii[3]]
    assert wanted[0] > wanted[1]
    np.testing.assert_allclose(table["radius"], 2 * wanted)
    assert list(table["flag"]) == [0, 4, 0, 0, 0, 0]


def test_the_plotted_spectrum_has_the_fluxes_at_the_chosen_radius(bands, monkeypatch):
    drawn = []
    monkeypatch.setattr(Axes, "errorbar", lambda axes, x, y, errors, **style: drawn.append(list(y)))
    monkeypatch.setattr(Axes, "legend", lambda axes, **style: Legend(axes, [], []))
    table = photometry(bands, positions()[:1], radius=14, choose_radius=True, plot="plot.png")
    *curves, spectrum = drawn
    assert [len(curve) for curve in curves] == [7, 7]
    assert spectrum == list(table["flux"][::-1])


def test_a_curve_that_never_levels_off_is_flagged(bands):
    table = photometry(bands[0], positions()[:1], radius=[2, 3, 4], annulus=(15, 20), choose_radius=True)
    assert list(table["radius", "flag"][0]) == [4, 256]


def test_a_stated_calibration_error_holds_for_all_images_or_for_one(bands):
    for given, shares in (0.1, [0.1, 0.1]), ({"short": 0.05}, [np.nan, 0.05]):
        table = photometry(bands, positions()[:1], radius=8, calibration_error=given)
        np.testing.assert_allclose((table["calibration_error"] / table["flux"]).filled(np.nan), shares)
    with pytest.raises(InputError, match="a share under 1"):
        photometry(bands, radius=8, calibration_error=10)


@pytest.mark.parametrize("ending", ["ecsv", "csv", "fits", "vot"])
def test_bands_stand_side_by_side_in_every_format(bands, ending):
    by_image = photometry(bands, positions(), radius=[6, 12])
    returned = photometry(bands, positions(), radius=[6, 12], side_by_side=True, output=f"wide.{ending}")
    read = Table.read(f"wide.{ending}", **({"use_names_over_ids": True} if ending == "vot" else {}))
    for table in returned, read:
        assert table.colnames.index("flux_7.7") < table.colnames.index("flux_37.1")
        for label, rows in ("37.1", by_image[:6]), ("7.7", by_image[6:]):
            np.testing.assert_array_equal(np.ma.filled(table[f"flux_{label}"], np.nan), rows["flux"])
            np.testing.assert_array_equal(table[f"flag_{label}"], rows["flag"])


def test_of_two_images_in_one_band_the_better_stands_for_a_source(bands):
    cut = band("cut.fits", 7.7, [100, 40], columns=152)
    table = photometry([cut, bands[1]], positions()[1:2], radius=8, side_by_side=True)
    assert list(table["field_7.7", "flag_7.7"][0]) == ["short", 0]


def test_two_places_of_one_name_are_not_joined(bands):
    with pytest.raises(InputError, match="'twin' stands for two places"):
        photometry(bands, positions(["twin", "twin", "other"]), radius=8, side_by_side=True)


def paper_table(bands):
    positions().write("places.ecsv")
    flags = "--positions", "places.ecsv", "--radius-arcsec", "12", "--calibration-error", "10%"
    assert main(["photometry", *bands, *flags, "-o", "table.tex"]) == 0
    return Path("table.tex").read_text()


def test_latex_has_rounded_fluxes_limits_and_escaped_names(bands):
    rows = [
        line.removesuffix(r" \\").split(" & ") for line in paper_table(bands).splitlines() if " & " in line
    ]
    assert rows[0][3:] == ["Radius", r"7.7\,$\mu$m", r"37.1\,$\mu$m"]
    assert rows[2][0] == r"$\alpha$ Boo\_\#1"
    assert rows[2][3:] == ["12", r"$100 \pm 10$", r"$900 \pm 90$"]
    assert rows[3][0] == r"{[}A\&B{]} 2"
    assert rows[3][5] == r"$\cdots$"
    assert rows[4][4].startswith("$<")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_typesets_without_a_package(bands):
    paper_table(bands)
    Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)
    assert Path("paper.pdf").stat().st_size
