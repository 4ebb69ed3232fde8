"""Offsets that a detector's rows, columns and readout channels add to a frame.

They are measured on a residual, from which the sky is gone, and each kind only where it is significant.
In a product that a pipeline has turned, the rows and columns run aslant (see `lines`).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.beams import Beam, BeamPattern
from ..core.box import Box
from ..core.frame import Array, read_box
from ..imaging.noise import noise_of_steps
from ..imaging.robust import median_of_rows, std_about_zero
from .lines import Direction, StarBand
from .tuning import TUNING

_PERIODS = range(8, 65)
"""The columns in a readout channel, or between channels, of the known detectors lie within this."""
_FEWEST = 4
"""The fewest pixels that must share an offset for it to be told from their noise."""


class Stripes(NamedTuple):
    """The offsets that were measured over `box` of a frame."""

    box: Box
    lines: dict[Direction, Array]
    """The offsets of the lines in each direction, by phase and line as in `Direction.gathered`."""
    channels: Array
    """The offsets of the readout channels, by row and by column modulo their period."""
    errors: dict[Direction, Array]
    """The error of each line's offset. A band changes along its length, so that is the band's height."""
    bumps: Array | float = 0.0
    """The error of each pixel from bumps of the background, which lose weight just as bands do."""

    @classmethod
    def none(cls, box: Box) -> Stripes:
        return cls(box, {}, np.zeros((box.shape[0], 1)), {})

    def over(self, box: Box) -> Array:
        """Return the sum of all offsets over any box, with 0 outside their own."""
        image = self.channels[:, np.arange(self.box.shape[1]) % self.channels.shape[1]]
        for direction, offsets in self.lines.items():
            image = image + direction.spread(offsets, self.box.shape)
        return np.nan_to_num(read_box(image, self.box, box, np.float64))

    def variance(self, box: Box) -> Array:
        """Return the variance of the offsets' errors over any box, with 0 outside their own."""
        image = np.zeros(self.box.shape) + np.square(self.bumps)
        for direction, errors in self.errors.items():
            image += direction.spread(errors[None] ** 2, self.box.shape)
        return np.nan_to_num(read_box(image, self.box, box, np.float64))

    def scaled(self, factor: float) -> Stripes:
        lines, errors = (
            {key: factor * own for key, own in each.items()} for each in (self.lines, self.errors)
        )
        return Stripes(self.box, lines, self.channels * factor, errors, self.bumps * factor)

    def rms(self) -> dict[str, float]:
        """Return the root mean square of each kind of stripe that was found."""
        kinds = {direction.name: offsets for direction, offsets in self.lines.items()}
        kinds = {direction.name: errors for direction, errors in self.errors.items()} | kinds
        kinds["channels"] = self.channels
        return {name: float(np.sqrt(np.mean(values**2))) for name, values in kinds.items() if values.any()}


class Readout(NamedTuple):
    """The kinds of stripe that a frame has, before their offsets are measured."""

    lines: dict[Direction, Array]
    """A mask, for each direction, of the lines that have an offset."""
    period: int
    """The period of the channels' pattern in columns, or 0 if there is none."""
    bands: dict[Direction, Array]
    """A mask, for each direction, of the lines that stand out, as do the rows of a bright star."""


class StripeSearch(NamedTuple):
    """This says where a frame's stripes are to be sought."""

    directions: list[Direction]
    """These are the directions of the detector's rows and columns."""
    star_band: StarBand | None


def find_readout(
    image: Array, directions: Sequence[Direction], pattern: BeamPattern, period: int | None, limit: float
) -> Readout:
    """Return the stripes that pass the significance `limit` in an image with NaN for holes.

    `period` is that of the detector's channels, if it is known.
    """
    lines, bands = {}, {}
    for direction in directions:
        gathered = direction.gathered(image, phases=1)[0]
        lag = direction.lag(pattern.chop)
        # Along the throw, a source's own beams line up like a band.
        own = _bands(gathered, round(abs(lag)), limit) & (
            abs(lag) > TUNING.smooth_lines / 2 or not pattern.has_throw
        )
        found = own | _has_line_offsets(gathered, lag, limit)
        if found.any():
            lines[direction], bands[direction] = found, own
    turned = any(direction.slope for direction in directions)
    return Readout(lines, 0 if turned else _channel_period(image, period, limit), bands)


def has_offsets(
    image: Array, directions: Sequence[Direction], pattern: BeamPattern, period: int | None, limit: float
) -> bool:
    """Tell whether lines or channels have offsets throughout an image, which a small part of it can show."""
    for direction in directions:
        if _has_line_offsets(direction.gathered(image, phases=1)[0], direction.lag(pattern.chop), limit):
            return True
    return not any(direction.slope for direction in directions) and _channel_period(image, period, limit) > 0


