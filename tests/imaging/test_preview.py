"""Small pictures of large images."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noise

from chopnod_dask.imaging import sample as module
from chopnod_dask.imaging.sample import preview


def plain_means(image, step, depth):
    masked = np.ma.masked_invalid(image)
    bins = [
        [masked[y : y + depth, x : x + step] for x in range(0, image.shape[1], step)]
        for y in range(0, len(image), step)
    ]
    return np.array([[each.mean() if each.count() else np.nan for each in row] for row in bins])


@given(st.integers(1, 40), st.integers(11, 40))
def test_a_bin_is_the_mean_of_its_finite_pixels(rows, columns):
    image = noise((rows, columns), 1)
    image[image > 0.5], image[image < -1.5] = np.nan, np.inf
    step = -(-max(rows, columns) // 10)
    assert preview(image, 10) == pytest.approx(plain_means(image, step, step), abs=1e-5, nan_ok=True)


def test_only_each_bins_first_rows_are_read_of_a_large_image(monkeypatch):
    image = noise((41, 50), 1)
    monkeypatch.setattr(module, "_SAMPLE", image.size // 2)
    assert preview(image, 10) == pytest.approx(plain_means(image, 5, 2), abs=1e-5)
