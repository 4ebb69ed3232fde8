"""Finding peaks, in an image or in the cross-correlation of two, and placing them between pixels.

It uses NumPy alone, because every command runs it and SciPy is slow to import.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.frame import Array

SIGMA_TO_FWHM = math.sqrt(8 * math.log(2))
"""A Gaussian's full width at half maximum over its standard deviation."""
WING_HEIGHT = 3 * 0.075
"""The most that a star's wings have of its peak, times the cube of the distance in FWHM.

Airy's rings have 0.075, and real optics' a few times that.
"""
_FFT_STEP = 16
"""Fourier transforms are padded to a multiple of this many pixels, which keeps them quick."""


def highest_pixel(image: Array) -> tuple[int, int]:
    """Return the (x, y) of the largest value."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    return int(column), int(row)


def local_maxima(image: Array) -> Array:
    """Return a mask of the pixels that none of their neighbours exceeds."""
    padded = np.pad(image, 1, constant_values=-np.inf)
    rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    return np.asarray(image >= np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1]))


def subpixel_peak(image: Array, x: int, y: int) -> Array:
    """Return the (x, y) of the top of the paraboloid through a pixel and its eight neighbours.

    It is at most one pixel away along each axis. Where a neighbour is missing, it is the pixel itself.
    """
    place = np.array([x, y], float)
    patch = image[y - 1 : y + 2, x - 1 : x + 2]
    if patch.shape != (3, 3) or not np.isfinite(patch).all():
        return place
    return place - np.clip(np.linalg.lstsq(hessian(patch), gradient(patch))[0], -1, 1)


def gradient(patch: Array) -> Array:
    """Return the slopes along x and y at the middle of 3 × 3 pixels."""
    return np.array([patch[1, 2] - patch[1, 0], patch[2, 1] - patch[0, 1]]) / 2


def hessian(patch: Array) -> Array:
    """Return the second derivatives by x and y at the middle of 3 × 3 pixels."""
    xy = (patch[0, 0] + patch[2, 2] - patch[0, 2] - patch[2, 0]) / 4
    return np.array([[patch[1] @ (1, -2, 1), xy], [xy, patch[:, 1] @ (1, -2, 1)]])


def cross_correlation(image: Array, template: Array, reach: int) -> tuple[Array, float]:
    """Return the cross-correlation at each lag up to `reach`, and its root mean square over all lags.

    Zero lag is in the middle, and a peak lies at the image's offset from the template. NaN counts as 0.
    """
    needed = [side + reach for side in image.shape]
    sides = [math.ceil(side / _FFT_STEP) * _FFT_STEP for side in needed]
    spectrum, of_template = (
        np.fft.rfft2(np.where(np.isnan(each), 0, each), sides) for each in (image, template)
    )
    spectrum *= of_template.conj()
    lags = np.arange(-reach, reach + 1)
    # Only the rows of these lags are transformed back, so the sum of squares comes from Parseval's theorem.
    correlation = np.fft.irfft(np.fft.ifft(spectrum, axis=0)[lags], sides[1])[:, lags]
    real, imaginary = (
        np.einsum("ij,ij->j", part, part, dtype=float) for part in (spectrum.real, spectrum.imag)
    )
    power = real + imaginary
    squares = (2 * power.sum() - power[0] - power[-1]) / math.prod(sides)
    return correlation, math.sqrt(squares / math.prod(needed))
