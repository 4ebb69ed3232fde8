"""Finding cosmic rays and flickering pixels in one of several repeated exposures.

`model.spikes` looks for them in the final frame instead, where a source's other beams take the place of a
repeat.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.frame import Array
from .filters import mirrored_square_sums
from .noise import pixel_noise
from .robust import median

_HIT = 6.0
"""The least height of a hit above the median of 5 × 5 pixels, in σ.

Noise gets there once in 500 million pixels.
"""
_SHARP = 10.0
"""The further height that a hit needs, in interquartile ranges of those 5 × 5 pixels.

A star stays below it unless its FWHM is under 1.6 pixels.
"""
_SEEN, _ALIKE = 4.0, 0.25
"""Another repeat shows the same feature if it has this many σ there, and this share of the height."""


def despiked(image: Array) -> Array:
    """Return the image with the local median in place of sharp tracks, and of clumps of up to six pixels."""
    where, background, _ = _sharp_pixels(image)
    cleaned = image.copy()
    cleaned[where] = background
    return cleaned


def find_hits(image: Array, other: Array) -> tuple[Array, Array]:
    """Return the rows and columns of sharp pixels that `other`, a repeat aligned within a pixel, lacks."""
    where, background, noise = _sharp_pixels(image)
    if not background.size:
        return where
    height = image[where] - background
    there = _neighbours(other + median(image - other), where, 3)
    echo = np.nan_to_num((there - background[:, None]) * np.sign(height)[:, None]).max(axis=1)
    hit = echo < np.maximum(_SEEN * noise, _ALIKE * np.abs(height))
    return where[0][hit], where[1][hit]


def _sharp_pixels(image: Array) -> tuple[tuple[Array, Array], Array, float]:
    """Return the places of the pixels too sharp for a star, the median around each, and the noise."""
    noise = pixel_noise(image) or np.inf
    filled = np.where(np.isfinite(image), image, median(image))
    # A mean is much cheaper than quartiles, and rules out nearly every pixel.
    rows, columns = np.nonzero(np.abs(image - mirrored_square_sums(filled, 5) / 5**2) > _HIT / 2 * noise)
    low, middle, high = np.sort(_neighbours(filled, (rows, columns), 5), axis=1)[:, [6, 12, 18]].T
    structure = np.maximum(high - low - 2 * noise, 0)
    sharp = np.abs(image[rows, columns] - middle) > _HIT * noise + _SHARP * structure
    return (rows[sharp], columns[sharp]), middle[sharp], noise


def _neighbours(image: Array, where: tuple[Array, Array], side: int) -> Array:
    """Return a row for each place, with the pixels of the square around it."""
    squares = sliding_window_view(np.pad(image, side // 2, mode="reflect"), (side, side))
    return squares[where].reshape(-1, side**2)
