"""The noise between neighbouring pixels, against which a defect stands out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Pixels, read_box
from ...imaging.noise import noise_of_steps
from ...imaging.robust import median
from ...imaging.sample import windows

_WINDOW, _SAMPLE, _FEWEST = 256, 30_000, 200
"""Pixels: the side of each part that is sampled, about how many are used, and how few are too few."""
_ROUGH = 0.25
"""The least share of pixels where noise turns from rising to falling or back. White noise has 0.67."""
_ROUGH_ON_SLOPES = 0.45
"""The same for its curvature, where a bright sky's slopes hide those turns. White noise has 0.73."""
_RARE, _COARSE = 0.05, 0.35
"""How often a tie may follow a change, in continuous data with padding and in whole numbers with σ > 0.8."""


class Grain(NamedTuple):
    level: float
    noise: float
    tie: float
    """The probability, at most, that noise makes two neighbours equal. Only whole numbers make it large."""

    def improbable(self, probability: float, least_tie: float) -> int:
        """How many pixels are all equal by chance with less than this probability."""
        return 1 + math.ceil(math.log(probability) / math.log(min(max(self.tie, least_tie), 0.9)))


def measure_grain(pixels: Pixels) -> Grain | None:
    """None for an image without noise, such as a simulation, whose flat parts are true sky."""
    extent, boxes = Box.of(pixels.shape), windows(pixels, _WINDOW)
    every = sum(box.area for box in boxes) // _SAMPLE + 1
    rows = np.concatenate([read_box(pixels, extent, box, np.float64)[::every] for box in boxes])
    with np.errstate(over="ignore"):
        steps = np.diff(rows)
    change, tie = (steps > 0) | (steps < 0), steps == 0
    first = change[:, :-2] & np.isfinite(steps[:, 1:-1])
    if (count := np.count_nonzero(first)) < _FEWEST:
        return None
    ties = np.count_nonzero(first & tie[:, 1:-1]) / count
    # Noise makes ties of two pixels, and padding or an empty sky makes longer ones.
    pairs = np.count_nonzero(first & tie[:, 1:-1] & change[:, 2:]) / count
    rough = _turns(steps) > _ROUGH or _turns(np.diff(steps)) > _ROUGH_ON_SLOPES
    if not rough or ties > _COARSE or ties > max(_RARE, 2 * pairs):
        return None
    # The commonest value is about twice as likely as the average one.
    likeliest = 2 * (ties if ties > _RARE else pairs)
    return Grain(median(rows[:, 1:][change]), noise_of_steps(steps[change]), likeliest)


def _turns(steps: Array) -> float:
    """How often a step that is not zero is followed by one of the opposite sign."""
    pairs = np.sign(steps[:, 1:]) * np.sign(steps[:, :-1])
    return int(np.count_nonzero(pairs < 0)) / (int(np.count_nonzero(np.abs(pairs) > 0)) or 1)
