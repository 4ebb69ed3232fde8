"""Finding pixels that hold one value where there should be noise: dead ones, and padding outside the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...core.frame import Array, Pixels
from ...imaging.noise import noise_of_steps
from ...imaging.robust import median
from ...imaging.sample import windows
from ...io.pixels import read_part

_WINDOW = 256
"""The side in pixels of each part of an image that is sampled."""
_SAMPLE, _FEWEST = 30_000, 200
"""The usual and the least number of pixels on which the noise is measured."""
_ROUGH = 0.25
"""The least share of pixels where noise turns from rising to falling or back. White noise has 0.67."""
_ROUGH_ON_SLOPES = 0.45
"""The least share of turns in the curvature, which steep slopes do not hide. White noise has 0.73."""
_RARE, _COARSE = 0.05, 0.35
"""How often a tie may follow a change, in continuous data with padding and in whole numbers with σ > 0.8."""

_FALSE_ALARM = 1e-4
"""The probability that noise puts a run of equal pixels somewhere in an image."""
_CONTINUOUS = 1e-3
"""The probability of a tie below which a value that dead pixels have is had by no live one."""
_ABRUPT = 0.05
"""Beside padding, the noise has at least this share of its usual size. True zeros are approached gently."""
_MANY_ZEROS, _MANY_NEGATIVES = 0.01, 0.1
"""The shares of an image that show it to stop at zero, and to scatter about zero."""
_FADING = 0.5
"""Beside its zeros, a fitted sky has less than this share of its brightness one pixel further in."""
_FILLED = 0.25
"""A map fills at least this share of its image. A model of a planet on an empty sky seldom does."""


class NeighbourNoise(NamedTuple):
    """The level of an image and the noise σ between its neighbouring pixels, in the image's unit."""

    level: float
    sigma: float
    tie: float
    """The probability, at most, that noise makes two neighbours equal. Only whole numbers make it large."""

    def improbable(self, probability: float, least_tie: float) -> int:
        """Return how many pixels are all equal by chance with less than this probability."""
        return 1 + math.ceil(math.log(probability) / math.log(min(max(self.tie, least_tie), 0.9)))


def measure_noise(pixels: Pixels) -> NeighbourNoise | None:
    """Return an image's level and noise, or None if it has no noise, so that its flat parts are true sky."""
    boxes = windows(pixels, _WINDOW)
    every = sum(box.area for box in boxes) // _SAMPLE + 1
    rows = np.concatenate([read_part(pixels, box)[::every] for box in boxes])
    with np.errstate(over="ignore"):
        steps = np.diff(rows)
    change = (steps > 0) | (steps < 0)
    tie = steps == 0
    first = change[:, :-2] & np.isfinite(steps[:, 1:-1])
    count = np.count_nonzero(first)
    if count < _FEWEST:
        return None
    ties = np.count_nonzero(first & tie[:, 1:-1]) / count
    # Noise makes ties of two pixels, and padding or an empty sky makes longer ones.
    pairs = np.count_nonzero(first & tie[:, 1:-1] & change[:, 2:]) / count
    rough = _turns(steps) > _ROUGH or _turns(np.diff(steps)) > _ROUGH_ON_SLOPES
    if not rough or ties > _COARSE or ties > max(_RARE, 2 * pairs):
        return None
    # The commonest value is about twice as likely as the average one.
    likeliest = 2 * (ties if ties > _RARE else pairs)
    return NeighbourNoise(median(rows[:, 1:][change]), noise_of_steps(steps[change]), likeliest)


def _turns(steps: Array) -> float:
    """Return how often a step that is not zero is followed by one of the opposite sign."""
    pairs = np.sign(steps[:, 1:]) * np.sign(steps[:, :-1])
    return int(np.count_nonzero(pairs < 0)) / (int(np.count_nonzero(np.abs(pairs) > 0)) or 1)


def is_clipped_at_zero(images: Array) -> bool:
    """Return whether values come down to zero gradually and stop there, as those of a fitted sky do."""
    if np.mean(images == 0) < _MANY_ZEROS or np.any(images < 0):
        return False
    live, rim = _live_and_rim(images)
    if not rim.any() or _are_counts(images[live]):
        return False
    edge = images[rim]
    inner = images[_live_and_rim(np.where(rim, 0, images))[1]]
    # Noise that is clipped takes all values down to zero, and a smooth fit fades towards its zeros.
    reaches_zero = edge.min() < _ABRUPT * min(np.median(edge), np.median(images[live]))
    return bool(reaches_zero or not inner.size or np.median(edge) < _FADING * np.median(inner))


def is_padded_with_zeros(images: Array) -> bool:
    """Return whether a map ends abruptly in zeros. This needs no estimate of the noise."""
    if not np.any(images == 0):
        return False
    values, rim = (images[where] for where in _live_and_rim(images))
    if not rim.size or _are_counts(values):
        return False
    is_map = np.mean(values < 0) > _MANY_NEGATIVES or values.size > _FILLED * images.size
    return bool(is_map and np.median(np.abs(rim)) > _ABRUPT * np.median(np.abs(values)))


def _live_and_rim(images: Array) -> tuple[Array, Array]:
    """Return masks of the finite pixels that are not zero, and of those among them beside a zero."""
    live = np.isfinite(images) & (images != 0)
    return live, live & beside(images == 0)


def beside(mask: Array) -> Array:
    """Return the pixels that share a side with a true one, in the last two axes."""
    found = np.zeros(mask.shape, bool)
    found[..., 1:] |= mask[..., :-1]
    found[..., :-1] |= mask[..., 1:]
    found[..., 1:, :] |= mask[..., :-1, :]
    found[..., :-1, :] |= mask[..., 1:, :]
    return found


def _are_counts(values: Array) -> bool:
    """Return whether all values are whole multiples of the least, so that zero is one more such value."""
    with np.errstate(over="ignore", invalid="ignore"):
        steps = values / np.abs(values).min()
        return bool(np.median(np.abs(steps)) < 2**16 and np.abs(steps - steps.round()).max() < 0.01)


def flat_pixels(image: Array, noise: NeighbourNoise) -> Array:
    """Return a mask of the pixels in a run of equal values along a row or a column, too long for chance."""
    length = noise.improbable(_FALSE_ALARM / image.size, _CONTINUOUS)
    flat = _in_runs(image, length) | _in_runs(image.T, length).T
    if flat.any() and not _ends_abruptly(image, flat, noise):
        return np.zeros(image.shape, bool)
    if noise.tie <= _CONTINUOUS:
        values = np.unique(image[flat]).tolist() if flat.any() else []
        # Dead pixels that lie alone read the same in both chop positions, and so 0 in the difference.
        if np.count_nonzero(image == 0) > 5 + 10 * noise.tie * image.size:
            values.append(0)
        if values:
            flat |= np.isin(image, values)
    return np.asarray(flat)


def tied_values(image: Array) -> Array:
    """Return the values that equal a neighbour or zero. A sound image in floating point has hardly any."""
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


def _ends_abruptly(image: Array, flat: Array, noise: NeighbourNoise) -> bool:
    rim = ~flat[:, 1:-1] & ~flat[:, 2:] & flat[:, :-2]
    steps = np.abs(image[:, 1:-1][rim].astype(np.float64) - image[:, 2:][rim])
    steps = steps[np.isfinite(steps)]
    return not steps.size or bool(np.median(steps) > _ABRUPT * noise.sigma)
