"""A grid that is smaller than the frames, and so cuts off the negative beams of its sources."""

import numpy as np
import pytest
from astropy.io import fits
from scenes import chopped, noise, off, sky_wcs, stars, write_frame
from scipy import ndimage

from chopnod_dask import ChopNodWarning, photometry, reconstruct, reconstruct_files

SHAPE, THROW = (64, 96), (27, 0)
WCS = sky_wcs(SHAPE)
PART = np.s_[:, 32:64]
"""The grid. Both negative beams of the star at its middle lie outside it."""
SKY = stars(SHAPE, [(48, 30, 40)])
FRAME = chopped(SKY, THROW) + noise(SHAPE, 0.05)


def files(folder, zoom=1):
    wcs = sky_wcs((SHAPE[0] * zoom, SHAPE[1] * zoom), arcsec=1 / zoom)
    pixels = ndimage.zoom(FRAME, zoom, grid_mode=True, mode="nearest") / zoom**2
    frame = write_frame(folder / "frame.fits", pixels, (THROW[0] * zoom, 0), **wcs.to_header())
    part = np.s_[:, 32 * zoom : 64 * zoom]
    return frame, write_frame(folder / "grid.fits", pixels[part], **wcs[part].to_header())


def test_the_sky_and_its_fluxes_are_those_of_the_whole_frame(tmp_path, fitsverify):
    frame, grid = files(tmp_path)
    whole, output = reconstruct(frame), tmp_path / "sky.fits"
    assert not reconstruct_files(frame, output, grid=grid, tile=32).warnings
    fitsverify(output)
    assert off(fits.getdata(output), whole.sky[PART]) < 1e-4
    assert off(fits.getdata(output, "NOISE"), whole.noise[PART]) < 1e-4
    place = WCS.pixel_to_world(48, 30)
    (expected,), (row,) = (photometry(each, place, radius=5) for each in (whole, output))
    assert row["flux"] == pytest.approx(expected["flux"], abs=expected["flux_error"] / 2)
    assert row["flux_error"] == pytest.approx(expected["flux_error"], rel=0.1)
    assert row["flag"] == 0


def test_a_resampled_frame_keeps_its_beams_too(tmp_path):
    frame, grid = files(tmp_path, zoom=2)
    result = reconstruct(frame, grid=grid, errors=2)
    assert result.choices["binning"] == 2
    assert result.sky.shape == result.error.shape == (128, 64)
    assert result.residuals[0].shape == (128, 192)
    assert off(result.sky, reconstruct(frame).sky[:, 64:128]) < 0.02


def test_the_papers_methods_warn_and_flag_the_fluxes(tmp_path):
    frame, grid = files(tmp_path)
    with pytest.warns(ChopNodWarning, match="outside the grid"):
        result = reconstruct(frame, grid=grid, method="cg", iterations=3)
    assert result.sky.shape == result.residuals[0].shape == (64, 32)
    with pytest.warns(ChopNodWarning, match="outside the grid"):
        assert "beams-cut-off" in photometry(result, [(16, 30)], radius=5)["doubts"][0]


def test_a_map_is_fitted_beyond_the_grid_and_changes_the_note_on_the_background(tmp_path):
    _, grid = files(tmp_path)
    cards = WCS.to_header()
    uneven = FRAME + ndimage.gaussian_filter(noise(SHAPE, 10, 2), 8)
    frame = write_frame(tmp_path / "uneven.fits", uneven, THROW, **cards)
    blurred = ndimage.gaussian_filter(SKY, 2) + noise(SHAPE, 0.01, 3)
    unchopped = write_frame(tmp_path / "map.fits", blurred, BMAJ=4.71 / 3600, **cards)
    result = reconstruct(frame, grid=grid, unchopped=unchopped, unchopped_scale=1)
    assert off(result.sky, SKY[PART]) < 0.1
    (note,) = (each for each in result.problems if each.code == "uneven-background")
    assert "left out" not in str(note) and "unchopped map" in str(note)
