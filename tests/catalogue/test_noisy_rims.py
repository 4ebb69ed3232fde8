"""The noise of a plain image whose rim is abruptly noisier than its middle."""

import numpy as np
import pytest
from scenes import stars
from scipy import ndimage

from chopnod_dask import photometry
from chopnod_dask.catalogue.images.noise_map import NoiseMap

SHAPE = 128, 128
Y, X = np.indices(SHAPE) - 63.5
INSIDE = {
    "array": np.ones(SHAPE, bool),
    "slanted": np.maximum(abs(0.8 * X + 0.6 * Y), abs(0.8 * Y - 0.6 * X)) < 45,
    "ragged": np.hypot(X, Y) < 57 + 2 * np.sin(23 * np.arctan2(Y, X)),
}


def white(seed=0):
    return np.random.default_rng(seed).normal(size=SHAPE)


def rimmed(edge, width, seed=0):
    """Return an image with NaN outside and a rim that is 8 times noisier, and each pixel's depth inside."""
    depth = ndimage.distance_transform_edt(np.pad(INSIDE[edge], 1))[1:-1, 1:-1]
    return np.where(depth > 0, np.where(depth <= width, 8, 1) * white(seed), np.nan), depth


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize("edge", INSIDE)
def test_the_noise_holds_up_to_the_jump(edge, width):
    pixels, depth = rimmed(edge, width)
    pixels[5::17, 3::13] = np.nan  # Dead pixels must not count as edges.
    noise = NoiseMap(pixels, None)[:, :]
    # Distances are rounded, so the last half pixel of the rim is averaged with quiet ones.
    assert np.quantile(noise[(depth > width - 1.5) & (depth < width - 0.5)], 0.1) > 6.5
    assert np.median(noise[(depth > 0) & (depth <= width)]) == pytest.approx(8, rel=0.3)
    assert np.median(noise[depth > width + 12]) < 1.1


@pytest.mark.parametrize("outside", [0, np.nan])
@pytest.mark.parametrize("edge", ["slanted", "ragged"])
def test_a_thin_rim_shows_its_bright_star_and_no_other(edge, outside):
    for seed in range(4):
        pixels, depth = rimmed(edge, 3, seed)
        y, x = np.argwhere((depth > 2) & (depth <= 3))[100]
        pixels += stars(SHAPE, [(x, y, 2000), (64, 64, 100)])
        found = photometry(np.where(depth > 0, pixels, outside), radius=2.5)
        assert len(found) == 2
        assert np.hypot(found["x"] - x, found["y"] - y).min() < 1.5


def test_a_cold_pixel_does_not_raise_the_noise_along_the_edge():
    pixels = white()
    pixels[10, 40] = -1000
    assert NoiseMap(pixels, None)[10:11, 60:96].max() < 1.3


def test_the_noise_does_not_depend_on_the_section_that_is_read():
    pixels, _ = rimmed("ragged", 3)
    section = np.s_[3:45, 37:101]
    np.testing.assert_allclose(NoiseMap(pixels, None)[section], NoiseMap(pixels, None)[:, :][section])


def test_an_error_planes_values_near_zero_do_not_raise_the_noise_around_them():
    variance = np.ones(SHAPE)
    variance[30:34, 30:34] = 1e-14
    variance[80:100:3, 80:100:3] = 1e-4
    assert np.max(NoiseMap(white(), variance)[:, :] / NoiseMap(white(), np.ones(SHAPE))[:, :]) < 1.2
