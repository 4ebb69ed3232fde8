"""The noise of an image as a smoothing kernel sees it, from the models of photometry's errors.

Pixels share their noise, and the error of a reconstruction grows wherever emission lies one throw from other
emission. A smoothed pixel is the flux in a small aperture, and those models give the error of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..catalogue.images.maps import Maps
from ..catalogue.uncertainty.blanks import BlankApertures
from ..core.box import Box
from ..core.frame import Array
from ..imaging.filters import filled_from_nearest
from ..imaging.peaks import SIGMA_TO_FWHM

_MOST_PLACES = 20_000
"""The most places of a reconstruction at which the error is solved for. Each takes under a millisecond."""
_LEAST_SPACING = 8
"""The least distance between those places, in pixels."""


def pixel_noise(maps: Maps, box: Box) -> Array:
    """Return each pixel's standard deviation, which may be known only up to a factor."""
    return np.ones(box.shape) if maps.noise is None else maps.read(maps.noise, box)


def equivalent_noise(maps: Maps, kernel: Array) -> Callable[[Box], Array]:
    """Return a function that gives, over a box, the white noise which `kernel` turns into the true error."""
    fitted, cell = maps.binned or maps, maps.binning
    # This Gaussian averages as many pixels as the kernel does.
    fwhm = max(SIGMA_TO_FWHM / math.sqrt(4 * math.pi * np.sum(kernel**2)) / cell, 2)
    half = math.ceil(1.2 * fwhm)
    weights = np.exp(
        -((np.indices((2 * half + 1,) * 2) - half) ** 2).sum(axis=0) * (SIGMA_TO_FWHM / fwhm) ** 2 / 2
    )
    if not fitted.residuals:
        excess = math.sqrt(BlankApertures(fitted).variance(weights) / np.sum(weights**2))
        return lambda box: cell * max(excess, 1 if maps.noise_from else 0) * pixel_noise(maps, box)
    spacing = math.ceil(max(1.5 * fwhm, _LEAST_SPACING, math.sqrt(fitted.box.area / _MOST_PLACES)))
    excesses = cell * _kriged_excess(fitted, weights, spacing)

    def noise(box: Box) -> Array:
        places = ((np.mgrid[box.slices] + 0.5) / cell - 0.5) / spacing
        excess = ndimage.map_coordinates(excesses, places, order=1, mode="nearest")
        return np.asarray(excess * pixel_noise(maps, box))

    return noise


def _kriged_excess(maps: Maps, weights: Array, spacing: int) -> Array:
    """Return the error of an aperture over that which white noise would give it, on a lattice of places."""
    from ..catalogue.uncertainty.kriging.estimator import Kriging  # Plain images need not wait for it.

    kriging = Kriging(maps)
    half = len(weights) // 2
    excesses = np.full([math.ceil(side / spacing) for side in maps.box.shape], np.nan)
    lefts = spacing * np.arange(excesses.shape[1]) - half
    for row, found in enumerate(excesses):
        corners = np.column_stack([np.full(len(lefts), row * spacing - half), lefts])
        windows = [Box.of(weights.shape, corner) for corner in corners.tolist()]
        image = np.array([maps.read(maps.measured, window) for window in windows])
        noise = np.array([pixel_noise(maps, window) for window in windows])
        own = weights * np.isfinite(image + noise)
        fluxes = np.where(own.max(axis=(1, 2)) > 0.5, np.nansum(own * image, axis=(1, 2)), np.nan)
        solved, errors = kriging.estimate_places(own[:, None], corners, fluxes[:, None])
        # The error is that of the solved flux, and the image is further off by what that has corrected.
        found[:] = np.hypot(errors[:, 0], solved[:, 0] - fluxes) / np.sqrt(
            np.nansum((own * noise) ** 2, axis=(1, 2))
        )
    return filled_from_nearest(excesses) if np.isfinite(excesses).any() else np.ones_like(excesses)
