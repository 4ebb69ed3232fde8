"""Every way of saving a frame gives one sky and a valid output; a bad file gives its true cause."""

import gzip
import warnings

import numpy as np
import pytest
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from scenes import clouds, frames_of, noise, off, sky_of, sky_wcs, write_frame

from chopnod_dask import InputError, inspect, reconstruct, reconstruct_files

FRAME = frames_of(clouds((40, 50)), [(9, 4)])[0].astype("f4")
CARDS = {"CHOPDX": 9.0, "CHOPDY": 4.0}
OPTIONS = {"method": "lavrentiev", "iterations": 4}
AXES = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 40.0, "CRPIX1": 9, "CRPIX2": 7}
STEPS = {"CDELT1": -2e-4, "CDELT2": 2e-4}


def primary(pixels=FRAME, **cards):
    return fits.PrimaryHDU(pixels, fits.Header(CARDS | cards))


def scaled(kind):
    hdu = primary(FRAME.astype("f8"))
    hdu.scale(kind, "minmax")
    return [hdu]


def packed(kind, **details):
    return [fits.PrimaryHDU(), fits.CompImageHDU(FRAME, fits.Header(CARDS), compression_type=kind, **details)]


SAVED = {
    "a.fits.gz": lambda: [primary()],
    "a.fits.bz2": lambda: [primary()],
    "Größe [1].FIT": lambda: [primary(FRAME.astype("f8"))],
    "axes.fits": lambda: [primary(FRAME[None, :, None, :])],
    "text.fits": lambda: [primary(CHOPDX=" 9.", CHOPDY="4", EQUINOX="J2000", **AXES, **STEPS)],
    "short.fits": lambda: scaled("int16"),
    "long.fits": lambda: scaled("int32"),
    "gzip.fz": lambda: packed("GZIP_2", quantize_level=0, tile_shape=(16, 16)),
    "rice.fz": lambda: packed("RICE_1", quantize_level=-1e-4),
    "second.fits": lambda: [
        primary(None),
        fits.BinTableHDU(np.zeros(2, [("t", "f4")])),
        fits.ImageHDU(FRAME),
    ],
    "sci.fits": lambda: [
        primary(None),
        fits.ImageHDU(FRAME * 0, name="WHT"),
        fits.ImageHDU(FRAME, name="SCI"),
    ],
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_of_saving(tmp_path, fitsverify, name):
    fits.HDUList(SAVED[name]()).writeto(tmp_path / name)
    reconstruct_files(tmp_path / name, tmp_path / "sky.fits", tile=24, **OPTIONS)
    assert off(fits.getdata(tmp_path / "sky.fits"), sky_of(FRAME, (9, 4), **OPTIONS)) < 1e-3
    fitsverify(tmp_path / "sky.fits")


def test_zarr_input(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=FRAME, chunks=(16, 16), attributes=CARDS)
    assert off(sky_of(tmp_path / "a.zarr", **OPTIONS), sky_of(FRAME, (9, 4), **OPTIONS)) == 0


def test_blank_is_missing_data(tmp_path):
    counts = (1000 * FRAME).astype("i2")
    counts[:9, :9] = -32768
    primary(counts, BLANK=-32768).writeto(tmp_path / "a.fits")
    expected = sky_of(np.where(counts == -32768, np.nan, counts), (9, 4), **OPTIONS)
    assert off(sky_of(tmp_path / "a.fits", **OPTIONS), expected) == 0


def test_choosing_among_extensions(tmp_path):
    images = [fits.ImageHDU(FRAME * k, name="SCI", ver=k) for k in (1, 2)]
    fits.HDUList([primary(None), *images]).writeto(path := tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"several images.*1 SCI,1 \(50 × 40\); 2 SCI,2"):
        inspect(path)
    expected = sky_of(2 * FRAME, (9, 4), **OPTIONS)
    assert off(sky_of(f"{path}[SCI,2]", **OPTIONS), expected) == 0
    assert off(sky_of(path, hdu=2, **OPTIONS), expected) == 0


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": -1e-4, "CD1_2": 1e-4, "CD2_1": 1e-4, "CD2_2": 1e-4},
        {**STEPS, "PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8},
        {**STEPS, "CROTA2": 33.0},
        {**STEPS, "CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        {
            **STEPS,
            "CTYPE1": "RA---TAN-SIP",
            "CTYPE2": "DEC--TAN-SIP",
            "A_ORDER": 2,
            "B_ORDER": 2,
            "A_2_0": 1e-4,
        },
    ],
)
def test_wcs_reaches_the_output_and_turns_a_throw_on_the_sky(tmp_path, fitsverify, cards):
    path = write_frame(tmp_path / "a.fits", FRAME, BUNIT="Jy/pixel", **AXES | cards)
    reconstruct_files(path, tmp_path / "sky.fits", throw_arcsec=(6, 50), halved=False, iterations=5)
    before, after = (WCS(fits.getheader(file)) for file in (path, tmp_path / "sky.fits"))
    assert before.pixel_to_world(45, 30).separation(after.pixel_to_world(45, 30)).arcsec < 1e-6
    assert fits.getval(tmp_path / "sky.fits", "BUNIT") == "Jy/pixel"
    margin, header = fits.getdata(tmp_path / "sky.fits", "MARGIN", header=True)
    left, top = np.rint(WCS(header).world_to_pixel(after.pixel_to_world(0, 0))).astype(int)
    np.testing.assert_array_equal(
        margin[top : top + 40, left : left + 50], fits.getdata(tmp_path / "sky.fits")
    )
    (row,) = fits.getdata(tmp_path / "sky.fits", "INPUTS")
    start, end = (before.pixel_to_world(8 + k * row["CHOPDX"], 6 + k * row["CHOPDY"]).icrs for k in (0, 1))
    assert (start.separation(end).arcsec, start.position_angle(end).deg) == pytest.approx((6, 50), rel=2e-3)
    fitsverify(tmp_path / "sky.fits")


