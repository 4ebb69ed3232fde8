"""A flux as a weighted sum of pixels, which is how both models of its error see it.

The aperture's weights are positive. The background's are negative and equal, and make the sum zero. They take
the mean of the ring where the flux takes its median, which is right only on a flat sky. The functions here
give the variance that the median adds where the sky in the ring is not flat.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.frame import Array

_REORDERING = 1.7
"""The factor c in a median's variance, c × noise × range / n. Independent pixels would give about 1.1.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit it.
"""
_NORMAL_RANGE = 1.349
"""The interquartile range of a standard normal distribution."""
_OUTLIER = 10.0
"""A number of standard deviations beyond which a normal distribution has nothing in single precision."""


class Windows(NamedTuple):
    """The sums of all apertures at several places, each place on a window of the same shape."""

    weights: Array
    """The weights, with the shape (places, apertures, rows, columns)."""
    corners: Array
    """The top row and the left column of each window, which may reach beyond the image."""
    areas: Array
    """The area of each aperture that has data, for which the background's median is taken off."""
    rings: Array
    """A row for each place with its background's pixels in rising order, which ends in at least one NaN."""
    counts: Array
    """The number of each place's background pixels."""

    def ranked(self, ranks: Array) -> Array:
        """Return the background pixel of the given rank at each place, or NaN if it has none."""
        return np.asarray(self.rings[np.arange(len(ranks)), ranks])

    @property
    def medians(self) -> Array:
        """The median of each place's background."""
        return (self.ranked((self.counts - 1) // 2) + self.ranked(self.counts // 2)) / 2


class Estimates(NamedTuple):
    """The flux of each aperture and its error, both in the image's unit times pixels."""

    fluxes: Array
    errors: Array
    """The standard errors, which are NaN where the data cannot tell them."""


def median_variance_on_image(windows: Windows, noise: Array) -> Array:
    """Return what the median adds to each flux's variance on an image whose pixels there have this `noise`.

    The noise also moves the median of a skewed ring towards its mean. That bias is taken to be the shift
    which the same noise would cause once more, by one of Newton's steps.
    """
    counts = windows.counts
    known = (counts[:, None] > 0) & (noise > 0)
    noise = np.where(known, noise, 1)
    scaled = (windows.rings - windows.medians[:, None])[:, None] / noise[..., None]
    # The NaN at the end of each row become outliers, whose share of the sum below is known.
    scaled = np.fmax(np.fmin(scaled, _OUTLIER), -_OUTLIER).astype(np.float32)
    squares = scaled**2
    # This is twice the normal distribution function less 1, to within 0.0004, and takes a tenth of its time.
    signs = np.tanh(scaled * (0.797885 + 0.035677 * squares))
    excess = (signs.sum(axis=2) - (windows.rings.shape[1] - counts[:, None])) / 2
    # A median that lies in a gap between the pixels has no density, and moves by less than the noise.
    density = np.maximum(np.exp(squares * -0.5).sum(axis=2), 1) / math.sqrt(2 * math.pi)
    bias = noise * excess / density
    # The range that a flat sky would have is left out, since the model of the error has counted it.
    spread = (windows.ranked(3 * counts // 4) - windows.ranked(counts // 4))[:, None] - _NORMAL_RANGE * noise
    reordering = reordering_variance(spread, np.maximum(counts[:, None], 1), noise)
    return np.where(known, windows.areas**2 * (reordering + bias**2), 0)


def reordering_variance(spread: Any, count: Any, noise: Any) -> Any:
    """Return the variance of a ring's median, from the errors that reorder the pixels near it.

    `spread` is the interquartile range of its `count` pixels.
    """
    return _REORDERING * noise * np.maximum(spread, 0) / count
