"""Statistics of an image that its sources do not disturb. Pixels that are not finite are left out."""

from __future__ import annotations

import math

import numpy as np

from ..core.frame import Array

MEDIAN_TO_STD = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""
_SAMPLE = 10_000
"""The number of pixels that is enough for a median."""


def median(image: Array) -> float:
    """Return the median of a sample of the pixels, or 0 if there are none."""
    return quick_median(sampled(image[np.isfinite(image)]), empty=0.0)


def sampled(values: Array) -> Array:
    """Return enough of the values for a median. An odd stride is unlikely to keep to a few columns."""
    return values[:: values.size // _SAMPLE | 1]


def quick_median(values: Array, empty: float = math.nan) -> float:
    """Return the median of a row without NaN.

    Sorting is vectorised, and so several times faster than `numpy.median`.
    """
    count = len(values)
    if not count:
        return empty
    ordered = np.sort(values)
    return (float(ordered[(count - 1) // 2]) + float(ordered[count // 2])) / 2


def median_of_rows(values: Array) -> Array:
    """Return the median of the finite values along the last axis, or NaN where there are none.

    The others must be NaN or +inf. This is much faster than `numpy.nanmedian`, which loops over the rows.
    """
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)
    counts = np.isfinite(values).sum(axis=-1, keepdims=True)
    ordered = np.sort(values, axis=-1)
    lower, upper = (np.take_along_axis(ordered, index, -1) for index in ((counts - 1) // 2, counts // 2))
    return np.where(counts, (lower + upper) / 2, np.nan)[..., 0]


def std_about_zero(image: Array) -> float:
    """Return the standard deviation of values that scatter about 0, from the median of their sizes."""
    return MEDIAN_TO_STD * median(np.abs(image))


def robust_std(image: Array) -> float:
    """Return the standard deviation, from the median absolute deviation."""
    return std_about_zero(image - median(image))


def fine_detail(image: Array, lag: int = 1) -> Array:
    """Return second differences along both axes, scaled so that white noise keeps its variance.

    The result lacks `lag` pixels on each side.
    """
    for _ in range(2):
        image = (image[: -2 * lag] - 2 * image[lag:-lag] + image[2 * lag :]).T
    return image / 6
