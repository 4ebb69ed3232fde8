"""A frame split into octaves of detail, each with its own noise at each place.

It uses NumPy alone, because every command runs it and `scipy.ndimage` is slow to import.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.frame import Array
from ...imaging.holes import zero_padding
from ...imaging.peaks import SIGMA_TO_FWHM
from ...imaging.robust import MEDIAN_TO_STD, median_of_rows, quick_median
from . import constants

_ORDER = 8
"""The order of the binomial filter that smooths each octave. Its variance of 2 px² lets it be halved."""
RESOLUTION = SIGMA_TO_FWHM * math.sqrt(_ORDER / 4)
"""The smoothing filter's full width at half maximum, in pixels of the octave."""
_SMALLEST = 16
"""An octave with fewer pixels a side has no room for two beams and the noise around them."""
_PRECISION = 1e-6
"""The noise of a frame without any, as a share of its range: ten times single precision's rounding."""


class Octave(NamedTuple):
    """One scale of a frame. Its outermost pixels count as having no data."""

    detail: Array
    """Positive on round peaks, negative in round troughs, and 0 on slopes, stripes and ripples."""
    noise: Array
    """The local standard deviation of `detail`, at most; infinite where there are no data."""
    binning: int
    """Pixels of the frame to one of the octave."""
    level: Array
    """The smoothed frame itself, above its median."""
    unit: float
    """The value in the frame that is 1 in `detail`, `noise` and `level`."""


def octave_count(shape: tuple[int, ...]) -> int:
    return (min(shape) // _SMALLEST).bit_length()


def octaves(image: Array) -> Iterator[Octave]:
    """Yield the octaves from the finest to the coarsest, each binned twice as much as the last."""
    seen = np.isfinite(image) & ~zero_padding(image)
    if not octave_count(image.shape) or not seen.any():
        return
    values = _despiked(image, seen)
    # Data in any unit must fit single precision.
    unit = float(np.abs(values).max()) or 1.0
    values = (values / unit).astype(np.float32)
    weight = seen.astype(np.float32)
    for halvings in range(octave_count(image.shape)):
        values = _smooth(values)
        weight = _smooth(weight)
        level = values / np.maximum(weight, _PRECISION)
        laplacian, detail = _spots(level)
        yield Octave(
            weight * detail, _local_noise(weight * laplacian, weight > 0.5), 2**halvings, level, unit
        )
        values = values[::2, ::2]
        weight = weight[::2, ::2]


def _despiked(image: Array, seen: Array) -> Array:
    """Return the image above its median, without hot pixels and bad rows."""
    sample = image[seen]
    values = np.where(seen, image - np.median(sample[:: sample.size // 2048 + 1]), 0)
    return np.asarray(_median_of_three(_median_of_three(values).T).T * seen)


def _median_of_three(image: Array) -> Array:
    """Return the median of each three pixels down a column. The first and last rows copy the next."""
    above, here, below = image[:-2], image[1:-1], image[2:]
    middle = np.maximum(np.minimum(above, here), np.minimum(np.maximum(above, here), below))
    return np.concatenate([middle[:1], middle, middle[-1:]])


def _smooth(image: Array) -> Array:
    """Apply the binomial filter along both axes, with 0 outside."""
    padded = np.pad(image, _ORDER // 2)
    for _ in range(_ORDER):
        padded = padded[1:] + padded[:-1]
    for _ in range(_ORDER):
        padded = padded[:, 1:] + padded[:, :-1]
    return padded / 4**_ORDER


def _spots(image: Array) -> tuple[Array, Array]:
    """Return the arithmetic and the harmonic mean of the two principal curvatures, both positive on a peak.

    The first is the Laplacian, a linear matched filter, which puts a negative ring around every source
    and responds to stripes. The second equals it on a round spot, is never larger, and does neither.
    """
    padded = np.pad(image, 2, mode="edge")
    along_x = padded[:, 2:] - padded[:, :-2]
    along_y = padded[2:] - padded[:-2]
    xx = along_x[2:-2, 2:] - along_x[2:-2, :-2]
    yy = along_y[2:, 2:-2] - along_y[:-2, 2:-2]
    xy = along_x[3:-1, 1:-1] - along_x[1:-3, 1:-1]
    mean = -(xx + yy) / 2
    determinant = xx * yy - xy**2
    return mean, np.divide(determinant, mean, out=np.zeros_like(mean), where=determinant > 0)


def _local_noise(laplacian: Array, seen: Array) -> Array:
    """Return the median of |laplacian| at each distance from the edge, times that in a moving window, as σ.

    A dithered edge is too narrow for the window alone. Neither takes the noise below the whole octave's.
    """
    # Neighbours are correlated, so every other one will do. Windows are three steps of those wide.
    size = np.where(seen, np.abs(laplacian), np.inf)[::2, ::2]
    step = round(constants.NOISE_WINDOW / 6)
    typical = max(quick_median(size[seen[::2, ::2]], empty=0.0), _PRECISION)
    depth = _depth(seen, 6 * step)
    by_depth = [median_of_rows(size[depth[::2, ::2] == each]) for each in range(depth.max() + 1)]
    noise = np.fmax(by_depth, typical, dtype=np.float32)[depth]

    padded = np.pad(size / noise[::2, ::2], (step, 2 * step), constant_values=np.inf)
    windows = sliding_window_view(padded, (3 * step, 3 * step))[::step, ::step]
    local = np.fmax(median_of_rows(windows.reshape(*windows.shape[:2], -1)), 1)
    noise *= MEDIAN_TO_STD * local.repeat(2 * step, 0).repeat(2 * step, 1)[: len(seen), : seen.shape[1]]
    noise[depth == 0] = np.inf
    return noise


def _depth(seen: Array, farthest: int) -> Array:
    """Return how far each pixel lies inside the data, in resolution elements, and 0 on the octave's rim."""
    inside = np.pad(seen[1:-1, 1:-1], 1)
    depth = np.zeros(seen.shape, np.uint8)
    for _ in range(farthest):
        depth += inside.view(np.uint8)
        inside[1:-1, 1:-1] &= inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
    return (depth + round(RESOLUTION) - 1) // round(RESOLUTION)