def stripe_directions(image: Array, edges: Sequence[Direction]) -> list[Direction]:
    """Return the directions of the detector's rows and columns, turned to where the lines agree best.

    The directions of the whole frame's `edges` are the first guess. The image may be a part of that frame.
    """

    def contrast(direction: Direction) -> float:
        sums = direction.sums(detail)
        return float(sums @ sums)

    directions = list(edges)
    for k, direction in enumerate(directions):
        if direction.slope:
            steps = _steps(image) if direction.upright else _steps(image.T).T
            detail = np.pad(steps, [(0, a - b) for a, b in zip(image.shape, steps.shape, strict=True)])
            detail = np.asarray(detail, order="C" if direction.upright else "F")
            directions[k] = direction.refined(contrast, max(image.shape))
    return directions


def measure_stripes(residual: Array, box: Box, readout: Readout) -> Stripes:
    """Return the offsets, as robust means of the residual's pixels that share each."""
    height, width = residual.shape
    rest = residual
    lines: dict[Direction, Array] = {}
    # Each direction is measured again once the others are off.
    for direction, chosen in list(readout.lines.items()) * len(readout.lines):
        if direction in lines:
            rest = rest + direction.spread(lines[direction], box.shape)
        offsets = np.array([_offsets(each) for each in direction.gathered(rest)])
        lines[direction] = offsets * chosen
        rest = rest - direction.spread(lines[direction], box.shape)
    channels = np.zeros((height, 1))
    period = readout.period
    if period:
        rest = np.pad(rest, ((0, 0), (0, -width % period)), constant_values=np.nan)
        channels = np.nan_to_num(_robust_mean(rest.reshape(height, -1, period).swapaxes(1, 2)))
        channels -= channels.mean(axis=1, keepdims=True)
    errors = {each: _band_heights(lines[each]) * own for each, own in readout.bands.items() if own.any()}
    return Stripes(box, lines, channels, errors)


def with_star_band(stripes: Stripes, band: StarBand) -> Stripes:
    """Return the stripes with the errors that a star's band gives the lines of all bright beams."""
    errors = np.maximum(_largest_nearby(band.errors), stripes.errors.get(band.direction, 0))
    return stripes._replace(errors=stripes.errors | {band.direction: errors})


def filaments(data: Array, direction: Direction, beams: Sequence[Beam], limit: float) -> Array:
    """Return a mask of the bright lines that have negative beams, as sky does, and of those beams' lines.

    A fit that is not yet settled can claim such a filament only if it still sees it.
    """
    means = _narrow(_robust_mean(direction.gathered(data, phases=1)[0]))
    # A lone bad line is no filament.
    even = _running_median(np.nan_to_num(means), 3)
    least = limit * noise_of_steps(np.diff(means))
    lags = [round(direction.lag((beam.dx, beam.dy))) for beam in beams]
    found = np.zeros(len(means), bool)
    for width in 3, 7:
        sums = _running_sum(even, width)
        real = sums > least * width**0.5
        for beam, lag in zip(beams[1:], lags[1:], strict=True):
            share = _moved(np.where(np.isnan(means), np.nan, sums), lag) / np.where(real, sums, 1)
            real &= ~(np.abs(share * beams[0].weight / beam.weight - 1) > 1)
        for lag in lags:
            found |= _running_sum(np.nan_to_num(_moved(real * 1.0, -lag)), width) > 0
    return found


def _moved(values: Array, lag: int) -> Array:
    """Return values[k + lag] for each k, with NaN beyond their ends."""
    return np.pad(values, abs(lag), constant_values=np.nan)[abs(lag) + lag :][: len(values)]


