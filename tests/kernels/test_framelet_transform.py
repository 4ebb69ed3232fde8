"""The streamed framelet transform against its definition."""

import itertools

import numpy as np
import pytest
from scenes import noise
from scipy import ndimage

from chopnod_dask.core.beams import Beam
from chopnod_dask.kernels import forward, framelet
from chopnod_dask.kernels.framelet import Taps

FILTERS = np.array([[1, 2, 1], [np.sqrt(2), 0, -np.sqrt(2)], [-1, 2, -1]]) / 4


def removed(image, threshold, level=0):
    """Return Wᵀclip(Wv) from this level on, with one two-dimensional filter for each band."""
    total = np.zeros_like(image)
    for i, j in itertools.product(range(3), repeat=2):
        taps = np.zeros((2 * 2**level + 1,) * 2)
        taps[:: 2**level, :: 2**level] = np.outer(FILTERS[i], FILTERS[j])
        band = ndimage.correlate(image, taps)
        if i or j:
            total += ndimage.convolve(band.clip(-threshold, threshold), taps)
        elif level + 1 < framelet.LEVELS:
            total += ndimage.convolve(removed(band, threshold / 2, level + 1), taps)
    return total


@pytest.mark.parametrize("shape", [(40, 67), (33, 48), (5, 3), (1, 1)])
def test_noise_part_is_that_of_the_definition_in_any_bands_of_rows(shape):
    image, reach = noise(shape, 1).astype("f4"), framelet.REACH
    beams = Beam(0, 0, 0.5), Beam(18.5, -2, 0.25), Beam(-18.5, 2, 0.25)
    padded = np.pad(forward.chop(image, beams).astype(float), reach, "symmetric")
    taps = Taps.of([(1, beams)], "f4")
    whole, parts = np.empty((2, *shape), image.dtype)
    framelet.noise_part(0, len(image), image[None], taps, 0.1, whole)
    np.testing.assert_allclose(whole, removed(padded, 0.1)[reach:-reach, reach:-reach], atol=1e-6)
    for top, bottom in (0, len(image) // 3), (len(image) // 3, len(image)):
        framelet.noise_part(top, bottom, image[None], taps, 0.1, parts)
    np.testing.assert_array_equal(parts, whole)
