"""A flux as a weighted sum of pixels, which is how both models of its error see it.

The aperture's weights are positive. The background's are negative and equal, and make the sum zero. They take
the mean of the ring where the flux takes its median, which is right only on a flat sky. The functions here
give the variance that the median adds where the sky in the ring is not flat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.box import Box
from ...core.frame import Array
from ...imaging.robust import quick_median

_REORDERING = 1.7
"""The factor c in a median's variance, c × noise × range / n. Independent pixels would give about 1.1.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit it.
"""
_NORMAL_RANGE = 1.349
"""The interquartile range of a standard normal distribution."""


class PixelSum(NamedTuple):
    """The sum Σ weights × image, over a box within the image. Pixels without data have no weight."""

    box: Box
    weights: Array


class PixelSums(NamedTuple):
    """The sums of all apertures at one place, which share their box and their background's pixels."""

    box: Box
    weights: Array
    """The weights of each aperture, with the shape (apertures, rows, columns)."""

    def each(self) -> list[PixelSum]:
        """Return the sum of each aperture on its own."""
        return [PixelSum(self.box, weights) for weights in self.weights]


class Estimates(NamedTuple):
    """The flux of each aperture at one place and its error, both in the image's unit times pixels."""

    fluxes: Array
    errors: Array
    """The standard errors, which are NaN where the data cannot tell them."""


class Estimate(NamedTuple):
    """A flux with its error, both in the image's unit times pixels."""

    flux: float
    error: float
    """The standard error, which is NaN if the data cannot tell it."""


def shifted(box: Box, by: tuple[int, int]) -> Box:
    """Return a box moved by a number of rows and of columns."""
    return Box(box.top + by[0], box.bottom + by[0], box.left + by[1], box.right + by[1])


def median_variance_on_fit(pixel_sum: PixelSum, sky: Array, noise: float) -> float:
    """Return what the median adds to a flux's variance on a fitted sky, whose pixels err by about `noise`."""
    ring, area = _ring(pixel_sum, sky)
    return area**2 * _reordering(ring, noise, 0) if ring.size else 0.0


def median_variance_on_image(pixel_sum: PixelSum, image: Array, noise: float) -> float:
    """Return what the median adds to a flux's variance on an image whose pixels have this `noise`.

    The noise also moves the median of a skewed ring towards its mean. That bias is taken to be the shift
    which the same noise would cause once more, by one of Newton's steps.
    """
    ring, area = _ring(pixel_sum, image)
    if not (ring.size and noise):
        return 0.0
    scaled = (ring - quick_median(ring)) / noise
    # A median that lies in a gap between the pixels has no density, and moves by less than the noise.
    density = max(float(np.exp(-(scaled**2) / 2).sum()), 1) / math.sqrt(2 * math.pi)
    bias = noise * float(np.sum(special.ndtr(scaled) - 0.5)) / density
    return area**2 * (_reordering(ring, noise, _NORMAL_RANGE * noise) + bias**2)


def _ring(pixel_sum: PixelSum, image: Array) -> tuple[Array, float]:
    """Return the background's pixels in order, and the area for which their median is taken off."""
    inside = pixel_sum.weights < 0
    return np.sort(image[inside]), -float(pixel_sum.weights[inside].sum())


def _reordering(ring: Array, noise: float, flat: float) -> float:
    """Return the variance of the median of a sorted ring, from the errors that reorder the pixels near it.

    Among n pixels, it goes as noise × interquartile range / n. The range `flat`, which a flat sky would
    have, is left out, since the models of the error have counted it.
    """
    spread = float(ring[3 * ring.size // 4] - ring[ring.size // 4])
    return _REORDERING * noise * max(spread - flat, 0) / ring.size
