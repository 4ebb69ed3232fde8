"""Sums and means over the neighbours of each pixel, which run across missing pixels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..core.box import Box
from ..core.frame import Array

_LEAST_COVER = 1e-12
"""The floor under a mean's weight, which makes the mean 0 where no pixel counts."""


def gaussian_blur(image: Array, width: float, truncate: float = 3.0) -> Array:
    """Return the image under a Gaussian, with 0 beyond its edges.

    `width` is the Gaussian's σ in pixels, and `truncate` is how many σ it reaches.
    """
    return scipy.ndimage.gaussian_filter(np.asarray(image, float), width, mode="constant", truncate=truncate)


def gaussian_mean(image: Array, weight: Array, width: float, truncate: float = 3.0) -> Array:
    """Return the weighted mean of the pixels under a Gaussian, which is 0 far from any that has weight.

    `weight` may be a mask. Pixels without weight may hold NaN.
    """
    return gaussian_mean_and_cover(image, weight, width, truncate)[0]


def gaussian_mean_and_cover(
    image: Array, weight: Array, width: float, truncate: float = 3.0
) -> tuple[Array, Array]:
    """Return `gaussian_mean`, and the mean weight on which it rests at each pixel."""
    total = gaussian_blur(np.where(weight, image, 0) * weight, width, truncate)
    cover = gaussian_blur(weight, width, truncate)
    return total / np.maximum(cover, _LEAST_COVER), cover


def nearest_valid(missing: Array) -> tuple[Array, ...]:
    """Return, as an index into the image, the nearest pixel to each that is not missing."""
    return tuple(scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))


def filled_from_nearest(image: Array) -> Array:
    """Return the image with the nearest finite value in place of each that is not finite."""
    missing = ~np.isfinite(image)
    return image[nearest_valid(missing)] if missing.any() else image


def square_sums(planes: Array, side: int, taps: Sequence[float] | None = None) -> Array:
    """Return the sum over the square of this odd side around each pixel, with 0 beyond the edges.

    The last two axes are the rows and the columns. The sums of a mask are its dilation. `taps` weigh the
    pixels by their distance from the middle, from 1 up, along each axis; the middle has the weight 1.

    It uses NumPy alone, because SciPy is slow to import. Unlike a running sum, it leaves no rounding error of
    a bright star along its row.
    """
    if side == 1:
        return planes
    *leading, rows, columns = planes.shape
    half = side // 2
    padded = np.zeros((*leading, rows + side + 1, columns + half), planes.dtype)
    padded[..., half : half + rows, half:] = planes
    # Long runs of memory add up fastest. The zeros that start each row also end the one before.
    values = padded.reshape(*leading, -1)
    for step in columns + half, 1:
        length = values.shape[-1] - 2 * half * step
        shifted = [values[..., k * step : k * step + length] for k in range(side)]
        values = shifted[half].copy()
        pair = np.empty_like(values)
        for distance in range(1, half + 1):
            np.add(shifted[half - distance], shifted[half + distance], out=pair)
            if taps is not None:
                pair *= taps[distance - 1]
            values += pair
    return values[..., : rows * (columns + half)].reshape(*leading, rows, -1)[..., :columns]


def mirrored_square_sums(image: Array, side: int) -> Array:
    """Return the `square_sums` of an image that is mirrored at its edges."""
    half = side // 2
    padded = np.pad(image, half, mode="symmetric")
    return square_sums(padded, side)[Box.of(image.shape, (half, half)).slices]