def _running_window(values: Array, width: int, beyond: float = 0) -> Array:
    return sliding_window_view(np.pad(values, width // 2, constant_values=beyond), width)


def _running_sum(values: Array, width: int) -> Array:
    return _running_window(values, width).sum(axis=1)


def _running_median(values: Array, width: int) -> Array:
    return median_of_rows(_running_window(values, width, np.nan))


def _wings() -> int:
    """Return the number of lines, around each line of a band, that count as part of that band."""
    return TUNING.smooth_lines // 4 | 1


def _narrow(means: Array) -> Array:
    """Return the part of the lines' means that is too narrow to be a smooth background or sky."""
    return means - _running_median(means, TUNING.smooth_lines | 1)


def _offsets(image: Array) -> Array:
    """Return the robust mean of each row.

    Of the smooth part of those means, a Wiener filter keeps only what white offsets would have.
    """
    means = _robust_mean(image)
    seen = np.isfinite(means)
    if not seen.any():
        return np.zeros(len(means))
    narrow = np.nan_to_num(_narrow(means))
    usual = 2 * std_about_zero(narrow[seen])
    bands = narrow - np.clip(narrow, -usual, usual)
    means = np.where(seen, means - bands - np.mean((means - bands)[seen]), 0)
    waves = np.fft.rfft(np.concatenate([means, means[::-1]]))
    power = np.abs(waves) ** 2
    window = np.hanning(len(waves) // 8 + 3)
    smoothed = np.convolve(power, window, "same") / np.convolve(np.ones_like(power), window, "same")
    # Twice, since the smoothed power of white offsets scatters too. Resampling dims the highest frequencies.
    white = 2 * power[len(power) // 4 : len(power) * 3 // 4 + 1].mean()
    return bands + seen * np.fft.irfft(waves * white / np.maximum(smoothed, white + 1e-300))[: len(means)]


def _band_heights(offsets: Array) -> Array:
    return _largest_nearby(np.abs(_narrow(offsets.mean(axis=0))))


def _largest_nearby(values: Array) -> Array:
    """Return the largest value near each line, since distortion bends a band onto the lines beside it."""
    return _running_window(values, _wings()).max(axis=1)


def _bands(image: Array, lag: int, limit: float) -> Array:
    """Return a mask of the rows that differ from their neighbours in the same sense in all three thirds."""
    counts = np.cumsum(np.isfinite(image), axis=1)
    thirds = (3 * counts - 1) // np.maximum(counts[:, -1:], 1)
    # The short lines in a turned frame's corners would be ruled by single sources.
    long = counts[:, -1:] > counts.max() / 2
    parts = [_narrow(_robust_mean(np.where(long & (thirds == k), image, np.nan))) for k in range(3)]
    scores = np.nan_to_num([part / (std_about_zero(part) or np.inf) for part in parts])
    profile = scores.sum(axis=0)
    # Streaks in the sky have negative copies, and are twice as bright as those are dark.
    if _is_chopped(profile, lag) and np.sum(profile**3) > 0:
        return np.zeros(len(image), bool)
    found = np.maximum(scores.min(axis=0), -scores.max(axis=0)) > limit / np.sqrt(3)
    return _running_sum(found, _wings()) > 0


def _robust_mean(values: Array) -> Array:
    """Return each row's mean by one step of Huber's estimator from the median, or NaN for too few values."""
    middle = median_of_rows(values)[..., None]
    counts = np.isfinite(values).sum(axis=-1, keepdims=True)
    misses = values - middle
    limit = 2 * std_about_zero(misses)
    pulls = np.nansum(np.clip(misses, -limit, limit), -1, keepdims=True)
    return np.where(counts >= _FEWEST, middle + pulls / np.maximum(counts, 1), np.nan)[..., 0]


def _steps(image: Array) -> Array:
    """Return the differences along each row, clipped so that stars count for little, with 0 in holes."""
    steps = np.diff(image, axis=1)
    limit = 2 * std_about_zero(steps)
    return np.nan_to_num(np.clip(steps, -limit, limit))


def _has_line_offsets(image: Array, throw: float, limit: float) -> bool:
    """Return whether the two ends of each row agree on how it differs from the rows beside it.

    Signs are compared, so the few rows of a filament cannot make it so. Third differences drop smooth sky.
    Streaks in the sky itself are known by their negative copies, `throw` rows away.
    """
    bends = _steps(np.diff(image, 2, axis=0).T).T
    if _is_chopped(bends.sum(axis=1), round(abs(throw))):
        return False
    counts = np.cumsum(bends != 0, axis=1)
    first = counts <= counts[:, -1:] / 2
    agreement = np.sign((bends * first).sum(axis=1) * (bends * ~first).sum(axis=1))
    return bool(agreement.sum() > limit * np.sqrt(np.count_nonzero(agreement)))


def _is_chopped(profile: Array, lag: int) -> bool:
    """Return whether a profile has negative copies of itself `lag` lines away."""
    return bool(3 < lag < len(profile) / 2 and profile[lag:] @ profile[:-lag] < -(profile @ profile) / 4)


def _channel_period(image: Array, known: int | None, limit: float) -> int:
    """Return the period at all of whose multiples the rows' detail repeats, or 0 if there is none."""
    if min(image.shape) < _FEWEST:
        return 0
    # Down the columns too, which takes out their offsets, and anything else that all rows share.
    steps = _steps(np.diff(image, 2, axis=0))
    width = image.shape[1] - 1
    lags, pairs = (
        np.fft.irfft((np.abs(np.fft.rfft(each, 2 * width)) ** 2).sum(axis=0))[:width]
        for each in (steps, steps != 0)
    )
    scores = {0: limit}
    for period in [known] if known else _PERIODS:
        count = pairs[period::period].sum()
        if period * _FEWEST <= width and lags[0] > 0 and count >= 1:
            # Differencing along both axes correlates neighbours, which widens the scatter 1.7 times.
            scores[period] = lags[period::period].sum() / (lags[0] / pairs[0]) / (1.7 * np.sqrt(count))
    return max(scores, key=scores.__getitem__)
