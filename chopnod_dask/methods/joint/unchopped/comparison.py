"""This module compares the map with a frame, on the scales that both measure.

Chopping and blurring commute. So if the map shows the frame's sky, the chopped map Am equals the blurred
frame Bf, but for noise. That holds whatever the throw cannot see, and needs no fitted sky. The two are
compared in bands, since a frame's background may rule the wider one.

Images of the map's cells have NaN where they lack data.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....core.beams import Offset
from ....core.box import Box
from ....core.frame import Array, Frame
from ....kernels.pyramid import resample
from ....kernels.smooth import correlated
from ....model.frame_model import FrameModel, read_planes
from ....model.scales import CELL, power_spectrum
from .model import MAP_TUNING, MapModel

FREQUENCIES = np.pi * (np.arange(-48, 48) + 0.5) / 48
"""The frequencies along each axis, in radians a cell, at which spectra of noise are sampled."""
_TINY = 1e-12
TRUNCATION = 3.0
"""A Gaussian reaches this many standard deviations."""
_PREFILTER = (math.sqrt(3) - 2) ** np.abs(np.arange(-8, 9))
"""These taps turn values into the coefficients of a cubic spline through them, but for a factor."""


class LocalMean:
    """This takes the mean of the valid cells under a Gaussian, which is 0 far from any of them."""

    def __init__(self, valid: Array, width: float) -> None:
        reach = int(TRUNCATION * width + 0.5)
        taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        self._valid = valid
        self._taps = taps / taps.sum()
        self._cover = np.maximum(correlated(valid.astype(float), self._taps, self._taps), _TINY)

    def __call__(self, image: Array) -> Array:
        return correlated(np.where(self._valid, image, 0.0), self._taps, self._taps) / self._cover


def shifted_linearly(cells: Array, offsets: Iterable[Offset], box: Box) -> Iterator[Array]:
    """Yield a box of the cells as shifted by each (dx, dy), with NaN where that needs missing cells."""
    valid = np.isfinite(cells)
    planes = np.where(valid, cells, 0.0), valid.astype(float)
    for dx, dy in offsets:
        down, across = (np.array([each % 1, 1 - each % 1]) for each in (dy, dx))
        source = Box.of(box.shape, (box.top - math.floor(dy), box.left - math.floor(dx)))
        total, cover = (correlated(plane, down, across, source) for plane in planes)
        yield total / np.where(cover > 0.999, cover, np.nan)


def shifted_by_spline(cells: Array, offsets: Iterable[Offset], box: Box) -> Iterator[Array]:
    """Yield a box of the cells as shifted by a cubic spline, with local means in place of missing cells."""
    valid = np.isfinite(cells)
    border = len(_PREFILTER) // 2 + 2
    whole = np.pad(
        cells if valid.all() else np.where(valid, cells, LocalMean(valid, 1.5)(cells)), border, "edge"
    )
    for dx, dy in offsets:
        corner = border + box.top - math.floor(dy), border + box.left - math.floor(dx)
        yield correlated(whole, _spline_taps(dy % 1), _spline_taps(dx % 1), Box.of(box.shape, corner))


def _spline_taps(fraction: float) -> Array:
    """Return the taps that interpolate a cubic spline this far before a cell."""
    distances = np.abs(np.arange(-2, 2) + fraction)
    taps = np.convolve(np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3, _PREFILTER)
    return np.asarray(taps / taps.sum())


class FrameCells(NamedTuple):
    """A box of a frame, in the fit's unit and averaged down to the map's cells. Missing pixels count as 0."""

    box: Box
    model: FrameModel
    data: Array
    cover: Array
    """The share of each cell that has data."""
    weights: Array

    @property
    def sky_box(self) -> Box:
        """The box of the sky that the frame's beams see from `box`."""
        return self.box.grown(self.model.optics.reach).aligned(CELL)


class CellReader(NamedTuple):
    """Reads frames as the fit does, and averages them down to the map's cells."""

    level: int
    """The level of the pyramid whose pixels are the map's cells."""
    unit: float
    """The fit's unit, in the data's."""
    despike: bool

    def read(self, frame: Frame, model: FrameModel, box: Box) -> FrameCells:
        """Return a box of a frame, with a border in which the map shows what lies just off the frame."""
        border = 3 << self.level
        box = box.overlap(frame.box).grown((border, border)).aligned(CELL)
        data, weights = read_planes(frame, model, box, self.unit, self.despike, "f4")
        valid = np.isfinite(data)
        planes = np.where(valid, data, 0), valid.astype(np.float32), weights * valid
        return FrameCells(box, model, *(resample(each, 0, self.level).astype(np.float64) for each in planes))


