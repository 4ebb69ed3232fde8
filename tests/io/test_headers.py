"""The reader of FITS headers, against Astropy and against damage."""

import bz2
import gzip
from contextlib import suppress

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scenes import sky_wcs

from chopnod_dask import InputError
from chopnod_dask.io import headers
from chopnod_dask.io.headers import Keywords
from chopnod_dask.io.images import open_input
from chopnod_dask.io.output_header import descriptive_header
from chopnod_dask.io.wcs import build_wcs, sky_offset

PIXELS = np.arange(48, dtype="i2").reshape(6, 8)
TEXTS = st.text("ab '&/=", max_size=300).map(lambda text: f"x{text}x")


@example("x" * 66 + "'" + "x" * 9)
@example("'" * 99)
@example("Run: 007")
@given(TEXTS)
def test_long_strings_are_carried_whole(tmp_path_factory, fitsverify, text):
    header = descriptive_header([Keywords(OBJECT=text)], Keywords(), "")
    assert Keywords.of(header)["OBJECT"] == text
    fits.writeto(path := tmp_path_factory.mktemp("long") / "a.fits", PIXELS, header)
    fitsverify(path)


def test_numbers_keep_all_their_digits():
    cards = Keywords({"STEP": -1.2345678901234567e-05, "ESO TEL STEP": -1.2345678901234567e-05})
    assert dict(descriptive_header([cards], Keywords(), "")) == cards


def test_long_strings_agree_with_astropy():
    text = "the Becklin-Neugebauer object & Orion's other infrared sources, " * 3 + "again"
    assert Keywords.of(fits.Header({"OBJECT": text}))["OBJECT"] == text
    written = descriptive_header([Keywords({"OBJECT": text, "ESO OBS NAME": text})], Keywords(), "")
    assert dict(written) == {"LONGSTRN": "OGIP 1.0", "OBJECT": text}


@pytest.mark.parametrize(
    ("inherit", "primary", "expected"),
    [
        ({}, None, {"INSTRUME", "BUNIT", "CHOPDX", "CTYPE1"}),
        ({}, PIXELS, {"INSTRUME", "BUNIT", "CHOPDX"}),
        ({"INHERIT": True}, PIXELS, {"INSTRUME", "BUNIT", "CHOPDX", "CTYPE1"}),
        ({"INHERIT": False}, None, {"INSTRUME"}),
    ],
)
def test_what_an_extension_inherits(tmp_path, inherit, primary, expected):
    cards = {"INSTRUME": "a camera", "BUNIT": "Jy", "CHOPDX": 3, "CTYPE1": "RA---TAN"}
    parts = [fits.PrimaryHDU(primary, fits.Header(cards)), fits.ImageHDU(PIXELS, fits.Header(inherit))]
    fits.HDUList(parts).writeto(tmp_path / "a.fits")
    assert open_input(f"{tmp_path}/a.fits[1]", None).image().keywords.keys() & cards == expected


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
@pytest.mark.parametrize("unpacking", [True, False])
def test_endless_headers_are_refused(tmp_path, monkeypatch, pack, unpacking):
    monkeypatch.setattr(headers, "MAX_FILE_CARDS", 2000)
    extension = fits.ImageHDU(header=fits.Header({f"K{k}": k for k in range(100)})).header.tostring()
    (tmp_path / "a.fits").write_bytes(pack((fits.PrimaryHDU().header.tostring() + 40 * extension).encode()))
    with pytest.raises(InputError, match=r"a\.fits: its headers have more cards than the limit of 2000"):
        open_input(str(tmp_path / "a.fits"), tmp_path if unpacking else None)


def sound_files(folder):
    header = fits.Header({"BUNIT": "Jy", "OBJECT": "M17", "BLANK": 3, **sky_wcs((6, 8)).to_header()})
    errors = fits.ImageHDU(PIXELS, fits.Header({"BUNIT": "mJy"}), name="ERR")
    for k, image in enumerate([fits.ImageHDU(PIXELS, header), fits.CompImageHDU(PIXELS, header)]):
        fits.HDUList([fits.PrimaryHDU(), image, errors]).writeto(folder / f"{k}.fits")
    return [(folder / f"{k}.fits").read_bytes() for k in (0, 1)]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    return folder / "damaged.fits", sound_files(folder)


KEYS = (
    "BITPIX NAXIS NAXIS1 NAXIS3 PCOUNT GCOUNT XTENSION EXTNAME EXTVER BSCALE BZERO BLANK BUNIT ZIMAGE ZNAXIS "
    "ZNAXIS1 ZTILE1 CONTINUE END INHERIT UTYPE CTYPE1 CUNIT1 CRVAL2 CDELT1 PC1_1 CD1_1 PV2_1 A_ORDER AMDX1 "
    "LONPOLE EQUINOX RADESYS DATE-OBS"
)
VALUES = (
    "0 1 -1 2 3 0.5 90 1e308 1e999 1e-320 T F '' '&' 'ELON-TAN' 'RA---CAR' 'IMAGE' 'Jy**99999' 'FK4' "
    + "9" * 60
)
DAMAGE = st.tuples(
    st.integers(0, 200),
    st.none() | st.sampled_from(KEYS.split()),
    st.sampled_from(VALUES.split()).map(str.encode) | st.binary(max_size=70),
)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@settings(max_examples=300)
@example(0, [(123, "END", b"0"), (3, "AMDX1", b"2"), (92, None, b"'&'")], None)
@example(1, [(11, "TFIELDS", b"9" * 60)], None)
@example(1, [(34, None, b"1e308")], None)
@example(0, [(132, None, b"1e-320")], None)
@example(0, [(94, None, b"1e-320")], None)
@given(st.integers(0, 1), st.lists(DAMAGE, min_size=1, max_size=4), st.none() | st.integers(0, 15000))
def test_a_damaged_file_gives_an_image_or_an_input_error(sound, which, damage, length):
    path, content = sound[0], bytearray(sound[1][which])
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    for number, key, value in damage:
        at = cards[number % len(cards)]
        content[at : at + 80] = (
            (f"{key:8}".encode() if key else content[at : at + 8]) + b"= " + value
        ).ljust(80)
    path.write_bytes(content[:length])
    with suppress(InputError):
        image = open_input(str(path), None).image()
        assert image.pixels[:2, :2].shape == (2, 2)
        assert descriptive_header([image.keywords], image.keywords, image.unit).tostring().isascii()
        assert np.isfinite(sky_offset(image.keywords, 5, 30) or 0).all()
        assert build_wcs(image.keywords, image.name).has_celestial
