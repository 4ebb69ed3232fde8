"""Fitting resampled frames in bins that hold independent noise: the step before the fit.

The method, its tiles and its checkpoints see only the bins. `unbinning` is the step after the fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame, Pixels, Sampler, Unchopped
from ..core.tiling import Tiling
from ..imaging.binning import Binned, binned_box, circle_in_bins, from_bins
from ..imaging.noise import estimate_noise
from ..imaging.robust import median
from ..imaging.sample import sample_boxes
from ..io.pixels import Pixelwise, weighted_sum
from ..io.scratch import Piece, Store, TiledImage
from .runner import Runner

_SHORTEST_THROW = 7
"""The fewest bins that a throw spans. What seems to be noise on so wide a scale is a smooth sky."""
_ROUNDING = 0.25
"""The most by which a bin may exceed a frame's original pixel, in pixels. Larger bins would blur stars."""
_BLOCK = 1024
"""The side, in pixels, of the squares that are binned or expanded at once."""


def binning_for(frames: Sequence[Frame]) -> int:
    """Return the side of the bins in which the noise of all these frames is about independent."""

    def own(frame: Frame) -> int:
        factor = math.floor(frame.oversampling + _ROUNDING)
        is_short = frame.pattern.has_throw and math.hypot(*frame.pattern.chop) < _SHORTEST_THROW * factor
        return 1 if is_short else factor

    return max(1, *map(own, frames))


def blocks_of(bins: Box, factor: int) -> list[Box]:
    """Cut a box of bins into squares that are small enough to hold in pixels. Tiles do not affect them."""
    side = max(_BLOCK // factor, 1)
    return list(Tiling(bins, (side, side), (0, 0)).cores)


def noise_gain(frame: Frame, factor: int) -> float:
    """Return the noise of a bin over that of a pixel. It is below 1 if a bin holds several samples."""
    return min(max(frame.oversampling, 1) / factor, 1)


def binned_frame(frame: Frame, factor: int, runner: Runner, store: Store) -> Frame:
    """Return a frame on the grid of bins, with its noise measured there.

    Pipelines differ in what they state as the error of a resampled pixel, so only its variation is kept.
    """
    box = binned_box(frame.box, factor)

    def stored(pixels: Pixels) -> Pixels:
        bins = Binned(pixels, factor, frame.origin)
        whole = Box.of(box.shape)
        pieces = runner.map(partial(_read, bins, store), blocks_of(whole, factor), "bin")
        return TiledImage(whole, pieces, np.float64)

    binned = replace(
        frame,
        pixels=stored(frame.pixels),
        pattern=frame.pattern.scaled(1 / factor),
        variance=None,
        origin=(box.top, box.left),
        noise=0.0,
        channel_period=None,
        saturated=tuple(circle_in_bins(core, factor) for core in frame.saturated),
        oversampling=1.0,
        binning=factor,
    )
    noise = estimate_noise(binned)
    if frame.variance is None or not noise:
        return replace(binned, noise=noise)
    variance = stored(frame.variance)
    samples = [variance[each.overlap(box).within(box).slices].ravel() for each in sample_boxes(binned, 128)]
    typical = median(np.concatenate(samples)) * frame.scale**2
    scaled = Pixelwise(weighted_sum, variance, weights=[noise**2 / typical]) if typical > 0 else None
    return replace(binned, noise=noise, variance=scaled)


def _read(pixels: Pixels, store: Store, box: Box) -> Piece:
    return Piece(box, store.keep(pixels[box.slices]))


def binned_map(unchopped: Unchopped, factor: int) -> Unchopped:
    """Return an unchopped map as it is seen from the grid of bins."""
    xx, yy, xy = (each / factor**2 for each in unchopped.beam)
    sample = _BinnedSampler(unchopped.sample, factor)
    return replace(unchopped, sample=sample, beam=(xx, yy, xy), pixel=unchopped.pixel / factor)


@dataclass(frozen=True)
class _BinnedSampler:
    sample: Sampler
    factor: int

    def __call__(self, x: Array, y: Array, smoothing: float, /) -> tuple[Array, Array]:
        return self.sample(from_bins(x, self.factor), from_bins(y, self.factor), smoothing * self.factor)
