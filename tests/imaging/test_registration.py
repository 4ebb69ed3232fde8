"""Shifting and cross-correlation, against stars that are drawn where they should end up."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noise, stars

from chopnod_dask.imaging.registration import band_pass, best_match, nod_error
from chopnod_dask.imaging.scatter import RunningScatter
from chopnod_dask.imaging.translation import translated

SHAPE = (70, 81)
SHIFTS = st.tuples(st.floats(-9, 9), st.floats(-9, 9))


def star(dx=0, dy=0, flux=1e4):
    return stars(SHAPE, [(40 + dx, 33 + dy, flux)])


@given(SHIFTS)
def test_a_shifted_star_is_the_star_drawn_there(shift):
    moved = translated(star(), shift)
    assert np.nanmax(np.abs(moved - star(*shift))) < 1e-3 * star().max()
    assert np.nansum(moved) == pytest.approx(1e4, rel=1e-5)


def test_a_shift_of_half_a_pixel_leaves_noise_white():
    moved = translated(noise((300, 300), 1), (0.5, -0.5))
    assert moved.var() == pytest.approx(1, abs=0.015)
    assert abs(np.mean(moved[1:] * moved[:-1])) < 0.01


def test_holes_move_with_the_image_and_do_not_ring():
    image = np.full(SHAPE, 100.0)
    image[20:24, 30:33] = image[:5] = np.nan
    moved = translated(image, (2.4, -1.3))
    assert np.isnan(moved[19:23, 32:35]).all()
    assert np.count_nonzero(np.isfinite(moved)) == 65 * 79 - 12
    assert np.nanmax(np.abs(moved - 100)) < 1e-9


@given(SHIFTS, st.floats(0.3, 2))
def test_a_star_is_found_on_a_sloping_background(shift, gain):
    image = gain * star(*shift) + np.linspace(0, 30, SHAPE[1]) + noise(SHAPE, 1)
    found = best_match(band_pass(image), band_pass(star()))
    assert (found.dx, found.dy) == pytest.approx(shift, abs=0.06)
    assert found.amplitude == pytest.approx(gain, rel=0.03)


def test_the_error_of_a_nod_is_that_of_the_shared_beam():
    first = band_pass(star() - star(24, 0))
    assert nod_error(first, band_pass(star(1.5, -1) - star(-22.5, -1))) == pytest.approx((1.5, -1), abs=0.1)
    assert nod_error(first, band_pass(star(24, 20) - star(0, 20))) is None
    assert nod_error(band_pass(star() - star(6, 0)), band_pass(star() - star(-6, 0))) is None


@pytest.mark.parametrize("images", [[noise(SHAPE, 1)], [noise(SHAPE, 1)] * 3, [np.ones((2, 2)), np.eye(2)]])
def test_images_that_say_nothing_of_the_noise_give_no_variance(images):
    running = RunningScatter()
    for image in images:
        running.add(image)
    assert running.variance() is None
