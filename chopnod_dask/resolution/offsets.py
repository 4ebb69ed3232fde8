"""Measuring the offset between two images of one field, on the sources that both show.

`imaging/registration.py` compares frames of one band at a star's usual size. Here the beam may have any
width, and a source may be bright in one band and absent from the other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core.frame import Array
from ..imaging.filters import gaussian_mean, gaussian_mean_and_cover
from ..imaging.peaks import cross_correlation, highest_pixel
from ..imaging.robust import median, robust_std

_FINE, _COARSE = 0.25, 0.75
"""The σ of the band-pass filter's two Gaussians, in FWHM of the beam."""
_COVERED = 0.9
"""The least share of the wider Gaussian that must lie on data. With less, a slope looks like a source."""
_SIGNIFICANT = 5.0
"""The height, in standard deviations, that a source must have in both images."""
_LEAST_CORRELATION = 0.7
"""The least correlation between the two images around their common sources."""
_RIVAL = 0.7
"""The share of the sources' overlap with which a wrong shift counts as a rival."""
_MOST_CHANCE = 0.1
"""The greatest probability that unrelated sources would overlap as much."""
_CORRELATION_LENGTH = 0.9
"""The side, in FWHM, of the squares whose residuals count as independent.

`benchmarks/accuracy/sharpening.py` gives the pulls by which to refit it.
"""
_STEPS = 6
"""The number of steps that refine a shift. Each gains about a digit."""


class Shift(NamedTuple):
    """Where an image's sources lie, less where a reference has them, in pixels."""

    dx: float
    dy: float
    error: float
    """The standard error along each axis. It includes that from sources whose shapes differ."""


def detail(image: Array, fwhm: float, noise: Array | None = None) -> tuple[Array, Array]:
    """Return the structure that is as large as the beam, and the same in standard deviations."""
    valid = np.isfinite(image)
    coarse, cover = gaussian_mean_and_cover(image, valid, _COARSE * fwhm, truncate=4)
    band = gaussian_mean(image, valid, _FINE * fwhm, truncate=4) - coarse
    band[~valid | (cover < _COVERED)] = np.nan
    typical = 0.0 if noise is None else median(noise)
    # A noisy rim has peaks that would pass for sources elsewhere.
    weighted = band / np.fmax(noise / typical, 1) if noise is not None and typical else band
    # In a filled field the scatter is that of the sky, and a pixel's noise is a closer bound.
    scatter = min(robust_std(weighted), typical or math.inf)
    # Simulations may have no noise at all.
    scatter = max(scatter, 1e-4 * np.nanmax(np.abs(weighted), initial=0))
    return band, np.nan_to_num(weighted / scatter) if scatter else np.zeros(image.shape)


def measure_shift(
    own: tuple[Array, Array], reference: tuple[Array, Array], fwhm: float, reach: float
) -> Shift | None:
    """Compare the `detail` of two images. Return None if they share no source within `reach` pixels."""
    (band, significance), (template, template_significance) = own, reference
    # The root lets many faint sources outvote a bright one that only one band has.
    sources = [np.sqrt(np.maximum(each - _SIGNIFICANT, 0)) for each in (significance, template_significance)]
    if not all(each.any() for each in sources):
        return None
    lags = math.ceil(reach)
    correlation, _ = cross_correlation(sources[0], sources[1], lags)
    shift = np.array(highest_pixel(correlation), float) - lags
    common = ndimage.shift(sources[1], shift[::-1], order=0) * sources[0] > 0
    overlap = int(common.sum())
    if not overlap or _chance(sources[0] > 0, sources[1] > 0, overlap, lags) > _MOST_CHANCE:
        return None
    near = (ndimage.distance_transform_edt(~common) <= fwhm) & np.isfinite(band)
    for _ in range(_STEPS):
        # This is the Gauss–Newton method for band = gain × template(x − shift).
        moved = ndimage.shift(np.nan_to_num(template), shift[::-1], order=5)
        used = near & (ndimage.shift(np.isfinite(template) * 1.0, shift[::-1], order=1) > 0.99)
        slopes = np.gradient(moved)
        design = np.column_stack([moved[used], -slopes[1][used], -slopes[0][used]])
        inverse = np.linalg.pinv(design)
        gain, *step = solution = inverse @ band[used]
        if not gain > 0:
            return None
        shift += np.clip(np.array(step) / gain, -fwhm / 2, fwhm / 2)
    residual = band[used] - design @ solution
    error = _CORRELATION_LENGTH * fwhm * np.linalg.norm(inverse[1:] * residual) / gain / math.sqrt(2)
    is_alike = np.sum(residual**2) < (1 - _LEAST_CORRELATION**2) * np.sum(band[used] ** 2)
    if is_alike and math.hypot(*shift) <= reach:
        return Shift(float(shift[0]), float(shift[1]), float(error))
    return None


def _chance(own: Array, reference: Array, overlap: int, lags: int) -> float:
    """Return the probability that a search over these lags would make two unrelated masks overlap as much.

    It is the share of such searches that succeed when one mask is first rolled far from its place.
    """
    overlaps = fft.irfft2(fft.rfft2(own) * fft.rfft2(reference).conj(), own.shape)
    is_rival = fft.fftshift(overlaps >= _RIVAL * overlap)
    islands, _ = ndimage.label(is_rival)
    near = islands[tuple(slice(max(side // 2 - lags, 0), side // 2 + lags + 1) for side in own.shape)]
    is_rival &= ~np.isin(islands, near)
    return float(ndimage.maximum_filter(is_rival, 2 * lags + 1, mode="wrap").mean())