KEYS = ["OBJECT", "DATE-OBS", "EQUINOX", "BUNIT", "CRPIX1", "CD1_1", "RADESYS", "mixed", "MJD-OBS", "TFORM1"]
VALUES = [
    b"'Orion \xb5m'",
    b"'open",
    b"bare words",
    b"1.0D3",
    b"NaN",
    b"T",
    b"(1, 2)",
    b"",
    b"'it''s'",
    b"1e999",
]


@given(
    st.lists(st.tuples(st.sampled_from(KEYS), st.sampled_from(VALUES) | st.binary(max_size=70)), max_size=8)
)
def test_no_input_header_makes_the_output_invalid(tmp_path_factory, fitsverify, cards):
    folder, header = tmp_path_factory.mktemp("cards"), primary(**AXES, **STEPS).header
    lines = [(f"{key:8}= ".encode() + value).ljust(80) for key, value in cards]
    text = header.tostring(endcard=False, padding=False).encode()
    start = (text[:480] + b"".join(lines) + text[480:] + b"END").ljust(2880)
    (folder / "a.fits").write_bytes(start + FRAME.astype(">f4").tobytes())
    reconstruct_files(folder / "a.fits", folder / "sky.fits", **OPTIONS)
    fitsverify(folder / "sky.fits")


def claiming(side):
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side, **CARDS}
    return fits.Header(cards).tostring().encode() + bytes(2880)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"<html>", "web page"),
        (claiming(40)[:1000], "truncated"),
        (claiming(300_000), "claims 720,000,000,000 bytes"),
        (gzip.compress(claiming(400_000)), "claims 1,280,000,000,000 bytes"),
        (gzip.compress(claiming(10))[:-30], "truncated"),
        (claiming(10**9), "past the limit"),
    ],
    ids=range(7),
)
def test_bad_files(tmp_path, content, cause):
    (tmp_path / "bad.fits").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.fits: .*{cause}"):
        reconstruct_files(tmp_path / "bad.fits", tmp_path / "sky.fits")
    assert [path.name for path in tmp_path.iterdir()] == ["bad.fits"]


@pytest.mark.parametrize(
    ("pixels", "throw", "cause"),
    [
        (FRAME * np.nan, (9, 4), "no data"),
        (FRAME[0], (9, 4), "not a two-dimensional"),
        (np.stack([FRAME] * 3), (9, 4), "cube"),
        (FRAME, (0, 0), "throw is zero"),
        (FRAME, (1e5, 0), "past the limit"),
    ],
)
def test_unusable_frames(tmp_path, pixels, throw, cause):
    with pytest.raises(InputError, match=rf"a\.fits: .*{cause}"):
        inspect(write_frame(tmp_path / "a.fits", pixels, throw))


def test_units_are_converted_or_refused(tmp_path):
    header = sky_wcs(FRAME.shape).to_header()
    first = write_frame(tmp_path / "a.fits", FRAME, (9, 4), BUNIT="Jy/pixel", **header)
    other = FRAME + noise(FRAME.shape, 0.01, 3)
    same = write_frame(tmp_path / "c.fits", other, (9, 4), BUNIT="Jy/pixel", **header)
    for unit, factor in ("mJy/pix", 1e3), ("MJy/sr", 42545.17):
        second = write_frame(tmp_path / "b.fits", other * factor, (9, 4), BUNIT=unit, **header)
        assert off(sky_of([first, second], **OPTIONS), sky_of([first, same], **OPTIONS)) < 1e-5
    with pytest.raises(InputError, match=r"b\.fits: its unit \('K'\) differs .*'Jy/pixel'"):
        reconstruct([first, write_frame(second, other, (9, 4), BUNIT="K", **header)])


def test_public_awkward_files(shared_data, tmp_path, fitsverify):
    refusals = {"blank": "not a two-dimensional", "test0": "several images"}
    for number, path in enumerate([*(shared_data / "awkward").iterdir(), *(shared_data / "other").iterdir()]):
        output = tmp_path / f"{number}.fits"
        if cause := refusals.get(path.name[:5]):
            with pytest.raises(InputError, match=cause):
                reconstruct_files(path, output, throw=(5, 3))
            continue
        with warnings.catch_warnings():
            reconstruct_files(path, output, throw=(5, 3), iterations=10, smoothing=1)
        fitsverify(output)
