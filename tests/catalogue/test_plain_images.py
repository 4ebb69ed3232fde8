"""Apertures, errors and bands, on images that need no reconstruction."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import Table
from astropy.wcs import Sip
from matplotlib.axes import Axes
from photutils.aperture import CircularAnnulus, EllipticalAperture
from PIL import Image
from scenes import noise, sky_wcs, stars, write_frame
from scipy import ndimage, special

from chopnod_dask import ChopNodWarning, InputError, photometry
from chopnod_dask.io.bands import band_of, is_band
from chopnod_dask.io.headers import Keywords

SHAPE, MIDDLE = (121, 121), (60, 60)
WCS = sky_wcs(SHAPE, arcsec=0.5, angle=30)
STAR = stars(SHAPE, [(*MIDDLE, 1000)], 3) + 7 + noise(SHAPE, 0.01)


def image(pixels, wcs=WCS, unit="Jy/pix", **details):
    return CCDData(pixels, wcs=wcs, unit=unit, **details)


def enclosed(radius, width=3):
    """The share of a Gaussian that was sampled by pixels."""
    return 1 - np.exp(-np.square(radius) / (2 * (width**2 + 1 / 12)))


@pytest.mark.parametrize(
    "lengths",
    [
        {"radius": [8, 2, 4], "annulus": (14, 20)},
        {"radius_arcsec": (1, 2, 4), "annulus_arcsec": (7, 10)},
        {"radius": [1, 2, 4] * u.arcsec, "annulus": (14 * u.pix, 20)},
    ],
)
def test_several_radii_give_a_curve_of_growth_and_a_profile(lengths):
    table = photometry(image(STAR), [MIDDLE, (25, 25)], **lengths)
    radii = np.array([2, 4, 8])
    assert table["name"].tolist() == ["1"] * 3 + ["2"] * 3
    assert table["radius"].value == pytest.approx([*radii, *radii])
    assert table["flux"][:3].value == pytest.approx(1000 * enclosed(radii), rel=0.01)
    rings = np.diff([0, *1000 * enclosed(radii)]) / np.diff([0, *np.pi * radii**2])
    assert table["profile"][:3].value == pytest.approx(rings, rel=0.01)
    assert table["upper_limit"].mask.tolist() == [True] * 3 + [False] * 3
    empty = table[3:]
    assert empty["upper_limit"].tolist() == pytest.approx(
        np.maximum(empty["flux"], 0) + 3 * empty["flux_error"]
    )


def test_arcseconds_make_a_circle_on_the_sky_whatever_the_pixels():
    wcs = sky_wcs(SHAPE)
    wcs.wcs.pc = [[0.5, 0.3], [-0.1, 0.9]]
    distance = wcs.pixel_to_world(*np.indices(SHAPE)[::-1]).separation(wcs.pixel_to_world(*MIDDLE)).arcsec
    bell = np.exp(-(distance**2) / (2 * 4**2)) + noise(SHAPE, 1e-4)
    (row,) = photometry(image(bell, wcs, "Jy/arcsec2"), [MIDDLE], radius_arcsec=5, annulus="none")
    assert row["flux"] == pytest.approx(2 * np.pi * 4**2 * enclosed(5, 4), rel=0.01)


def test_a_pixels_area_is_taken_where_the_source_is():
    wcs, a = sky_wcs(SHAPE), np.zeros((3, 3))
    a[2, 0] = 1e-3
    wcs.wcs.ctype, wcs.sip = ["RA---TAN-SIP", "DEC--TAN-SIP"], Sip(a, 0 * a, None, None, wcs.wcs.crpix)
    pixels = stars(SHAPE, [(20, 60, 100), (100, 60, 100)]) + noise(SHAPE, 1e-3)
    table = photometry(image(pixels, wcs, "Jy/arcsec2"), [(20, 60), (100, 60)], radius=7)
    assert table["flux"].value == pytest.approx([92, 108], rel=0.002)


def test_errors_are_true_in_correlated_noise_among_stars():
    shape, pulls = (260, 260), []
    for seed in range(8):
        draws = np.random.default_rng(seed)
        rough = sum(
            strength * ndimage.gaussian_filter(draws.standard_normal(shape), width, mode="wrap")
            for width, strength in ((0, 1), (1.2, 4), (8, 12))
        )
        sources = stars(shape, np.column_stack([draws.uniform(0, 260, (6, 2)), [3000] * 6]))
        places = draws.uniform(40, 220, (25, 2))
        empty, filled = (photometry(each, places, radius=[2, 6, 15]) for each in (rough, rough + sources))
        pulls += list(np.reshape(empty["flux"] / filled["flux_error"], (-1, 3)))
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.2)


def test_errors_grow_with_the_aperture_beyond_any_that_fits():
    rough = noise(SHAPE, 1) + ndimage.gaussian_filter(noise(SHAPE, 20, 2), 6)
    errors = [photometry(rough, [MIDDLE], radius=r)["flux_error"][0] for r in (2, 5, 10, 20, 30, 40, 50)]
    assert np.all(np.diff(errors) > 0)


def test_an_error_plane_gives_the_sources_own_noise():
    light = stars(SHAPE, [(*MIDDLE, 1e5)]) + 4
    counts = np.random.default_rng(0).poisson(light)
    (row,) = photometry(image(counts, uncertainty=VarianceUncertainty(light)), [MIDDLE], radius=7)
    assert row["flux_error"] == pytest.approx(np.sqrt(1e5), rel=0.1)
    assert row["error_method"] == "the error plane and blank apertures"


def test_an_error_that_cannot_be_told_is_flagged():
    with pytest.warns(ChopNodWarning, match="cannot tell the error of 1 of 1"):
        (row,) = photometry(np.pad([[5.0]], 20), [(20, 20)], radius=3)
    assert (row["flux"], row["flag"], row["error_method"]) == (5, 8, "none")
    assert np.isnan(row["flux_error"])


def test_each_source_is_found_once_and_rings_and_bumps_are_not():
    shape = 160, 240
    y, x = np.indices(shape)
    r = 0.81 * np.hypot(x - 50, y - 60) + 1e-9
    pixels = 1e5 * (2 * special.j1(r) / r) ** 2 + 30 * np.exp(-((x - 170) ** 2 + (y - 80) ** 2) / 2 / 25**2)
    pixels += stars(shape, [(190, 90, 150), (110, 135, 200), (118, 136, 300)]) + noise(shape, 1)
    table = photometry(pixels, radius=4)
    wanted = [(50, 60), (190, 90), (110, 135), (118, 136)]
    assert np.column_stack([table["x"], table["y"]]) == pytest.approx(np.array(wanted), abs=0.7)


def test_a_patch_of_rough_background_lists_no_sources_but_a_star_on_it():
    shape, rows = (300, 300), 0
    y, x = np.indices(shape)
    patch = np.hypot(x - 80, y - 90) < 50
    for seed in range(4):
        ripples = 2.5 * ndimage.gaussian_filter(noise(shape, 1, [seed, 1]), 1.5) * patch
        pixels = stars(shape, [(80, 90, 600), (220, 200, 80)]) + ripples + noise(shape, 1, seed)
        table = photometry(pixels, radius=5)
        for place in (80, 90), (220, 200):
            assert np.hypot(table["x"] - place[0], table["y"] - place[1]).min() < 1.5
        rows += len(table)
    assert rows <= 2 * 4 + 2


def test_sources_on_the_border_of_two_tiles_are_found_once():
    shape, places = (40, 1100), [(1023.5, 10), (1024, 28)]
    table = photometry(stars(shape, [(*at, 500) for at in places]) + noise(shape, 1), radius=4)
    assert np.column_stack([table["x"], table["y"]]) == pytest.approx(np.array(places), abs=0.2)


@pytest.fixture
def regions(tmp_path):
    def measure(text, pixels=STAR, **options):
        (path := tmp_path / "a.reg").write_text(text)
        return photometry(image(pixels), regions=path, **options)

    return measure


def test_each_kind_of_region(regions):
    table = regions(
        "# Region file format: DS9 version 4.1\nglobal color=green include=1 source=1\nphysical\n"
        "circle(61,61,4) # text={a background star}\nbox(61,61,30,26,20)\nellipse(61,61,18,14,70)\n"
        "polygon(61.5,41,81,41,81,81,61.5,81)\n# text(9,9) text={a label}\ncircle(900,61,4)\n"
        'fk5\ncircle(83.8,-5.4,7")\ncircle(263.8,5.4,7")\n'
    )
    assert table["name"][:2].tolist() == ["a background star", "2"]
    half = 1000 * (1 - special.ndtr(0.5 / 3))
    assert table["flux"][1:].value == pytest.approx(
        [1000, 1000, half, np.nan, 1000, np.nan], rel=0.015, nan_ok=True
    )
    assert table["flag"].tolist() == [0, 0, 0, 0, 4, 0, 4]


def test_exclusions_and_backgrounds(regions):
    pixels = STAR + stars(SHAPE, [(76, 60, 500)]) + 2 * (np.indices(SHAPE)[0] < 15)
    source = "image\ncircle(61,61,22)\n-circle(77,61,6)\n"
    (row,) = regions(source, pixels)
    assert (row["flux"], row["background"], row["flag"]) == pytest.approx((1000, 7, 0), rel=0.01)
    (row,) = regions(source + "box(61,8,50,10,0) # color=red background\n", pixels)
    assert row["background"] == pytest.approx(9, abs=0.01)
    assert regions(source, pixels, annulus="none")["background"][0] == 0
    assert regions(source, pixels, annulus_arcsec=(15, 20))["flux"][0] == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no region"),
        ("circle(1,2,3)", "coordinate frame was not found"),
        ("image\ncircle(1,2,3)\npanda(1,2,0,360,4,1,2,1)", "panda"),
        ("image\ncircle(1,2)", "cannot be read"),
        ("image\ncircle(1,2,-3)", "cannot be read"),
        ("image\npoint(1,2)", "no area"),
        ("image\ncircle(1,2,1e6)", "spans over"),
    ],
)
def test_regions_that_cannot_be_measured_are_refused(regions, text, cause):
    with pytest.raises(InputError, match=f"a.reg.*{cause}"):
        regions(text)


def test_apertures_of_photutils_give_what_photutils_gives():
    places = [MIDDLE, (50.3, 66.1)]
    ellipses, rings = EllipticalAperture(places, 9, 4, theta=0.5), CircularAnnulus(places, 25, 30)
    table = photometry(STAR, regions=ellipses, background=rings)
    assert table["flux"].value == pytest.approx(ellipses.do_photometry(STAR - 7)[0], abs=0.2)


@pytest.fixture
def bands(tmp_path):
    """A star in both bands and another in the longer alone, on different grids and in different units."""
    places, paths = WCS.pixel_to_world([40, 80], [45, 70]), []
    for name, arcsec, fluxes, cards in (
        ("long", 1.0, (20, 5), {"WAVELNTH": 70.0, "BUNIT": "Jy/pixel"}),
        ("short", 0.6, (3, 0), {"FILTER": "7.7um", "BUNIT": "MJy/sr", "CALFCTR": 2.0, "ERRCALF": 0.1}),
    ):
        wcs = sky_wcs(SHAPE, arcsec=arcsec)
        pixels = stars(SHAPE, zip(*wcs.world_to_pixel(places), fluxes, strict=True), 1.2 / arcsec)
        factor = 1 if name == "long" else 1e-6 / np.radians(arcsec / 3600) ** 2
        pixels = factor * (pixels + noise(SHAPE, 1e-3))
        paths.append(write_frame(tmp_path / f"{name}.fits", pixels, **cards, **wcs.to_header()))
    return paths


def test_a_source_of_any_band_is_measured_in_all(chopnod, bands, tmp_path):
    output = tmp_path / "sed.ecsv"
    status, said, errors = chopnod("photometry", *bands, "--radius-arcsec", "3,5", "-o", output, "--plot")
    assert (status, errors) == (0, "")
    assert "2 sources in 8 rows" in said
    table = Table.read(output)[1::2]
    assert table["field"].tolist() == ["long", "long", "short", "short"]
    assert table["name"][:2].tolist() == table["name"][2:].tolist()
    assert table["wavelength"].tolist() == [70, 70, 7.7, 7.7]
    assert table["flux"].quantity.to_value(u.Jy) == pytest.approx([20, 5, 3, 0], abs=0.06)
    assert table["upper_limit"].mask.tolist() == [True, True, True, False]
    assert table["calibration_error"][2] == pytest.approx(0.15, rel=0.02)
    assert Image.open(tmp_path / "sed.png").size == pytest.approx((1000, 920), abs=1)


@pytest.mark.parametrize(("count", "note"), [(50, []), (60, ["50 of 60 sources outlined"])])
def test_the_picture_says_when_it_leaves_sources_out(chopnod, bands, tmp_path, monkeypatch, count, note):
    titles, set_title, positions = [], Axes.set_title, tmp_path / "many.csv"

    def noted(axes, title, **style):
        titles.append(title.splitlines())
        return set_title(axes, title, **style)

    monkeypatch.setattr(Axes, "set_title", noted)
    positions.write_text("x,y\n" + "".join(f"{15 + n % 10 * 10},{15 + n // 10 * 15}\n" for n in range(count)))
    flags = ["--positions", positions, "--radius", "2,3", "-o", tmp_path / "many.ecsv", "--plot"]
    assert chopnod("photometry", bands[0], *flags)[0] == 0
    assert titles[0] == ["long, 70 µm", *note]


def test_pixels_on_different_grids_give_a_warning(bands):
    with pytest.warns(ChopNodWarning, match="cover different sky"):
        photometry(bands, [MIDDLE], radius=5)


def test_a_standard_must_be_of_the_images_band(bands):
    with pytest.raises(InputError, match=r"long\.fits: none of the standards"):
        photometry(bands[0], radius_arcsec=3, standard=bands[1])


@pytest.mark.parametrize(
    ("cards", "wavelength"),
    [
        ({"WAVELNTH": 5.6, "FILTER": "5.6um"}, 5.6),
        ({"FILTER1": "Open", "FILTER2": "Si2-8.8um", "WAVELENG": 100000.0}, 8.8),
        ({"FILTER": "I112B21", "WAVELENG": 112000.0}, 11.2),
        ({"WAVELENG": 2.134e-5}, 21.34),
        ({"INSTRUME": "IRAC", "CHNLNUM": 2}, 4.5),
        ({"WVLNGTH": "250um   / Wavelength of observation"}, 250),
        ({"FILTER": "unknown", "WAVELNTH": -9999}, np.nan),
    ],
)
def test_wavelengths_as_observatories_write_them(cards, wavelength):
    assert band_of(Keywords.of(fits.Header(cards))).wavelength == pytest.approx(wavelength, nan_ok=True)
    assert all(map(is_band, cards))


@pytest.mark.parametrize("variance", [None, 1])
def test_errors_cover_the_median_of_a_ring_that_crosses_a_ridge(variance):
    shape, places = (400, 400), np.mgrid[40:400:80, 20:390:20].reshape(2, -1).T
    sky = 40 * np.exp(-(((np.arange(400) % 80 - 40.3) / 6) ** 2)) * np.linspace(0.3, 2, 400)[:, None]
    errors = variance and VarianceUncertainty(np.full(shape, variance))
    noisy = image(sky + noise(shape, 1), None, uncertainty=errors)
    found, true = (photometry(each, places, radius=5) for each in (noisy, image(sky, None)))
    assert 0.6 < np.sqrt(np.mean(((found["flux"] - true["flux"]) / found["flux_error"]).value ** 2)) < 1.6
