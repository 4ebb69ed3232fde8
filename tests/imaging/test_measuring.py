import numpy as np
import pytest
from astropy.nddata import block_reduce
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, clouds, noise, star_field
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Frame
from chopnod_dask.imaging.binning import binned
from chopnod_dask.imaging.noise import estimate_noise
from chopnod_dask.model.spikes import find_spikes

SHAPE = (200, 200)


def frame_of(pixels, throw=(13, 6)):
    return Frame("frame", pixels, BeamPattern.parallel(throw))


@pytest.mark.parametrize("sky", [np.zeros(SHAPE), star_field(SHAPE, 900), 5 * clouds(SHAPE)])
def test_crowding_does_not_inflate_the_noise(sky):
    assert estimate_noise(frame_of(chopped(sky, (13, 6)) + noise(SHAPE, 0.02))) == pytest.approx(
        0.02, rel=0.2
    )


@pytest.mark.parametrize("padding", [np.nan, 0])
def test_noise_is_found_in_a_frame_that_is_mostly_padding(padding):
    frame = np.pad(noise((60, 50), 0.3), ((430, 500), (940, 0)), constant_values=padding)
    assert estimate_noise(frame_of(frame)) == pytest.approx(0.3, rel=0.2)


def test_resampled_noise_counts_for_more_than_its_pixels_scatter():
    smoothed = ndimage.gaussian_filter(noise(SHAPE, 1), 0.7)
    assert 1.3 * smoothed.std() < estimate_noise(frame_of(smoothed)) < 1


@given(st.integers(-5, 40), st.integers(-5, 40), st.integers(1, 30))
def test_spikes_do_not_depend_on_the_box(top, left, side):
    pixels = noise((50, 50), 1) + 40 * (np.random.default_rng(3).random((50, 50)) < 0.01)
    pixels[20:30, :9] = np.nan
    whole, box = Box(-5, 70, -5, 70), Box.of((side, side), (top, left))
    spikes = find_spikes(frame_of(pixels), whole, 1.0, False)[0]
    assert spikes.sum() > 10
    np.testing.assert_array_equal(
        find_spikes(frame_of(pixels), box, 1.0, False)[0], spikes[box.within(whole).slices]
    )


def test_another_sources_beam_does_not_vouch_for_a_hot_pixel():
    sky = np.zeros((60, 60))
    sky[42, 46] = 800
    pixels = chopped(ndimage.gaussian_filter(sky, 2), (13, 6)) + noise(sky.shape, 1)
    pixels[30, 20] += 100
    assert find_spikes(frame_of(pixels), Box.of(sky.shape), 1.0, False)[0][30, 20]


@pytest.mark.parametrize("throw", [(13, 6), (12.5, 6.5)])
@pytest.mark.parametrize("height", [20, 1e4])
def test_a_star_of_one_pixel_is_kept_by_its_own_beams(throw, height):
    sky = np.zeros((60, 60))
    sky[30, 30] = height
    frame = frame_of(chopped(sky, throw) + noise(sky.shape, 1), throw)
    assert not find_spikes(frame, Box.of(sky.shape), 1.0, False)[0].any()


@pytest.mark.parametrize("side", [1, 2, 4, 5])
def test_bins_are_astropys_block_means(side):
    planes = np.random.default_rng(side).normal(size=(3, 23, 18))
    np.testing.assert_allclose(binned(planes, side), block_reduce(planes, (1, side, side), np.mean))
