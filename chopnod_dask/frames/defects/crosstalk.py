"""Droop and crosstalk: each pixel loses or gains a share of the others that are read at the same moment.

Those lie a fixed number of pixels apart along a row or a column, so a bright star gets a line of ghosts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from ...core.limits import MAX_DETECTOR_SIDE
from ...imaging.robust import robust_std
from .flat import NeighbourNoise

_PERIODS, _USUAL = range(8, 65), (16, 20, 32)
"""The periods in pixels that are tried if they divide the image's side, and those that always are."""
_BRIGHT = 50.0
"""The height in σ above which a pixel casts ghosts."""
_WINGS = 3
"""The number of pixels on each side of a bright one that count with it."""
_STRONGEST = 0.02
"""No ghost is a larger share of its source. Those of a very bright star would else pass for sources."""
_LINES = 48
"""The brightest rows, in which the share is fitted. It bounds the time."""
_FEWEST, _MOST = 6, 0.75
"""So many ghosts, and this share of all, must agree to within a half. A chain of true sources does not."""
_CLEAR = 4.0
"""The least signal-to-noise ratio of one ghost. Many prove no more, as channels share their noise."""
_MISFIT = 0.05
"""A typical ghost differs from an exact copy of its source by at most this share of its power."""
_LARGEST_LOSS = 0.5
"""The largest share of a flat image that crosstalk may take. With more, the ghosts are something else."""


@dataclass(frozen=True)
class CrosstalkCorrected:
    """An image without its crosstalk."""

    pixels: Pixels
    axis: int
    """1 if the ghosts lie along rows, 0 if along columns."""
    period: int
    share: float
    """What a pixel had lost of each of the others; negative if it had gained."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape)
        extent = Box.of(self.shape)
        lines = (
            box._replace(left=0, right=extent.right)
            if self.axis
            else box._replace(top=0, bottom=extent.bottom)
        )
        image = np.moveaxis(read_box(self.pixels, extent, lines, np.float64), self.axis, 1)
        total, count = (
            _read_together(each, self.period) for each in (np.nan_to_num(image), np.isfinite(image))
        )
        # The inverse of g = (1 + s) f − s Σf, where Σg = (1 + s − s n) Σf over the n pixels.
        image = (image + self.share * total / (1 + self.share - self.share * count)) / (1 + self.share)
        return np.moveaxis(image, 1, self.axis)[box.within(lines).slices]


def fit_crosstalk(pixels: Pixels, noise: NeighbourNoise) -> CrosstalkCorrected | None:
    """Return the image without its crosstalk, or None unless bright sources show ghosts."""
    extent = Box.of(pixels.shape)
    if max(extent.shape) > MAX_DETECTOR_SIDE:
        return None
    image = np.asarray(pixels[:, :])
    best = None
    most = 0.0
    for axis, every in (1, image), (0, image.T):
        highest = np.fmax.reduce(every, axis=1)
        lowest = np.fmin.reduce(every, axis=1)
        peaks = np.nan_to_num(np.fmax(highest - noise.level, noise.level - lowest), posinf=0) / noise.sigma
        # As many pixels are fitted on a large detector as on a small one.
        count = min(_LINES, _LINES * 512 // every.shape[1])
        chosen = sorted(k for k in np.argsort(-peaks)[:count] if peaks[k] > _BRIGHT)
        if not chosen:
            return None
        lines = (every[chosen].astype(np.float64) - noise.level) / noise.sigma
        lines[np.isinf(lines)] = np.nan
        least = np.maximum(_BRIGHT, _STRONGEST * peaks[chosen, None])
        bright = _window_sum(np.abs(lines) > least, 2 * _WINGS + 1) > 0
        # Each run of adjacent lines holds one star or one of its beams.
        runs = np.flatnonzero(np.diff(chosen, prepend=-2) > 1)
        for period in (p for p in _PERIODS if p in _USUAL or lines.shape[1] % p == 0):
            share, explained = _fit(lines, bright, runs, period)
            is_plausible = abs(share) < min(_STRONGEST, _LARGEST_LOSS * period / lines.shape[1])
            # Half the true period and twice it each explain only half of the ghosts' power.
            if explained > most and is_plausible:
                best = CrosstalkCorrected(pixels, axis, period, share)
                most = explained
    return best


def _fit(lines: Array, bright: Array, runs: Array, period: int) -> tuple[float, float]:
    """Return the share that goes into a ghost, and the power that the ghosts explain; zeros if unclear."""
    seen = np.isfinite(lines) & ~bright
    ghosts = _read_together(np.where(bright, np.nan_to_num(lines), 0), period)
    data, model = (_detail(image, seen, period) for image in (lines, ghosts))
    starts = np.arange(0, lines.shape[1], period)
    overlap, power = (np.add.reduceat((model * other).sum(axis=0), starts) for other in (data, model))
    used = power > power.max() / 4
    if used.sum() < _FEWEST:
        return 0.0, 0.0
    shares = -overlap[used] / power[used]
    share = float(np.median(shares))
    if np.count_nonzero(np.abs(shares - share) < abs(share) / 2) < max(_FEWEST, _MOST * len(shares)):
        return 0.0, 0.0
    noise = max(robust_std(data[seen]), 1)
    if abs(share) * math.sqrt(np.median(power[used])) <= _CLEAR * noise:
        return 0.0, 0.0
    # Ghosts of the other sign than their source cannot be sky, so they need no further proof.
    if share < 0 and not _are_copies(
        data / noise, -share * model / noise, seen & (ghosts != 0), runs, starts
    ):
        return 0.0, 0.0
    return share, float(np.sum(data**2 - (data + share * model) ** 2))


def _are_copies(data: Array, ghosts: Array, inside: Array, runs: Array, starts: Array) -> bool:
    """Return whether the data show each predicted ghost, and most of them just as they are predicted.

    Crosstalk copies every bright source, pixel for pixel, to every period of its lines. A row of true sources
    has gaps, differs from such copies in flux and place, or does not repeat beside the other bright sources.
    The data have unit noise. `runs` and `starts` divide their rows and columns into cells of one ghost each.
    """

    def by_cell(values: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(values * inside, runs, axis=0), starts, axis=1)

    def power(image: Array) -> Array:
        """Return each cell's power above that of the noise."""
        return by_cell(image**2 - 1)

    due = by_cell(ghosts**2)
    shown = by_cell(data * ghosts)
    # A true source on a ghost spoils its fit, but does not leave its place empty.
    missing = (shown + _CLEAR * np.sqrt(due) < due / 2) & (power(data) < due / 3)
    strong = due > due.max() / 4
    return not missing.any() and bool(np.median(power(data - ghosts)[strong] / due[strong]) < _MISFIT)


def _detail(lines: Array, seen: Array, period: int) -> Array:
    """Subtract the running mean over a period, which holds the background and stripes.

    Put 0 where not seen.
    """
    values = np.where(seen, lines, 0)
    return np.where(seen, values - _window_sum(values, period) / np.maximum(_window_sum(seen, period), 1), 0)


def _window_sum(lines: Array, width: int) -> Array:
    running = np.pad(lines, ((0, 0), (width // 2 + 1, (width - 1) // 2))).cumsum(axis=1)
    return running[:, width:] - running[:, :-width]


def _read_together(lines: Array, period: int) -> Array:
    """Return, at each pixel, the sum over those of its line that lie whole periods away, itself included."""
    length = lines.shape[1]
    padded = np.ascontiguousarray(np.pad(lines, ((0, 0), (0, -length % period))))
    return padded.reshape(len(lines), padded.shape[1] // period, period).sum(axis=1)[
        :, np.arange(length) % period
    ]
