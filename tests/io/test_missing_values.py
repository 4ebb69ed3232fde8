"""The marks by which other programs say that a pixel is missing."""

import base64
import struct

import numpy as np
import pytest
import zarr
from astropy.io import fits

from chopnod_dask.io.images import open_input


def missing(path):
    return np.isnan(open_input(str(path), None).image().pixels[:, :])[0].tolist()


@pytest.mark.parametrize(("telescope", "bad"), [("JWST", [0, 1, 0, 1, 1]), ("other", [0, 1, 1, 1, 1])])
def test_only_two_of_jwsts_quality_bits_make_holes(tmp_path, telescope, bad):
    bits = np.array([[0, 1, 2**31 + 4, 512, 2**31 + 1]] * 2, np.uint32)
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": telescope}))
    images = fits.ImageHDU(np.ones((2, 5)), name="SCI"), fits.ImageHDU(bits, name="DQ")
    fits.HDUList([primary, *images]).writeto(tmp_path / "a.fits")
    assert missing(tmp_path / "a.fits") == bad


@pytest.mark.parametrize(
    ("version", "dtype", "fill", "attributes", "is_missing"),
    [
        (2, "i2", -999, {"_ARRAY_DIMENSIONS": ["y", "x"], "scale_factor": 0.1}, True),
        (2, "f4", -999.9, {"_ARRAY_DIMENSIONS": ["y", "x"]}, True),
        (2, "i2", 0, {}, False),
        (3, "i2", -999, {"_FillValue": -999}, True),
        (3, "f4", -999.9, {"_FillValue": base64.b64encode(struct.pack("<d", -999.9)).decode()}, True),
        (3, "f4", -999.9, {"missing_value": -999.9, "add_offset": 5}, True),
        (3, "f4", 0, {}, False),
    ],
)
def test_xarrays_fill_value_is_missing_and_zarrs_own_is_not(
    tmp_path, version, dtype, fill, attributes, is_missing
):
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=(2, 2), dtype=dtype, fill_value=fill, zarr_format=version
    )
    array[:] = np.array([[7, fill]] * 2, dtype)
    array.attrs.update(attributes)
    assert missing(tmp_path / "a.zarr") == [False, is_missing]