class ComparedBand(NamedTuple):
    """The map and a frame in one band, over the frame's cells. All is 0 where they cannot be compared."""

    valid: Array
    chopped: Array
    """The map under the frame's beams, in the map's unit."""
    blurred: Array
    """The frame under the map's beam, in the fit's unit."""
    map_variance: Array
    frame_variance: Array
    lost: Array
    """The square, in the map's unit, of what `blurred` may lack where the beam leaves the frame's data."""
    map_spectrum: Array
    """The power of the noise in `chopped`, on a grid of `FREQUENCIES`. Its sum is 1."""
    nearby: LocalMean
    """This takes an image's local mean over the valid cells."""

    def noise(self, scale: float) -> Array:
        """Return the variance that noise gives the difference of the frame and the scaled map."""
        return self.frame_variance + scale**2 * self.map_variance

    def variance(self, scale: float) -> Array:
        """Return the whole variance of that difference, if the map and the frame show one sky."""
        return self.noise(scale) + scale**2 * self.lost

    def power(self, scale: float) -> Array:
        """Return the local mean square of the frame or the scaled map, whichever is larger."""
        return self.nearby(np.maximum((scale * self.chopped) ** 2, self.blurred**2))


def compare(
    frame: FrameCells, values: Array, variances: Array, model: MapModel, shift: Offset = (0.0, 0.0)
) -> list[ComparedBand]:
    """Return the map and the frame in each band, given the map's cells over the frame's `sky_box`.

    `shift` is the offset, in pixels, at which those cells still show the sky.
    """
    beam, beams = model.beam, frame.model.optics.beams
    own = frame.box.within(frame.sky_box).on_level(beam.level)
    offsets = [((dx - shift[0]) / beam.cell, (dy - shift[1]) / beam.cell) for dx, dy, _ in beams]
    gains = np.array([weight for _, _, weight in beams])
    # The variances lack the same cells as the values.
    spread = np.tensordot(gains**2 / np.sum(gains**2), list(shifted_linearly(variances, offsets, own)), 1)
    chopped = np.tensordot(gains, list(shifted_by_spline(values - model.floor, offsets, own)), 1)
    chopped[np.isnan(spread)] = np.nan
    cover, weights = beam.blur(frame.cover), beam.blur(frame.weights)
    valid = (cover > MAP_TUNING.least_cover) & (weights > _TINY) & np.isfinite(chopped)
    blurred = beam.blur(frame.data) / np.maximum(cover, _TINY)
    # What is missing may be as bright as anything that the map shows within the beam's wings.
    side = 2 * math.ceil(2 * beam.width / beam.cell) + 1
    lost = (
        MAP_TUNING.lost_brightness
        * (1 - cover)
        * ndimage.maximum_filter(np.abs(np.nan_to_num(chopped)), side)
    ) ** 2
    widths = MAP_TUNING.fine_width, MAP_TUNING.middle_width, MAP_TUNING.wide_width
    means = [LocalMean(valid, width) for width in widths]
    smoothed = [(mean(chopped), mean(blurred), mean(lost)) for mean in means]

    down, across = FREQUENCIES[:, None], FREQUENCIES
    squares = down**2 + across**2
    in_pixels = np.abs(FREQUENCIES) / beam.cell
    chop = sum(
        weight * np.exp(1j * down * dy / beam.cell) * np.exp(1j * across * dx / beam.cell)
        for dx, dy, weight in beams
    )
    of_map = model.noise**2 * np.abs(chop) ** 2 * np.outer(*[model.noise_power(FREQUENCIES)] * 2)
    of_frame = power_spectrum(frame.model.variances, in_pixels, in_pixels) / beam.cell**2
    of_frame = of_frame * np.exp(-squares * (beam.width / beam.cell) ** 2)
    bands = []
    for (fine, wide), pair in zip(pairwise(smoothed), pairwise(widths), strict=True):
        passed = np.subtract(*(np.exp(-squares * width**2 / 2) for width in pair)) ** 2
        spectrum = of_map * passed
        planes = (
            fine[0] - wide[0],
            fine[1] - wide[1],
            spread * spectrum.mean(),
            np.mean(of_frame * passed) / np.maximum(weights, _TINY),
            fine[2] + wide[2],
        )
        shown = (np.where(valid, each, 0.0) for each in planes)
        bands.append(ComparedBand._make([valid, *shown, spectrum / (spectrum.sum() or 1), means[1]]))
    return bands
