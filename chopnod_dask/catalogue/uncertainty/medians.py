"""The error that a background's median has where the sky in its ring is not flat.

Both error models take that median for a mean, which is right only on a flat sky.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ...core.frame import Array
from ...imaging.robust import quick_median
from .weighted_sum import WeightedSum

_REORDERING = 1.7
"""The factor in a median's variance. It would be about 1.1 if the pixels' errors were independent.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit it.
"""
_NORMAL_RANGE = 1.349
"""The interquartile range of a standard normal distribution."""


def variance_on_fit(weighted_sum: WeightedSum, sky: Array, noise: float) -> float:
    """What it adds to a flux's variance on a fitted sky, whose pixels have errors of about `noise`."""
    ring, area = _ring(weighted_sum, sky)
    return area**2 * _reordering(ring, noise, 0) if ring.size else 0.0


def variance_on_image(weighted_sum: WeightedSum, image: Array, noise: float) -> float:
    """The same on a noisy image, where the noise also moves the median of a skewed ring towards its mean.

    That bias is taken to be the shift which the same noise would cause once more, by one of Newton's steps.
    """
    ring, area = _ring(weighted_sum, image)
    if not (ring.size and noise):
        return 0.0
    scaled = (ring - quick_median(ring)) / noise
    # A median that lies in a gap between the pixels has no density, and moves by less than the noise.
    density = max(float(np.exp(-(scaled**2) / 2).sum()), 1) / math.sqrt(2 * math.pi)
    bias = noise * float(np.sum(special.ndtr(scaled) - 0.5)) / density
    return area**2 * (_reordering(ring, noise, _NORMAL_RANGE * noise) + bias**2)


def _ring(weighted_sum: WeightedSum, image: Array) -> tuple[Array, float]:
    """The background's pixels in order, and the area for which their median is taken off."""
    inside = weighted_sum.weights < 0
    return np.sort(image[inside]), -float(weighted_sum.weights[inside].sum())


def _reordering(ring: Array, noise: float, flat: float) -> float:
    """Only the few pixels near the median decide it, and their errors reorder them.

    Among n pixels, its variance then goes as noise × interquartile range / n. A `flat` sky's range is left
    out, since the models have counted it.
    """
    spread = float(ring[3 * ring.size // 4] - ring[ring.size // 4])
    return _REORDERING * noise * max(spread - flat, 0) / ring.size
