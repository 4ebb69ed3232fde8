"""Measuring an image's offset from a template by their compact sources. `translation.py` undoes it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.beams import Offset
from ..core.frame import Array
from .cosmic_rays import despiked
from .filters import gaussian_mean, gaussian_mean_and_cover
from .peaks import cross_correlation, gradient, hessian, highest_pixel, subpixel_peak
from .robust import median, robust_std
from .scatter import local_noise

MAX_SHIFT = 64
"""The distance, in pixels, out to which a source is looked for."""
_STAR, _BACKGROUND = 1.5, 6.0
"""The σ of the band-pass filter's two Gaussians, in pixels. The cameras' stars have σ of 1.2 to 3."""
_COVERED = 0.85
"""The least share of the wider Gaussian that must lie on data.

With less, as within 6 pixels of an edge, a slope looks like a source.
"""
_PATCH, _NOISY = 9, 1.5
"""A square of this side is noisy if it has this many times the usual noise."""
_REAL = 1.2
"""The least height of a source in a noisy square, in σ of a pixel. That is 7σ after the filter."""
_MAX_NOD_ERROR = 8
"""The most pixels by which the positive beams of two nods may miss each other and still be one beam."""
_SHARED = 0.3
"""The least correlation of nods that share a beam. One beam of two gives 0.5."""
_APART = 5
"""The distance, in widths of the correlation's peak, within which a negative beam drags the peak aside."""


class Match(NamedTuple):
    """The highest peak of a cross-correlation."""

    dx: float
    dy: float
    """The offset (dx, dy) of the image's sources from the template's, in pixels."""
    amplitude: float
    """The peak's height, which is 1 for the template itself. Clouds and blur both lower it."""
    width: float
    """The peak's σ along its widest axis. Over the signal-to-noise ratio, it gives the error of the shift."""
    trough: float
    """The amplitude of the best match with the sign reversed."""


def band_pass(image: Array) -> Array:
    """Return the detail of an image that has the size of a star, without spikes or background.

    It is NaN near the edges, and in noisy patches, whose peaks would pass for sources elsewhere.
    """
    seen = np.isfinite(image)
    cleaned = despiked(image)
    values = cleaned - median(image)
    fine = gaussian_mean(values, seen, _STAR, truncate=4)
    coarse, covered = gaussian_mean_and_cover(values, seen, _BACKGROUND, truncate=4)
    band = fine - coarse
    noise = local_noise(cleaned, _PATCH)
    noisy = (noise > _NOISY * median(noise)) & (np.abs(band) < _REAL * noise)
    return np.where((covered > _COVERED) & ~noisy, band, np.nan)


def peak(image: Array) -> float:
    """Return the largest absolute value, or 0 if there is none."""
    return float(np.nanmax(np.abs(image), initial=0))


def signal_to_noise(band: Array, noise: float | None = None) -> float:
    """Return the height of a band-passed image's brightest source over the noise, by default its own."""
    height = peak(band)
    # Simulations may have no noise at all.
    return height and height / max(robust_std(band) if noise is None else noise, 1e-6 * height)


def best_match(band: Array, template: Array) -> Match:
    """Compare two band-passed images of one shape."""
    return _highest(_correlation(band, template), MAX_SHIFT)


def nod_error(first: Array, second: Array) -> Offset | None:
    """Return where the second nod puts the beam that it shares with the first, relative to the first.

    The result is None if they share none, as in perpendicular nodding, or if the sources overlap their own
    negative beams.
    """
    correlation = _correlation(second, first)
    found = _highest(correlation, _MAX_NOD_ERROR)
    strength = math.sqrt(np.nansum(second**2) / np.nansum(first**2))
    if found.amplitude < _SHARED * strength or not math.isfinite(found.width):
        return None
    y, x = np.indices(correlation.shape) - (MAX_SHIFT + 1)
    near = np.hypot(x - found.dx, y - found.dy) < _APART * found.width
    return None if correlation[near].min(initial=0) < -found.amplitude / 2 else (found.dx, found.dy)


def _correlation(image: Array, template: Array) -> Array:
    """Return the cross-correlation out to one past MAX_SHIFT, in units of the template's with itself."""
    return np.asarray(cross_correlation(image, template, MAX_SHIFT + 1)[0] / np.nansum(template**2))


def _highest(correlation: Array, reach: int) -> Match:
    """Return the highest peak within `reach` of zero lag, placed between pixels if it is a true maximum."""
    start = MAX_SHIFT + 1 - reach
    searched = correlation[start:-start, start:-start]
    x, y = (index + start for index in highest_pixel(searched))
    patch = correlation[y - 1 : y + 2, x - 1 : x + 2]
    curvature = np.linalg.eigvalsh(-hessian(patch))[0]
    place, width = np.array([x, y]), math.inf
    if curvature > 0 and patch[1, 1] == patch.max() > 0:
        place, width = subpixel_peak(correlation, x, y), math.sqrt(patch[1, 1] / curvature)
    amplitude = patch[1, 1] + gradient(patch) @ (place - (x, y)) / 2
    dx, dy = place - (MAX_SHIFT + 1)
    return Match(float(dx), float(dy), float(amplitude), width, float(-searched.min()))
