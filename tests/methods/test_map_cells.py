"""The filters on an unchopped map's cells, against SciPy's."""

import numpy as np
from scenes import noise
from scipy import ndimage

from chopnod_dask.core.box import Box
from chopnod_dask.imaging.filters import gaussian_mean
from chopnod_dask.methods.joint.unchopped.comparison import LocalMean, shifted_by_spline, shifted_linearly

OFFSETS = [(0, 0), (3.25, -1.5), (-7.9, 4), (60, 0.3)]


def holed():
    cells = noise((30, 41), 1)
    cells[10:13, 20:22] = np.nan
    return cells


def test_a_local_mean_leaves_out_holes_even_if_it_is_wider_than_the_image():
    cells = holed()
    valid = np.isfinite(cells)
    for width in 0.8, 20:
        np.testing.assert_allclose(LocalMean(valid, width)(cells), gaussian_mean(cells, valid, width))


def test_a_linear_shift_lacks_what_needs_a_hole_or_lies_outside():
    cells, box = holed(), Box(-3, 35, 5, 50)
    for (dx, dy), found in zip(OFFSETS, shifted_linearly(cells, OFFSETS, box), strict=True):
        places = np.mgrid[box.top : box.bottom, box.left : box.right] - np.reshape([dy, dx], (2, 1, 1))
        expected, cover = (
            ndimage.map_coordinates(each, places, order=1, mode="grid-constant")
            for each in (np.nan_to_num(cells), np.isfinite(cells).astype(float))
        )
        np.testing.assert_allclose(found, np.where(cover > 0.999, expected, np.nan), atol=1e-12)


def test_a_spline_shift_is_scipys():
    cells, box = noise((30, 41), 1), Box(5, 27, 4, 32)
    for (dx, dy), found in zip(OFFSETS[:3], shifted_by_spline(cells, OFFSETS[:3], box), strict=True):
        np.testing.assert_allclose(
            found, ndimage.shift(cells, (dy, dx), mode="nearest")[box.slices], atol=1e-3
        )
