"""The shared image tools, against SciPy, NumPy or a known answer."""

import numpy as np
import pytest
from scipy import ndimage, signal

from chopnod_dask.imaging.filters import gaussian_mean
from chopnod_dask.imaging.holes import zero_padding
from chopnod_dask.imaging.peaks import cross_correlation, local_maxima, subpixel_peak
from chopnod_dask.imaging.robust import median_of_rows

IMAGE = np.random.default_rng(0).standard_normal((40, 53))


def test_a_masked_mean_keeps_a_level_up_to_holes_and_edges():
    valid = IMAGE > -0.5
    np.testing.assert_allclose(gaussian_mean(np.where(valid, 7.0, np.nan), valid, 2), 7)


@pytest.mark.parametrize("side", [2, 7])
def test_padding_is_the_zeros_that_fill_a_square(side):
    image = np.where(ndimage.gaussian_filter(IMAGE, 2) > 0, IMAGE, 0)
    mirrored = np.pad(image == 0, side, mode="symmetric")
    expected = ndimage.binary_opening(mirrored, np.ones((side, side)))[side:-side, side:-side]
    assert 0 < expected.sum() < np.sum(image == 0)
    np.testing.assert_array_equal(zero_padding(image, side), expected)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_the_median_of_rows_leaves_out_what_is_missing(missing):
    rows = np.where(IMAGE > 1, missing, IMAGE)
    rows[0] = missing
    expected = np.nanmedian(np.where(IMAGE > 1, np.nan, IMAGE)[1:], axis=1)
    np.testing.assert_allclose(median_of_rows(rows), [np.nan, *expected])


def test_local_maxima_include_those_on_the_edge():
    np.testing.assert_array_equal(local_maxima(IMAGE), ndimage.maximum_filter(IMAGE, 3) == IMAGE)


def test_a_tilted_paraboloid_is_placed_exactly():
    y, x = np.indices((6, 7)) - np.array([2.3, 3.6])[:, None, None]
    image = -(x**2) - 2 * y**2 - x * y
    np.testing.assert_allclose(subpixel_peak(image, 4, 2), (3.6, 2.3))
    np.testing.assert_array_equal(subpixel_peak(image, 0, 2), (0, 2))


def test_the_cross_correlation_does_not_wrap_around():
    template = IMAGE[::-1] ** 2
    expected = signal.correlate(IMAGE, template)[39 - 9 : 39 + 10, 52 - 9 : 52 + 10]
    np.testing.assert_allclose(cross_correlation(IMAGE, template, 9)[0], expected, atol=1e-9)


def test_the_cross_correlations_rms_is_that_of_all_lags():
    template = IMAGE[::-1] ** 2
    # With this reach, no lag wraps around.
    squares = np.sum(signal.correlate(IMAGE, template) ** 2)
    assert cross_correlation(IMAGE, template, 53)[1] == pytest.approx(np.sqrt(squares / (93 * 106)))
