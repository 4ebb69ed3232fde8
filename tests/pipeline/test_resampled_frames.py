"""A frame that was resampled to finer pixels gives what the detector's own frame gives."""

import json
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scenes import chopped, noise, sky_wcs, stars, write_frame
from scipy import ndimage

import chopnod_dask
from chopnod_dask.execution import binning, reconstruction

pytestmark = pytest.mark.filterwarnings("ignore::chopnod_dask.ChopNodWarning")

SHAPE, THROW, FACTOR = (72, 84), (23.0, 6.0), 4
FINE_THROW = FACTOR * THROW[0], FACTOR * THROW[1]
SOURCES = np.array([(40.3, 22.6, 4000), (44.0, 50.2, 500)])
SKY = stars(SHAPE, SOURCES, width=1.8)
FRAME = chopped(SKY, THROW) + noise(SHAPE, 1)


def zoomed(image):
    return ndimage.zoom(image, FACTOR, order=3, grid_mode=True, mode="nearest")


def in_fine_pixels(places):
    return (np.asarray(places) + 0.5) * FACTOR - 0.5


def fluxes(image, factor=FACTOR):
    x, y = (SOURCES[:, :2].T + 0.5) * factor - 0.5
    table = chopnod_dask.photometry(image, Table({"x": x, "y": y}), radius=4 * factor)
    return np.array([table["flux"], table["flux_error"]]) / factor**2


FINE = zoomed(FRAME)


@pytest.fixture(scope="module")
def usual():
    return chopnod_dask.reconstruct(FRAME, THROW)


@pytest.fixture(scope="module")
def result():
    return chopnod_dask.reconstruct(FINE, FINE_THROW)


def test_the_sky_is_as_good_as_on_the_detectors_pixels(usual, result):
    assert result.choices["binning"] == FACTOR and "binning" not in usual.choices
    assert result.sky.shape == result.restored.shape == result.residuals[0].shape == FINE.shape
    assert result.sky.min() >= 0
    assert np.std(result.sky - zoomed(SKY)) < 1.2 * np.std(usual.sky - SKY)
    assert 0.5 < result.chi2 < 1.5


def test_the_throw_is_found_and_reported_in_the_frames_pixels():
    (report,) = chopnod_dask.inspect(FINE)
    assert report["oversampling"] == FACTOR
    assert report["throw"] == pytest.approx(FINE_THROW, abs=0.3)


def test_a_frame_without_beams_keeps_its_own_detail_to_its_edges():
    frame = zoomed(SKY + noise(SHAPE, 1))[2:-1, 1:-2]
    frame[:30, :41] = 0
    result = chopnod_dask.reconstruct(frame, "none")
    assert result.choices["binning"] == FACTOR and not result.warnings
    assert np.array_equal(np.isnan(result.sky), frame == 0)
    assert np.nanmax(np.abs(result.restored + result.backgrounds[0] - frame)) < 0.05


def test_fluxes_errors_and_places_are_those_of_the_detectors_frame(usual, result):
    flux, error = fluxes(result)
    wanted, wanted_error = fluxes(usual, 1)
    assert np.all(np.abs(flux - wanted) < wanted_error + 0.02 * wanted)
    assert error == pytest.approx(wanted_error, rel=0.25)
    found = chopnod_dask.photometry(result, radius=4 * FACTOR)
    assert pytest.approx(in_fine_pixels(SOURCES[:, :2]), abs=0.5) == np.array([found["x"], found["y"]]).T


@pytest.mark.parametrize("name", ["sky.fits", "sky.zarr"])
def test_a_stored_output_gives_the_same_fluxes(result, tmp_path, name):
    result.write(tmp_path / name)
    assert fluxes(tmp_path / name) == pytest.approx(fluxes(result))


def test_the_output_is_described_in_the_frames_pixels(tmp_path):
    path = write_frame(tmp_path / "frame.fits", FINE, FINE_THROW)
    chopnod_dask.reconstruct_files(path, tmp_path / "sky.fits", noise=0.9, errors=2)
    with fits.open(tmp_path / "sky.fits") as hdus:
        (row,) = hdus["INPUTS"].data
        assert (row["CHOPDX"], row["CHOPDY"], row["NOISE"]) == pytest.approx((*FINE_THROW, 0.9))
        assert hdus[0].header["CNBIN"] == json.loads(row["BINMODEL"])["binning"] == FACTOR
        assert hdus["ERROR"].shape == FINE.shape and 0 < hdus["ERROR"].data.max() < 3


