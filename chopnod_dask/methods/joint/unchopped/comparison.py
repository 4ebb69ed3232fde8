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
"""The σ, in cells, of three Gaussians. Each band is the difference of two neighbours among them."""
BAND_REACH = 24
"""The distance, in cells, to which the widest of those Gaussians reaches."""
_LEAST_COVER = 0.75
"""The share of the beam that must lie on the frame's data."""
_LOST = 1.5
"""The brightness assumed where the beam leaves the frame's data, over the chopped map's highest nearby."""
FREQUENCIES = np.pi * (np.arange(-48, 48) + 0.5) / 48
"""The frequencies along each axis, in radians a cell, at which spectra of noise are sampled."""
_TINY = 1e-12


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
    tuning: Tuning

    def read(self, frame: Frame, model: FrameModel, box: Box) -> FrameCells:
        """Return a box of a frame, with a border in which the map shows what lies just off the frame."""
        border = 3 << self.level
        box = box.overlap(frame.box).grown((border, border)).aligned(CELL)
        data, weights = read_planes(frame, model, box, self.unit, self.despike, self.tuning, "f4")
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

    def noise(self, scale: float) -> Array:
        """Return the variance that noise gives the difference of the frame and the scaled map."""
        return self.frame_variance + scale**2 * self.map_variance

    def variance(self, scale: float) -> Array:
        """Return the whole variance of that difference, if the map and the frame show one sky."""
        return self.noise(scale) + scale**2 * self.lost

    def power(self, scale: float) -> Array:
        """Return the local mean square of the frame or the scaled map, whichever is larger."""
        return self.nearby(np.maximum((scale * self.chopped) ** 2, self.blurred**2))

    def nearby(self, image: Array) -> Array:
        """Return an image's local mean over the valid cells."""
        return gaussian_mean(image, self.valid, _WIDTHS[1])


def moved(cells: Array, dy: float, dx: float, order: int) -> Array:
    """Return the cells shifted by a spline of this order, with NaN where that needs missing cells."""
    valid = np.isfinite(cells)
    known = ndimage.shift(valid.astype(np.float64), (dy, dx), order=1, mode="grid-constant") > 0.999
    whole = np.where(valid, cells, gaussian_mean(cells, valid, 1.5))
    return np.where(known, ndimage.shift(whole, (dy, dx), order=order, mode="nearest"), np.nan)


def compare(frame: FrameCells, values: Array, variances: Array, model: MapModel) -> list[ComparedBand]:
    """Return the map and the frame in each band, given the map's cells over the frame's `sky_box`."""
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

    down, across = FREQUENCIES[:, None], FREQUENCIES
    squares = down**2 + across**2
    in_pixels = np.abs(FREQUENCIES) / beam.cell
    chop = sum(weight * np.exp(1j * (down * dy + across * dx) / beam.cell) for dx, dy, weight in beams)
    of_map = model.noise**2 * np.abs(chop) ** 2 * np.outer(*[model.noise_power(FREQUENCIES)] * 2)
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
