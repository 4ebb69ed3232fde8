"""What each value and unit of an error plane means, whichever the method."""

import numpy as np
import pytest
from astropy.io import fits
from scenes import chopped, noise, off, sky_of, sky_wcs, stars

from chopnod_dask.core.problems import warning_texts
from chopnod_dask.io.headers import Keywords
from chopnod_dask.io.images import Image, open_input

WHOLE = slice(None), slice(None)
VALUES = [4, 0, -1, np.inf, np.nan, -np.inf]


def saved(path, pixels, name, errors, unit=None, image_unit="Jy/pixel", **cards):
    header = fits.Header({"BUNIT": image_unit, **sky_wcs(np.shape(pixels), arcsec=2).to_header()})
    plane = fits.ImageHDU(np.array(errors, "f4"), fits.Header({"BUNIT": unit or "", **cards}), name=name)
    fits.HDUList([fits.PrimaryHDU(np.array(pixels, "f4"), header), plane]).writeto(path)
    return str(path)


@pytest.mark.parametrize(
    ("name", "cards", "variance", "kept"),
    [
        ("ERR", {}, 16, [1, 1, 0, 0, 1, 0]),
        ("VAR", {}, 4, [1, 1, 0, 0, 1, 0]),
        ("IVAR", {}, 0.25, [1, 0, 0, 1, 1, 0]),
        ("UNCERT", {"UTYPE": "InverseVariance"}, 0.25, [1, 0, 0, 1, 1, 0]),
    ],
)
def test_special_values(tmp_path, name, cards, variance, kept):
    image = open_input(saved(tmp_path / "a.fits", np.ones((2, 6)), name, [VALUES] * 2, **cards), None).image()
    np.testing.assert_array_equal(image.variance[WHOLE][0], [variance] + [np.nan] * 5)
    np.testing.assert_array_equal(np.isfinite(image.pixels[WHOLE][0]), kept)


def test_the_rules_hold_for_a_variance_that_an_instruments_reader_made():
    image = Image("a", np.ones((1, 6)), Keywords()).with_errors(np.array([VALUES]))
    np.testing.assert_array_equal(image.variance[WHOLE][0], [4] + [np.nan] * 5)
    np.testing.assert_array_equal(np.isfinite(image.pixels[WHOLE][0]), [1, 1, 0, 0, 1, 0])


@pytest.mark.parametrize("method", ["cg", "landweber"])
def test_pixels_without_weight_are_missing_data(tmp_path, method):
    frame = (chopped(stars((40, 40), [(20, 20, 30)]), (9, 4)) + noise((40, 40), 0.01)).astype("f4")
    weight = np.full(frame.shape, 1e4)
    weight[28:36, 5:13] = 0
    path, options = saved(tmp_path / "a.fits", np.where(weight, frame, 50), "IVAR", weight), {"iterations": 5}
    expected = sky_of(np.where(weight, frame, np.nan), (9, 4), method=method, **options)
    assert off(sky_of(path, (9, 4), halved=False, method=method, **options), expected) == 0


@pytest.mark.parametrize(
    ("name", "unit", "value", "image_unit"),
    [
        ("ERR", "mJy/pixel", 3000, "Jy/pixel"),
        ("ERR", "mJy", 3000, "JY/PIX"),
        ("ERR", "MJy/sr", 3 * 42545.17 / 4, "Jy/pixel"),
        ("ERR", "e-/s", 3e6, "Me/sec"),
        ("ERR", "Jy", 3, ""),
        ("VAR", "(mJy/pixel)**2", 9e6, "Jy/pixel"),
        ("VAR", "mJy2 / pix2", 9e6, "Jy/pixel"),
        ("VAR", "Jy/pixel", 9, "Jy/pixel"),
        ("VAR", "mJy/pixel", 9e6, "Jy/pixel"),
        ("VAR", "(Me/s)^2", 9, "Me/s"),
        ("VAR", "(net signal)^2", 9, "net signal"),
        ("STAT", "(10**(-20)*erg/s/cm**2/Angstrom)**2", 900, "10**(-19)*erg/s/cm**2/Angstrom"),
        ("IVAR", "1/mJy^2", 1 / 9e6, "Jy"),
    ],
)
def test_errors_have_their_own_unit(tmp_path, name, unit, value, image_unit):
    path = saved(tmp_path / "a.fits", np.ones((2, 2)), name, np.full((2, 2), value), unit, image_unit)
    image = open_input(path, None).image()
    np.testing.assert_allclose(image.variance[WHOLE], 9, rtol=1e-5)
    assert not warning_texts(image.problems)


@pytest.mark.parametrize("unit", ["%", "K", "arbitrary"])
def test_errors_that_cannot_be_converted_are_left_out_with_a_warning(tmp_path, unit):
    path = saved(tmp_path / "a.fits", np.ones((2, 2)), "ERR", [[1, 1], [1, np.inf]], unit)
    image = open_input(path, None).image()
    assert image.variance is None
    assert f"the unit of ERR ('{unit}') cannot be converted" in warning_texts(image.problems)[0]
    assert np.isnan(image.pixels[WHOLE]).sum() == 1
