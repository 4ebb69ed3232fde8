"""Tile compression and Zarr, coming in and going out."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from astropy.io import fits
from scenes import noise, write_frames

from chopnod_dask import InputError, reconstruct_files
from chopnod_dask.core.box import Box
from chopnod_dask.io.images import open_input
from chopnod_dask.io.output import Layer, Product, write_zarr
from chopnod_dask.io.scratch import Piece, TiledImage

WHOLE = slice(None), slice(None)


def pixels_of(path):
    return open_input(str(path), None).image().pixels[WHOLE]


def test_hcompress_is_read_rightly_from_many_threads(tmp_path):
    paths = [tmp_path / f"{k}.fits" for k in range(4)]
    for k, path in enumerate(paths):
        counts = noise((400, 400), 1000, k).astype("i4")
        fits.CompImageHDU(counts, compression_type="HCOMPRESS_1", tile_shape=(200, 400)).writeto(path)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(pixels_of, paths * 4)), list(map(fits.getdata, paths)) * 4
        )


@pytest.mark.parametrize(
    ("dtype", "attributes", "expected"),
    [
        ("i2", {"BSCALE": 0.5, "BZERO": 10, "BLANK": 3}, [10.5, 11, np.nan]),
        ("i2", {"header": {"BSCALE": 2}}, [2, 4, 6]),
        ("i2", {"scale_factor": 0.5, "add_offset": 10, "_FillValue": 3}, [10.5, 11, np.nan]),
        ("f4", {"BSCALE": 2, "BLANK": 3}, [2, 4, 6]),
        # As Astropy leaves the header of unsigned integers, which have had their offset added.
        ("u2", {"BSCALE": 1, "BZERO": 32768, "BLANK": -32765}, [1, 2, np.nan]),
    ],
)
def test_a_zarr_array_is_scaled(tmp_path, dtype, attributes, expected):
    zarr.create_array(tmp_path / "a.zarr", data=np.array([[1, 2, 3]] * 2, dtype), attributes=attributes)
    np.testing.assert_array_equal(pixels_of(tmp_path / "a.zarr")[0], expected)


@pytest.mark.parametrize("dtype", ["i1", "u2", "u4", "u8"])
def test_integers_that_fits_stores_with_an_offset(tmp_path, dtype):
    fits.writeto(tmp_path / "a.fits", counts := np.array([[0, 1], [100, 127]], dtype))
    np.testing.assert_array_equal(pixels_of(tmp_path / "a.fits"), counts)


def test_damaged_zarr_stores_are_refused(tmp_path):
    zarr.create_array(path := tmp_path / "a.zarr", data=np.eye(4))
    (path / "c" / "0" / "0").write_bytes(b"half a chunk")
    with pytest.raises(InputError, match=r"a\.zarr: cannot read the Zarr array"):
        pixels_of(path)
    (path / "zarr.json").write_text("{")
    with pytest.raises(InputError, match=r"a\.zarr: cannot open the Zarr store"):
        pixels_of(path)


@pytest.fixture
def written(tmp_path):
    """A sky, an image on its grid, and one of its size that lies elsewhere."""
    here, there = Box.of((3, 4)), Box.of((3, 4), (1, 1))
    places = {"SKY": here, "ERROR": here, "RESIDUAL": there}
    layers = [
        Layer(name, TiledImage(box, [Piece(box, np.eye(3, 4))], "f4"), fits.Header({"BUNIT": "Jy"}))
        for name, box in places.items()
    ]
    product = Product(layers, {"INPUTS": {"CHI2": [1.5, np.nan, np.inf]}})
    write_zarr(tmp_path / "sky.zarr", product, lambda function, chunks: list(map(function, chunks)))
    return tmp_path / "sky.zarr"


def test_a_zarr_output_is_strict_json_with_named_dimensions(written):
    for path in written.rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    group = zarr.open_group(written, mode="r")
    assert group.attrs["inputs"] == {"CHI2": [1.5, None, None]}
    names = {name: array.metadata.dimension_names for name, array in group.arrays()}
    assert names == {"sky": ("y", "x"), "error": ("y", "x"), "residual": ("y_residual", "x_residual")}


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_zarr_output(tmp_path):
    xarray = pytest.importorskip("xarray")
    for output in "sky.zarr", "sky.fits":
        with pytest.warns(match="fit is poor"):
            reconstruct_files(write_frames(tmp_path), tmp_path / output, method="cg", iterations=1)
    dataset = xarray.open_zarr(tmp_path / "sky.zarr")
    np.testing.assert_array_equal(dataset.sky, fits.getdata(tmp_path / "sky.fits"))
    assert dataset.residual_2.dims == ("y", "x")


@pytest.mark.filterwarnings("error")
def test_sloppy_cards_of_a_compressed_image_give_no_warnings(tmp_path):
    counts = np.arange(48, dtype="i4").reshape(6, 8)
    cards = fits.Header({"FILTER": "10 um", "OBSERVER": "me"})
    fits.HDUList([fits.PrimaryHDU(header=cards), fits.CompImageHDU(counts, cards)]).writeto(tmp_path / "a.fz")
    content = (
        (tmp_path / "a.fz").read_bytes().replace(b"10 um", b"10 \xb5m").replace(b"'me      '", b"me        ")
    )
    (tmp_path / "a.fz").write_bytes(content)
    np.testing.assert_array_equal(pixels_of(tmp_path / "a.fz"), counts)
    assert open_input(str(tmp_path / "a.fz"), None).keywords["FILTER"] == "10 um"