def test_tiles_are_given_and_planned_in_the_frames_pixels(chopnod, tmp_path):
    path = write_frame(tmp_path / "frame.fits", FINE, FINE_THROW)
    printed = chopnod("reconstruct", path, "-o", tmp_path / "sky.fits", "--tile", 200, "--dry-run")[1]
    width, height = map(int, re.search(r"tiles +4 \(2 × 2\) of (\d+) × (\d+) px", printed).groups())
    assert width >= 200 and height >= 200


def test_blocks_and_scratch_change_no_pixel(result, monkeypatch):
    monkeypatch.setattr(binning, "_BLOCK", 100)
    monkeypatch.setattr(reconstruction, "_HELD_BYTES", 0)
    again = chopnod_dask.reconstruct(FINE, FINE_THROW)
    for name in "sky", "restored", "noise", "coverage":
        assert np.allclose(getattr(again, name), getattr(result, name), rtol=0, atol=1e-5)


def test_a_saturated_core_is_placed_on_the_frames_pixels():
    frame = zoomed(chopped(stars(SHAPE, SOURCES * (1, 1, 3), width=3), THROW) + noise(SHAPE, 1))
    (report,) = chopnod_dask.inspect(np.minimum(frame, 220), throw=FINE_THROW)
    ((x, y, radius),) = report["saturated"]
    assert (x, y) == pytest.approx(in_fine_pixels(SOURCES[0, :2]), abs=FACTOR / 2)
    assert 2 * FACTOR < radius < 5 * FACTOR


def test_the_papers_methods_keep_the_given_pixels_and_are_measured_in_bins(result):
    paper = chopnod_dask.reconstruct(FINE, FINE_THROW, method="cg", iterations=3)
    assert "binning" not in paper.choices
    assert fluxes(paper) == pytest.approx(fluxes(result), rel=0.01)


def placed(pixels, arcsec, throw=None, **cards):
    header = sky_wcs(pixels.shape, arcsec=arcsec).to_header()
    header.update({"BUNIT": "MJy/sr", **cards})
    if throw:
        header.update(CHOPDX=throw[0], CHOPDY=throw[1])
    return fits.PrimaryHDU(pixels, header)


def test_a_mosaic_of_frames_with_different_pixels(usual):
    other = chopped(SKY, (-7, 19)) + noise(SHAPE, 1, 2)
    frames = [placed(FINE, 1 / FACTOR, FINE_THROW), placed(other, 1, (-7, 19))]
    mosaic = chopnod_dask.reconstruct(frames)
    assert mosaic.choices["binning"] == FACTOR and mosaic.coverage.max() == 2
    assert np.nanstd(mosaic.sky - zoomed(SKY)) < 1.2 * np.std(usual.sky - SKY)


def test_an_unchopped_map_is_placed_and_described_in_the_frames_pixels():
    blurred = ndimage.gaussian_filter(SKY, 6 / 2.355) + noise(SHAPE, 0.1, 3)
    unchopped = placed(blurred, 1, BMAJ=6 / 3600, BMIN=6 / 3600)
    result = chopnod_dask.reconstruct(placed(FINE, 1 / FACTOR, FINE_THROW), unchopped=unchopped)
    assert result.header["CNMSCALE"] == pytest.approx(1, abs=0.03)
    usual = chopnod_dask.reconstruct(placed(FRAME, 1, THROW), unchopped=unchopped)
    assert result.header["CNMFWHM"] == pytest.approx(FACTOR * usual.header["CNMFWHM"], rel=0.05)
    assert result.choices["unchopped_fit"]["shift"] == pytest.approx([0, 0], abs=0.5)


def test_a_checkpoint_on_the_frames_own_pixels_does_not_stand_in_the_way(result, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    path = write_frame(tmp_path / "frame.fits", FINE[:160, :200], FINE_THROW)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(reconstruction, "binning_for", lambda frames: 1)
        patch.setattr(reconstruction, "finish", stop)
        chopnod_dask.reconstruct_files(path, tmp_path / "sky.fits", checkpoint_every=0)
    assert (tmp_path / "sky.fits.checkpoint").exists()
    summary = chopnod_dask.reconstruct_files(path, tmp_path / "sky.fits")
    assert (summary.choices["binning"], summary.resumed_at) == (FACTOR, 0)
    assert "old-checkpoint" in [problem.code for problem in summary.problems]
    assert not (tmp_path / "sky.fits.checkpoint").exists()
