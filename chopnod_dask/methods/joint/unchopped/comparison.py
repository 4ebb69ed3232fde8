"""The map beside a frame, on the scales that both measure.

Chopping and blurring commute. So if the map shows the frame's sky, the chopped map Am equals the blurred
frame Bf, but for noise. That holds whatever the throw cannot see, and needs no fitted sky. The two are
compared in bands, since a frame's background may rule the wider one.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....core.box import Box
from ....core.frame import Array, Frame
from ....imaging.filters import gaussian_mean
from ....kernels.pyramid import resample
from ....model.frame_model import FrameModel, read_planes
from ....model.scales import CELL, power_spectrum
from ....model.tuning import Tuning
from .model import MapModel

_WIDTHS = 0.8, 2.5, 8.0
"""In cells: each band is the difference of two of these Gaussians."""
BAND_REACH = 24
"""In cells."""
_LEAST_COVER = 0.75
"""The share of the beam that must lie on the frame's data."""
_LOST = 1.5
"""What the rest of the beam holds, over the brightest of the chopped map nearby, which is blurred."""
_WAVES = np.pi * (np.arange(-48, 48) + 0.5) / 48
_TINY = 1e-12


class FrameCells(NamedTuple):
    """A box of a frame, in the fit's unit and averaged down to the map's cells. Missing pixels count as 0."""

    box: Box
    model: FrameModel
    data: Array
    cover: Array
    weights: Array

    @classmethod
    def read(
        cls, frame: Frame, model: FrameModel, box: Box, level: int, unit: float, despike: bool, tuning: Tuning
    ) -> FrameCells:
        # With a border, in which the map shows what lies just off the frame.
        box = box.overlap(frame.box).grown((3 << level, 3 << level)).aligned(CELL)
        data, weights = read_planes(frame, model, box, unit, despike, tuning, "f4")
        valid = np.isfinite(data)
        data = np.where(valid, data, 0)
        planes = data, valid.astype(np.float32), weights * valid
        return cls(box, model, *(resample(each, 0, level).astype(np.float64) for each in planes))

    @property
    def sky_box(self) -> Box:
        """What its beams see."""
        return self.box.grown(self.model.optics.reach).aligned(CELL)


class ComparedBand(NamedTuple):
    """Over a frame's cells; 0 where the two cannot be compared."""

    valid: Array
    chopped: Array
    """The map, in its own unit."""
    blurred: Array
    """The frame."""
    map_variance: Array
    frame_variance: Array
    lost: Array
    """In the map's unit, the square of what `blurred` may lack where the beam falls off the frame's data."""
    map_spectrum: Array
    """Of the noise in `chopped`, over `waves()`; its sum is 1."""

    def noise(self, scale: float) -> Array:
        return self.frame_variance + scale**2 * self.map_variance

    def variance(self, scale: float) -> Array:
        """Of their difference, if they show one sky."""
        return self.noise(scale) + scale**2 * self.lost

    def power(self, scale: float) -> Array:
        """The mean square nearby, of whichever is larger."""
        return self.nearby(np.maximum((scale * self.chopped) ** 2, self.blurred**2))

    def nearby(self, image: Array) -> Array:
        return gaussian_mean(image, self.valid, _WIDTHS[1])


def waves() -> tuple[Array, Array]:
    """Down and across, in radians for each cell."""
    return _WAVES[:, None], _WAVES[None, :]


def moved(cells: Array, dy: float, dx: float, order: int) -> Array:
    """NaN where that needs cells which are NaN, or beyond the edge."""
    valid = np.isfinite(cells)
    known = ndimage.shift(valid.astype(np.float64), (dy, dx), order=1, mode="grid-constant") > 0.999
    whole = np.where(valid, cells, gaussian_mean(cells, valid, 1.5))
    return np.where(known, ndimage.shift(whole, (dy, dx), order=order, mode="nearest"), np.nan)


def compare(frame: FrameCells, values: Array, variances: Array, model: MapModel) -> list[ComparedBand]:
    """`values` and `variances` are the map's over the frame's `sky_box`."""
    beam, beams = model.beam, frame.model.optics.beams
    own = frame.box.within(frame.sky_box).on_level(beam.level).slices
    chopped, spread = np.zeros((2, *frame.data.shape))
    for dx, dy, weight in beams:
        chopped += weight * moved(values - model.floor, dy / beam.cell, dx / beam.cell, 3)[own]
        spread += weight**2 * moved(variances, dy / beam.cell, dx / beam.cell, 1)[own]
    spread /= sum(weight**2 for _, _, weight in beams)
    cover, weights = beam.blur(frame.cover), beam.blur(frame.weights)
    valid = (cover > _LEAST_COVER) & (weights > _TINY) & np.isfinite(chopped + spread)
    blurred = beam.blur(frame.data) / np.maximum(cover, _TINY)
    means = [[gaussian_mean(each, valid, width) for each in (chopped, blurred)] for width in _WIDTHS]
    # What is missing may be as bright as anything that the map shows within the beam's wings.
    side = 2 * math.ceil(2 * beam.width / beam.cell) + 1
    lost = (_LOST * (1 - cover) * ndimage.maximum_filter(np.abs(np.nan_to_num(chopped)), side)) ** 2

    down, across = waves()
    squares, in_pixels = down**2 + across**2, np.abs(_WAVES) / beam.cell
    chop = sum(weight * np.exp(1j * (down * dy + across * dx) / beam.cell) for dx, dy, weight in beams)
    of_map = model.noise**2 * np.abs(chop) ** 2 * np.outer(*[model.noise_power(_WAVES)] * 2)
    of_frame = power_spectrum(frame.model.variances, in_pixels, in_pixels) / beam.cell**2
    of_frame = of_frame * np.exp(-squares * (beam.width / beam.cell) ** 2)
    bands = []
    for (fine, wide), widths in zip(pairwise(means), pairwise(_WIDTHS), strict=True):
        passed = np.subtract(*(np.exp(-squares * width**2 / 2) for width in widths)) ** 2
        spectrum = of_map * passed
        planes = (
            fine[0] - wide[0],
            fine[1] - wide[1],
            spread * spectrum.mean(),
            np.mean(of_frame * passed) / np.maximum(weights, _TINY),
            gaussian_mean(lost, valid, widths[0]) + gaussian_mean(lost, valid, widths[1]),
        )
        shown = (np.where(valid, each, 0.0) for each in planes)
        bands.append(ComparedBand._make([valid, *shown, spectrum / (spectrum.sum() or 1)]))
    return bands
