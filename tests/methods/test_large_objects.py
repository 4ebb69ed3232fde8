"""Large, bright objects are sky, and backgrounds that are as strong are not."""

import os
import signal

import numpy as np
import pytest
from astropy.io import fits
from scenes import noise
from scipy import ndimage

from chopnod_dask import reconstruct, reconstruct_files
from chopnod_dask.core.signals import Terminated, signals_raised
from chopnod_dask.methods.joint.pilot import run

SHAPE, THROW = (160, 160), (30, 56)


def planet(x, y):
    return ndimage.gaussian_filter(400.0 * (np.hypot(x, y) < 54), 1.5, mode="nearest")


def nebula(x, y):
    return 400 * np.exp(-((x / 32) ** 2) - (y / 28) ** 2)


def star(x, y):
    return 1e5 * np.exp(-(x**2 + y**2) / 8)


def observed(source, throw=THROW, shape=SHAPE):
    """Return a frame with noise of 1, and its sky. Each beam is drawn where it falls."""
    y, x = np.indices(shape) - 80
    sky, plus, minus = (source(x - k * throw[0], y - k * throw[1]) for k in (0, 1, -1))
    return 2 * sky - plus - minus + noise(shape, 1), sky


def clouds(amplitude):
    field = ndimage.gaussian_filter(noise(SHAPE, 1, 5), 12)
    return amplitude * (field - field.mean()) / field.std()


def ignore_large_objects(monkeypatch):
    monkeypatch.setattr(run, "may_hold_large_object", lambda *_: False)
    monkeypatch.setattr(run, "may_have_missed_large_object", lambda *_: False)


@pytest.mark.parametrize("source", [planet, nebula])
def test_a_large_object_is_sky_over_a_background_like_real_ones(source):
    frame, sky = observed(source)
    result = reconstruct(frame + clouds(1), THROW)
    assert np.std(result.sky - sky) < 0.03 * sky.std()
    assert result.backgrounds[0].std() < 3
    assert not result.warnings


def test_a_nebula_that_overlaps_its_beams_feigns_no_shift_of_them():
    frame, sky = observed(lambda x, y: nebula(1.4 * x, 1.4 * y), (44, 7))
    assert np.std(reconstruct(frame, (44, 7)).sky - sky) < 0.03 * sky.std()


@pytest.mark.parametrize(
    ("width", "peak", "throw"), [(10, 80, (13, 0)), (7, 55, (20, 0)), (6.8, 2000, (8, 0))]
)
def test_a_wide_source_under_a_short_throw_is_sky_on_a_small_frame(width, peak, throw):
    def source(x, y):
        return peak * np.exp(-((x + 32) ** 2 + (y + 32) ** 2) / (2 * width**2))

    frame, sky = observed(source, throw, (96, 96))
    result = reconstruct(frame, throw)
    assert np.std(result.sky - sky) < 0.08 * sky.std()
    assert not {"large-object", "empty-sky"} & {problem.code for problem in result.problems}


def test_a_faint_planet_two_throws_wide_is_sky():
    y, x = np.indices((256, 256))
    discs = [np.sqrt(np.maximum(1 - (np.hypot(x - 128 - dx, y - 128) / 88) ** 2, 0)) for dx in (0, 85, -85)]
    result = reconstruct(40 * (2 * discs[0] - discs[1] - discs[2]) + noise(y.shape, 1), (85, 0))
    assert np.std(result.sky - 40 * discs[0]) < 0.05 * 40 * discs[0].std()


@pytest.mark.parametrize("throw", [THROW, (0, 170)], ids=["beams in view", "beams off the frame"])
def test_a_strong_background_stays_out_of_the_sky_even_beside_a_brilliant_star(throw, monkeypatch):
    y, x = np.indices(SHAPE)
    background = 60 * np.cos(np.hypot(x - 50, y - 100) / 35)
    frame, sky = observed(star, throw)
    frame += background
    result = reconstruct(frame, throw)
    assert np.std(result.sky[sky < 1]) < background.std() / 5
    assert "large-object" in [problem.code for problem in result.problems]
    ignore_large_objects(monkeypatch)
    np.testing.assert_array_equal(result.sky, reconstruct(frame, throw).sky)


def test_a_brilliant_star_on_a_real_background_costs_no_trial(monkeypatch):
    monkeypatch.delattr(run, "shares_in_view")
    frame, sky = observed(star)
    assert reconstruct(frame + clouds(2), THROW).sky.sum() == pytest.approx(sky.sum(), rel=0.02)


def test_tiles_change_no_bit_of_a_large_object():
    shape = (160, 900)
    frame = observed(planet, shape=shape)[0] + np.sin(np.arange(900) / 30)
    whole, tiled = (reconstruct(frame, THROW, tile=tile, iterations=36) for tile in (2000, 480))
    np.testing.assert_array_equal(tiled.sky, whole.sky)


def interrupt(path, output):
    def stop(progress):
        if progress.done:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(Terminated), signals_raised():
        reconstruct_files(path, output, throw=THROW, progress=stop)


@pytest.mark.parametrize("older", [False, True], ids=["own checkpoint", "checkpoint without the prior"])
def test_a_large_object_resumes(older, tmp_path, monkeypatch):
    frame, sky = observed(planet)
    path, output = tmp_path / "frame.fits", tmp_path / "sky.fits"
    fits.writeto(path, frame + clouds(1))
    with monkeypatch.context() as patched:
        if older:
            ignore_large_objects(patched)
            patched.setattr("chopnod_dask.methods.joint.method.STATE_VERSION", 4)
        interrupt(path, output)
    summary = reconstruct_files(path, output, throw=THROW)
    if older:
        assert "old-checkpoint" in [problem.code for problem in summary.problems]
        assert np.std(fits.getdata(output) - sky) < 0.03 * sky.std()
    else:
        assert summary.resumed_at
        np.testing.assert_array_equal(fits.getdata(output), reconstruct(path, THROW).sky)
