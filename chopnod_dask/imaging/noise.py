"""The noise of an image's pixels: quick estimates, and the full one for a chopped frame.

The full one reads a bounded sample. Noise is measured in the fine detail of the quietest parts. In a crowded
field that detail still holds sky, but the sky's share repeats one chop away with the opposite sign and the
noise does not, so the covariance at that distance tells how much to take off.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.beams import BeamPattern, Offset
from ..core.box import Box
from ..core.frame import Array, Frame
from .binning import binned, cells
from .holes import zero_padding
from .robust import fine_detail, robust_std, std_about_zero
from .sample import sample_boxes

_CROWDED = 0.2
"""The ratio of the sky's variance to the noise's above which only the finest detail is clean enough."""
_RESAMPLED = 0.6
"""The share of the variance in the finest detail below which neighbouring pixels share their noise."""
_MOST_GAIN = 3.0
"""The largest factor by which binning may raise the variance, since binned detail holds more sky."""
_CELL = 16
"""The side, in pixels, of the cells among which the quiet ones are chosen."""
_CLIP = 4.5
"""The number of standard deviations beyond which detail is left out."""


def pixel_noise(image: Array) -> float:
    """Return the standard deviation of an image's white noise, whatever its slopes, rows and columns."""
    return robust_std(fine_detail(image).astype(np.float64))


def noise_of_steps(steps: Array) -> float:
    """Return the noise of a pixel, given differences between neighbours.

    Unlike `pixel_noise`, it needs no more than single rows, and it sees more of a resampled frame's noise.
    """
    return std_about_zero(steps) / math.sqrt(2)


def shrunk_excess(excess: Array | float, chance: Array | float) -> Array | float:
    """Return the logarithm of a local noise's excess, less the part of it that may be chance.

    An excess as large as `chance` counts by half, and a much larger one in full.
    """
    return excess**3 / (excess**2 + chance**2)


def estimate_noise(frame: Frame) -> float:
    """Return the typical standard deviation of a frame's pixels, or 0 if they are flat or too few."""
    if frame.noise:
        return frame.noise
    boxes = sample_boxes(frame, 128)
    if frame.variance is not None:
        stated = np.concatenate([np.ravel(frame.read_variance(box)) for box in boxes])  # type: ignore[arg-type]
        stated = stated[np.isfinite(stated) & (stated > 0)]
        if stated.size:
            return math.sqrt(np.median(stated))
    images = [frame.read(box) for box in boxes]
    peak = max(np.nanmax(np.abs(image), initial=0) for image in images)
    if not peak:
        return 0.0
    # Padding would pass for quiet sky.
    images = [np.where(zero_padding(image), np.nan, image) / peak for image in images]
    moved = [_moved(frame, box, frame.pattern.chop) / peak for box in boxes]
    # Resampling makes neighbours alike, so detail is best taken between pixels two apart.
    variance, sky = _noise_and_sky(images, moved, frame.pattern, 2)
    if np.isnan(variance):
        steps = np.concatenate([np.diff(images[0], axis=axis).ravel() for axis in (0, 1)])
        return float(peak * noise_of_steps(steps))
    finest = _noise_and_sky(images, moved, frame.pattern, 1)[0]
    if sky < variance and finest < _RESAMPLED * variance:
        variance = min(max(_binned_variance(images), variance), _MOST_GAIN * variance)
    elif sky > _CROWDED * variance:
        variance = min(variance, finest)
    return float(peak * math.sqrt(variance))


def _noise_and_sky(
    images: list[Array], moved: list[Array], pattern: BeamPattern, lag: int
) -> tuple[float, float]:
    """Return the variances of noise and of sky in the quiet detail, or NaN if there is too little of it.

    `moved` holds the images as they are one chop away, and `lag` is that of `fine_detail`.
    """
    here, there = (
        np.concatenate([cells(fine_detail(image, lag), _CELL) for image in group])
        for group in (images, moved)
    )
    if np.count_nonzero(np.isfinite(here)) < _CELL**2:
        return math.nan, math.nan
    variance = _quiet_variance(here)
    # Under a shorter chop the two details share pixels, and with them noise.
    apart = max(map(abs, pattern.chop)) > 2 * lag + 1
    share = _sky_share(here, there, pattern) if variance and apart else 0.0
    return variance * (1 - share), variance * share


def _binned_variance(images: list[Array]) -> float:
    """Return the variance of white noise that would disturb a source of 4 × 4 pixels as much."""
    details = [cells(fine_detail(4 * binned(image, 4), 1), _CELL // 2) for image in images]
    return _quiet_variance(np.concatenate(details)) if all(detail.size for detail in details) else 0.0


def _moved(frame: Frame, box: Box, by: Offset) -> Array:
    """Return f(x + by) over the box, by Lanczos interpolation.

    The shifts of `registration` and `model.optics` would load SciPy's FFT or a kernel at every start.
    """
    whole = (math.floor(by[1]), math.floor(by[0]))
    image = frame.read(
        Box.of((box.shape[0] + 5, box.shape[1] + 5), (box.top + whole[0] - 2, box.left + whole[1] - 2))
    )
    for length, fraction in zip(box.shape, (by[1] - whole[0], by[0] - whole[1]), strict=True):
        distance = np.arange(-2, 4) - fraction
        taps = np.sinc(distance) * np.sinc(distance / 3)
        image = np.transpose(
            sum(tap * image[k : k + length] for k, tap in enumerate(taps) if abs(tap) > 1e-9)
        )
    return image


def _mean_rows(values: Array) -> tuple[Array, Array]:
    """Return the mean and the count of each row's finite values."""
    good = np.isfinite(values)
    counts = good.sum(axis=1)
    return np.where(good, values, 0).sum(axis=1) / np.maximum(counts, 1), counts


def _quiet(power: Array, counts: Array) -> Array:
    """Return which cells have no more power than noise alone would give, judged from the quietest."""
    # Cells of exact zeros are padding, not quiet sky.
    usable = (counts >= counts.max() / 2) & (power > 0)
    return usable & (power <= 2.2 * np.quantile(power[usable], 0.2)) if usable.any() else usable


def _quiet_variance(detail: Array) -> float:
    """Return the clipped mean square of the quiet cells, which are the rows of `detail`."""
    squares = detail**2
    for _ in range(2):
        power, counts = _mean_rows(squares)
        quiet = _quiet(power, counts)
        if not quiet.any():
            return 0.0
        variance = float(power[quiet].mean())
        squares = np.where(squares > _CLIP**2 * variance, np.nan, squares)
    return variance


def _sky_share(here: Array, there: Array, pattern: BeamPattern) -> float:
    """Return the share of the quiet cells' detail that is sky, less what chance alone could give."""
    power, counts = _mean_rows((here**2 + there**2) / 2)
    quiet = _quiet(power, counts)
    if not counts[quiet].sum():
        return 0.0
    correlation = _mean_rows(here * there)[0][quiet].sum() / power[quiet].sum()
    weights = {(round(beam.dx, 6), round(beam.dy, 6)): beam.weight for beam in pattern.beams}
    dx, dy = pattern.chop
    echo = sum(
        beam.weight * weights.get((round(beam.dx + dx, 6), round(beam.dy + dy, 6)), 0)
        for beam in pattern.beams
    )
    expected = echo / sum(weight**2 for weight in weights.values())
    if expected >= 0:
        return 0.0
    chance = 2 / math.sqrt(counts[quiet].sum()) / -expected
    share = correlation / expected
    return float(min(share, 1 - chance)) if share > 2 * chance and chance < 1 else 0.0
