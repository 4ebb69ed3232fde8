"""The kernels for stacks of patches, against the same sums on whole images."""

import numpy as np
import pytest
from scipy import signal

from chopnod_dask.kernels.patches import cell_sums, convolved, level_products, overlaps, paste, weighted_sums
from chopnod_dask.kernels.pyramid import analyse

ORIGIN = 96


def stack(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def placed(patch, corner):
    """Return a large image that holds the patch, in which the grid's corner is at ORIGIN."""
    image = np.zeros((2 * ORIGIN, 2 * ORIGIN))
    top, left = np.add(corner, ORIGIN)
    image[top : top + patch.shape[0], left : left + patch.shape[1]] = patch
    return image


@pytest.mark.parametrize("size", [1, 8])
def test_a_convolution_is_scipys(size):
    patches, taps = stack(0, 2, 5, 11), stack(1, 2, size)
    expected = [signal.convolve2d(patch, np.outer(*taps)) for patch in patches]
    np.testing.assert_allclose(convolved(patches, taps), expected, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 5, 8])
@pytest.mark.parametrize("corner", [(0, 0), (-5, 3), (7, -2)])
def test_cells_lie_on_the_grid_wherever_the_patch_does(corner, size):
    patches, taps, corners = stack(0, 4, 9, 14), stack(1, 2, size), np.array([[(1, 2), corner]] * 2)
    cells = cell_sums([patches] * 2, [stack(2, 2, 6), taps], corners)[1, 2]
    filtered, (top, left) = signal.convolve2d(patches[2], np.outer(*taps)), np.floor_divide(corner, 4)
    whole = placed(filtered, corner).reshape(ORIGIN // 2, 4, -1, 4).sum(axis=(1, 3))
    part = whole[ORIGIN // 4 + top :, ORIGIN // 4 + left :][: cells.shape[0], : cells.shape[1]]
    np.testing.assert_allclose(cells, part, atol=1e-4)
    assert part.sum() == pytest.approx(whole.sum())


@pytest.mark.parametrize("move", [(0, 0), (-2, 4), (3, -5), (0, 40)])
def test_overlaps_and_sums_are_inner_products(move):
    first, second = stack(0, 2, 9, 14), stack(1, 2, 6, 7)
    expected = [np.vdot(placed(a, (0, 0)), placed(b, move)) for a, b in zip(first, second, strict=True)]
    assert overlaps(first, second, *move) == pytest.approx(expected, abs=1e-5)
    images = stack(2, 3, 2, 9, 14)
    np.testing.assert_allclose(weighted_sums(first, images), (first * images).sum(axis=(2, 3)), atol=1e-4)


def test_each_window_gets_its_part_of_a_tile():
    tile, corners = stack(0, 2, 6, 7), np.array([(0, 0), (5, -4), (-3, 3), (2, 40)])
    windows = np.zeros((2, 4, 5, 9), np.float32)
    paste(tile, 1, -2, corners, windows)
    for window, (top, left) in zip(windows[1], corners + ORIGIN, strict=True):
        np.testing.assert_array_equal(window, placed(tile[1], (1, -2))[top : top + 5, left : left + 9])


def test_the_products_on_each_level_are_those_of_the_fits_pyramid():
    stacks, corners = stack(0, 4, 2, 9, 14), [(0, 1), (-3, 4), (2, 2), (21, -18)]
    stacks[2] = 0
    factors = np.array([2.0, 0.0, 0.5, 1.0, 3.0])
    pyramids = [analyse(placed(each[1], corner), 5) for each, corner in zip(stacks, corners, strict=True)]
    expected = [[factors @ list(map(np.vdot, a, b)) for b in pyramids] for a in pyramids]
    found = level_products(stacks, np.array([[(1, 0), corner] for corner in corners]), factors)
    np.testing.assert_allclose(found[1], expected, rtol=1e-4, atol=1e-4)
