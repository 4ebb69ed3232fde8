"""Offsets that a detector's rows, columns and readout channels add to a frame.

They are measured on a residual, from which the sky is gone, and each kind only where it is significant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.beams import Offset
from ..core.box import Box
from ..core.frame import Array, read_box
from .constants import CONSTANTS
from .robust import std_about_zero

_PERIODS = range(8, 65)
"""The columns in a readout channel, or between channels, of the known detectors lie within this."""
_FEWEST = 4
"""Pixels that must share an offset for it to be told from their noise."""


class Stripes(NamedTuple):
    """Over `box`: an offset for each row and column, and one for each row and column modulo the period."""

    box: Box
    rows: Array
    columns: Array
    channels: Array
    """(rows, period)"""

    def over(self, box: Box) -> Array:
        """Their sum over any box; 0 outside their own."""
        repeated = self.channels[:, np.arange(self.box.shape[1]) % self.channels.shape[1]]
        image = self.rows[:, None] + self.columns + repeated
        return np.nan_to_num(read_box(image, self.box, box, np.float64))

    def scaled(self, factor: float) -> Stripes:
        return Stripes(self.box, self.rows * factor, self.columns * factor, self.channels * factor)

    def rms(self) -> dict[str, float]:
        """Of each kind that was found."""
        kinds = {"rows": self.rows, "columns": self.columns, "channels": self.channels}
        return {name: float(np.sqrt(np.mean(values**2))) for name, values in kinds.items() if values.any()}


class Readout(NamedTuple):
    """Which kinds of stripes a frame has."""

    rows: bool
    columns: bool
    period: int
    """Of the channels' pattern; 0 where there is none."""


def find_readout(image: Array, throw: Offset, period: int | None) -> Readout:
    """The significant kinds, in an image with NaN for holes. `period` is the detector's, if known."""
    return Readout(
        _has_row_offsets(image, throw[1]), _has_row_offsets(image.T, throw[0]), _channel_period(image, period)
    )


def measure_stripes(residual: Array, box: Box, readout: Readout, data: Array | None = None) -> Stripes:
    """From robust means of the pixels that share each offset.

    Bands of rows or columns that stand out in `data` get no offsets: they may be a filament over the
    frame, which a fit that is not yet settled can claim only if it still sees it.
    """
    height, width = residual.shape
    rows, columns, channels = np.zeros(height), np.zeros(width), np.zeros((height, readout.period or 1))
    for _ in range(2 if readout.rows and readout.columns else 1):
        if readout.rows:
            rows = _offsets(residual - columns) * (data is None or ~_stand_out(data))
        if readout.columns:
            columns = _offsets((residual - rows[:, None]).T) * (data is None or ~_stand_out(data.T))
    if period := readout.period:
        rest = residual - rows[:, None] - columns
        rest = np.pad(rest, ((0, 0), (0, -width % period)), constant_values=np.nan)
        channels = _robust_mean(rest.reshape(height, -1, period).swapaxes(1, 2))
        channels -= channels.mean(axis=1, keepdims=True)
    return Stripes(box, rows, columns, channels)


def _offsets(image: Array) -> Array:
    """The rows' robust means, less by a Wiener filter any power beyond that of white offsets."""
    means = _robust_mean(image)
    waves = np.fft.rfft(np.concatenate([means, means[::-1]]) - means.mean())
    power, window = np.abs(waves) ** 2, np.hanning(len(waves) // 8 + 3)
    smoothed = np.convolve(power, window, "same") / np.convolve(np.ones_like(power), window, "same")
    # Twice, since the smoothed power of white offsets scatters too.
    white = 2 * power[len(power) // 2 :].mean()
    return np.fft.irfft(waves * white / np.maximum(smoothed, white + 1e-300))[: len(means)]


def _stand_out(image: Array) -> Array:
    """The rows in bands that are too bright or dark for independent offsets."""
    means = _robust_mean(image)
    # A lone bad row is no filament, so it is dropped before bands of rows are looked for.
    even = np.median([np.roll(means, step) for step in (-1, 0, 1)], axis=0) - np.median(means)
    limit = CONSTANTS.threshold * std_about_zero(np.diff(means)) / np.sqrt(2)
    suspect = np.zeros(len(means), bool)
    for box in (np.ones(rows) for rows in (3, 7) if rows < len(means)):
        centres = np.abs(np.convolve(even, box, "same")) > limit * len(box) ** 0.5
        suspect |= np.convolve(centres, box, "same") > 0
    return suspect


def _robust_mean(values: Array) -> Array:
    """Along the last axis: one step of Huber's estimator from the median. 0 where there are too few."""
    counts = np.isfinite(values).sum(axis=-1, keepdims=True)
    ordered = np.sort(values, axis=-1)
    middle = sum(np.take_along_axis(ordered, index, -1) for index in ((counts - 1) // 2, counts // 2)) / 2
    limit = 2 * std_about_zero(values - middle)
    pulls = np.nansum(np.clip(values - middle, -limit, limit), -1, keepdims=True)
    mean = middle + pulls / np.maximum(counts, 1)
    return np.where(counts >= _FEWEST, mean, 0)[..., 0]


def _steps(image: Array) -> Array:
    """Differences along each row, clipped so that stars count for little; 0 in holes."""
    steps = np.diff(image, axis=1)
    limit = 2 * std_about_zero(steps)
    return np.nan_to_num(np.clip(steps, -limit, limit))


def _has_row_offsets(image: Array, throw: float) -> bool:
    """Whether the two ends of each row agree on how it differs from the rows beside it.

    Signs are compared, so the few rows of a filament cannot make it so. Third differences drop smooth sky.
    Streaks in the sky itself are known by their negative copies, `throw` rows away.
    """
    bends = _steps(np.diff(image, 2, axis=0).T).T
    profile, lag = bends.sum(axis=1), round(abs(throw))
    if 3 < lag < len(profile) / 2 and profile[lag:] @ profile[:-lag] < -(profile @ profile) / 4:
        return False
    counts = np.cumsum(bends != 0, axis=1)
    first = counts <= counts[:, -1:] / 2
    agreement = np.sign((bends * first).sum(axis=1) * (bends * ~first).sum(axis=1))
    return bool(agreement.sum() > CONSTANTS.significance * np.sqrt(np.count_nonzero(agreement)))


def _channel_period(image: Array, known: int | None) -> int:
    """The period at all of whose multiples the rows' detail repeats; 0 if there is none."""
    if min(image.shape) < _FEWEST:
        return 0
    # Down the columns too, which takes out their offsets, and anything else that all rows share.
    steps, width = _steps(np.diff(image, 2, axis=0)), image.shape[1] - 1
    lags, pairs = (
        np.fft.irfft((np.abs(np.fft.rfft(each, 2 * width)) ** 2).sum(axis=0))[:width]
        for each in (steps, steps != 0)
    )
    scores = {0: CONSTANTS.significance}
    for period in [known] if known else _PERIODS:
        if period * _FEWEST <= width and lags[0] > 0 and (count := pairs[period::period].sum()) >= 1:
            # Differencing along both axes correlates neighbours, which widens the scatter 1.7 times.
            scores[period] = lags[period::period].sum() / (lags[0] / pairs[0]) / (1.7 * np.sqrt(count))
    return max(scores, key=scores.__getitem__)
