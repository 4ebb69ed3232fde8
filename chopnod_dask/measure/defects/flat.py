"""Pixels that hold one value where there should be noise: dead ones, and padding outside the data."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from .grain import Grain

_FALSE_ALARM = 1e-4
"""The probability that noise puts a run of equal pixels somewhere in an image."""
_CONTINUOUS = 1e-3
"""With ties rarer than this, a value that dead pixels have is had by no live one."""
_ABRUPT = 0.05
"""Beside padding, the noise has at least this share of its usual size. True zeros are approached gently."""
_MANY_ZEROS, _MANY_NEGATIVES = 0.01, 0.1
"""The shares of an image that show it to stop at zero, and to scatter about zero."""


def is_clipped_at_zero(images: Array) -> bool:
    """Return whether values come down to zero gradually and stop there, as those of a fitted sky do."""
    values = images[np.isfinite(images)]
    positive = values[values > 0]
    if not positive.size or values.min() < 0 or positive.size > (1 - _MANY_ZEROS) * values.size:
        return False
    return bool(positive.min() < _ABRUPT * np.median(positive)) and not _are_counts(positive)


def is_padded_with_zeros(images: Array) -> bool:
    """Return whether values of both signs end abruptly in zeros. This needs no estimate of the noise."""
    live = np.isfinite(images) & (images != 0)
    values, beside = images[live], np.zeros(images.shape, bool)
    beside[..., 1:] |= images[..., :-1] == 0
    beside[..., 1:, :] |= images[..., :-1, :] == 0
    beside[..., :-1] |= images[..., 1:] == 0
    beside[..., :-1, :] |= images[..., 1:, :] == 0
    rim = images[beside & live]
    if not rim.size or np.mean(values < 0) < _MANY_NEGATIVES or _are_counts(values):
        return False
    return bool(np.median(np.abs(rim)) > _ABRUPT * np.median(np.abs(values)))


def _are_counts(values: Array) -> bool:
    """Return whether all values are whole multiples of the least, so that zero is one more such value."""
    with np.errstate(over="ignore", invalid="ignore"):
        steps = values / np.abs(values).min()
        return bool(np.median(np.abs(steps)) < 2**16 and np.abs(steps - steps.round()).max() < 0.01)


def flat_pixels(image: Array, grain: Grain) -> Array:
    """Those in a run of equal values along a row or a column, too long for chance."""
    length = grain.improbable(_FALSE_ALARM / image.size, _CONTINUOUS)
    flat = _in_runs(image, length) | _in_runs(image.T, length).T
    if flat.any() and not _ends_abruptly(image, flat, grain):
        return np.zeros(image.shape, bool)
    if grain.tie <= _CONTINUOUS:
        values = np.unique(image[flat]).tolist() if flat.any() else []
        # Dead pixels that lie alone read the same in both chop positions, and so 0 in the difference.
        if np.count_nonzero(image == 0) > 5 + 10 * grain.tie * image.size:
            values.append(0)
        if values:
            flat |= np.isin(image, values)
    return np.asarray(flat)


def tied_values(image: Array) -> Array:
    """Those that equal a neighbour or zero. A sound image in floating point has hardly any."""
    pairs = (image[:, 1:], image[:, :-1]), (image[1:], image[:-1]), (image, 0)
    return np.concatenate([first.flat[np.flatnonzero(first == second)] for first, second in pairs])


def _in_runs(image: Array, length: int) -> Array:
    found = np.zeros_like(image, bool)
    starts = image[:, 1:] == image[:, :-1]
    for _ in range(length - 2):
        if not starts.any():
            return found
        starts = starts[:, 1:] & starts[:, :-1]
    if starts.any():
        for step in range(length):
            found[:, step : step + starts.shape[1]] |= starts
    return found


def _ends_abruptly(image: Array, flat: Array, grain: Grain) -> bool:
    rim = ~flat[:, 1:-1] & ~flat[:, 2:] & flat[:, :-2]
    steps = np.abs(image[:, 1:-1][rim].astype(np.float64) - image[:, 2:][rim])
    steps = steps[np.isfinite(steps)]
    return not steps.size or bool(np.median(steps) > _ABRUPT * grain.noise)
