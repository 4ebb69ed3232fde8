import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noise
from scipy import ndimage, stats

from chopnod_dask.kernels.median import MISSING, combine, median_filter


@given(st.tuples(st.integers(1, 30), st.integers(1, 70)), st.integers(1, 3), st.integers(0, 9))
def test_filter_is_scipys(shape, half_width, seed):
    image = noise(shape, 1, seed).round(1).astype("f4")
    expected = ndimage.median_filter(image, 2 * half_width + 1, mode="nearest")
    np.testing.assert_array_equal(median_filter(image, half_width), expected)


@given(st.integers(1, 14), st.sampled_from(["median", "mean", "clipped-mean"]), st.sampled_from([0, 0.4]))
def test_stack_is_numpys_with_gaps_left_out(count, rule, missing):
    stack = noise((count, 5, 37), 1) ** 3
    stack[np.random.default_rng(count).random(stack.shape) < missing] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        middle = np.nanmedian(stack, axis=0)
        spread = stats.median_abs_deviation(stack, nan_policy="omit") * 1.4826
        kept = stack if rule == "mean" else np.where(np.abs(stack - middle) <= 3 * spread, stack, np.nan)
        expected = np.nan_to_num(middle if rule == "median" else np.nanmean(kept, axis=0))
    np.testing.assert_allclose(combine(list(np.where(np.isnan(stack), MISSING, stack)), rule), expected)


def test_clipped_mean_rejects_one_outlier_among_five():
    images = [np.full((2, 2), value) for value in (1.0, 1.1, 0.9, 1.0, 50.0)]
    assert combine(images, "clipped-mean") == pytest.approx(1.0)
