"""Filters that run across missing pixels."""

from __future__ import annotations

import numpy as np
import scipy

from ..core.frame import Array


def nearest_valid(missing: Array) -> tuple[Array, ...]:
    """Return, as an index into the image, the nearest pixel to each that is not missing."""
    return tuple(scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))


def filled_from_nearest(image: Array) -> Array:
    """Return the image with the nearest finite value in place of each that is not finite."""
    missing = ~np.isfinite(image)
    return image[nearest_valid(missing)] if missing.any() else image
