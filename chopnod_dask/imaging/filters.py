"""Filters that run across missing pixels."""

from __future__ import annotations

import numpy as np
import scipy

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
