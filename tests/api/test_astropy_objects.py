import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask import InputError, photometry, reconstruct, reconstruct_files, simulate

SHAPE, THROW = (70, 80), (15, 4)
WCS = sky_wcs(SHAPE, arcsec=0.5)
SKY = stars(SHAPE, [(40, 35, 100)])
FRAME = chopped(SKY, THROW) + noise(SHAPE, 0.02)


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    path = tmp_path_factory.mktemp("objects") / "frame.fits"
    return write_frame(path, FRAME, THROW, BUNIT="Jy", WAVELNTH=19.7, **WCS.to_header())


@pytest.fixture(scope="module")
def result(frame):
    return reconstruct(frame)


def test_a_cutout_brings_its_wcs_and_unit():
    cutout = Cutout2D(FRAME * u.Jy, (42, 33), (50, 60), WCS)
    sky = reconstruct(cutout, THROW, method="cg", halved=False).to_ccddata()
    y, x = np.unravel_index(sky.data.argmax(), sky.shape)
    assert sky.unit == u.Jy
    assert WCS.world_to_pixel(sky.wcs.pixel_to_world(x, y)) == pytest.approx((40, 35), abs=1e-3)


def test_a_result_writes_what_the_command_writes(frame, result, tmp_path):
    result.write(tmp_path / "ours.fits")
    reconstruct_files(frame, tmp_path / "theirs.fits")
    difference = fits.FITSDiff(tmp_path / "ours.fits", tmp_path / "theirs.fits", ignore_keywords=["DATE"])
    assert difference.identical, difference.report()
    result.write(tmp_path / "ours.zarr")
    tables = (photometry(each, radius=5).as_array().tolist() for each in (result, tmp_path / "ours.zarr"))
    assert next(tables) == next(tables)


def test_a_result_replaces_no_input_and_no_output_unasked(frame, result, tmp_path):
    (old := tmp_path / "old.fits").write_text("old")
    with pytest.raises(InputError, match="`overwrite=True`"):
        result.write(old)
    with pytest.raises(InputError, match="would overwrite the input"):
        result.write(frame, overwrite=True)
    result.write(old, overwrite=True)
    assert fits.getval(old, "WAVELNTH") == 19.7


def test_the_restored_image_comes_with_its_noise_wcs_and_band(result):
    restored = result.to_ccddata("restored")
    assert np.array_equal(restored.data, result.restored)
    assert np.array_equal(restored.uncertainty.array, result.noise)
    assert restored.meta["WAVELNTH"] == 19.7
    assert result.wcs.world_to_pixel(WCS.pixel_to_world(3, 4)) == pytest.approx((3, 4))
    with pytest.raises(InputError, match="makes a restored image"):
        reconstruct(FRAME, THROW, method="cg").to_ccddata("restored")


def test_a_simulation_takes_its_throw_on_the_sky(chopnod, tmp_path):
    (wanted,) = simulate(SKY, (-12, 0)).frames
    (given,) = simulate(CCDData(SKY, wcs=WCS, unit="Jy"), throw_arcsec=(0.1 * u.arcmin, 90)).frames
    assert given == pytest.approx(wanted)
    sky = write_frame(tmp_path / "sky.fits", SKY, **WCS.to_header())
    assert "throw -12,0 px" in chopnod("simulate", sky, "--throw-arcsec", "6,90", "-o", tmp_path / "out")[1]
    with pytest.raises(InputError, match="no celestial WCS for `throw_arcsec`"):
        simulate(SKY, throw_arcsec=(6, 90))
