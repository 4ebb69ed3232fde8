"""This module presents the calibrated map as frames without a throw, which tiles read like any other.

Each piece is computed whole, from the map and from the frames near it, so no value depends on the tiles.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from ....core.beams import NO_THROW
from ....core.box import Box, section_box
from ....core.frame import Array, Frame, Unchopped
from ....model.frame_model import FrameModel
from ....model.scales import CELL, pixel_variance
from ....model.tuning import TUNING
from .comparison import TRUNCATION, CellReader, FrameCells, LocalMean, compare, shifted_linearly
from .model import MAP_TUNING, MapModel

_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class MapPiece:
    """One box of the calibrated map, with all that is needed to compute its values and variances."""

    box: Box
    unchopped: Unchopped
    model: MapModel
    frames: Sequence[tuple[Frame, FrameModel]]
    """The frames that see this box, and so can contradict the map there."""
    least_noise: float
    """The least standard deviation of a pixel, in the sky's unit."""
    reader: CellReader

    def as_frame(self) -> Frame:
        """Return the piece as a frame in the sky's unit.

        Each pixel has its cell's value, and a variance with which the cell's pixels together weigh as the
        cell does.
        """
        origin = self.box.top, self.box.left
        pixels, variance = _Plane(self, 0), _Plane(self, 1)
        return Frame(
            self.unchopped.name, pixels, NO_THROW, variance, 1.0, origin, self.least_noise, auxiliary=True
        )


@dataclass(frozen=True)
class _Plane:
    """A piece's values (index 0) or variances (index 1), which are computed when they are first read."""

    piece: MapPiece
    index: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.piece.box.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box, beam = section_box(section, self.shape), self.piece.model.beam
        whole = box.aligned(beam.cell)
        cells = _cells(self.piece)[self.index][whole.on_level(beam.level).slices]
        return cells.repeat(beam.cell, axis=1).repeat(beam.cell, axis=0)[box.within(whole).slices]


def surroundings(box: Box, model: MapModel, frame: FrameModel) -> Box:
    """Return the box of a frame's pixels that test the map in this box."""
    reach = math.ceil(TRUNCATION * MAP_TUNING.wide_width) * model.beam.cell + model.beam.reach
    return box.grown(frame.optics.reach).grown((reach, reach)).aligned(CELL)


def least_noise(models: Sequence[FrameModel], unit: float) -> float:
    """Return the least noise that a pixel of the map is given, which is that of a frame's pixel.

    A frame cannot check the map any better. So even the deepest map decides only what the frames see poorly.
    """
    return unit * math.sqrt(np.median([pixel_variance(model.variances) for model in models]))


# The values and their variance are read one after the other, and neighbouring tiles share pieces.
@lru_cache(maxsize=16)
def _cells(piece: MapPiece) -> tuple[Array, Array]:
    """Return a piece's values and their variances.

    A variance is noise + coherence · (how far the map may differ from the sky)².
    """
    model = piece.model
    level = model.beam.level
    frames = [
        piece.reader.read(frame, own, surroundings(piece.box, model, own)) for frame, own in piece.frames
    ]
    corners = np.array([piece.box.grown((CELL, CELL)).aligned(CELL), *(frame.sky_box for frame in frames)])
    box = Box(*np.where([True, False] * 2, corners.min(axis=0), corners.max(axis=0)).tolist())
    values, variances = model.cells(piece.unchopped, box)
    shares, squares = np.full((2, *values.shape), np.nan)
    for frame in frames:
        part = frame.sky_box.within(box).on_level(level).slices
        found = _contradiction(frame, values[part], variances[part], piece)
        for total, own in zip((shares, squares), found, strict=True):
            total[part] = np.fmax(total[part], own)
    # Where no frame tests the map, it is as doubtful as it proved to be on the whole.
    shares = np.where(np.isnan(shares), model.mismatch.overall**2, shares)
    # A difference that is everywhere, and not just in some sources, also makes the scale uncertain.
    everywhere = max(model.mismatch.least, min(model.mismatch.typical, model.scale_error / model.scale))
    shares = np.maximum(shares, everywhere**2)
    sky = model.scale * (values - model.zero)
    mean = LocalMean(np.isfinite(values), 1)
    noise = np.maximum(
        (model.scale * model.noise) ** 2 * variances, (piece.least_noise / model.beam.cell) ** 2
    )
    emission = mean(model.scale * (values - model.floor)) ** 2
    differences = (shares + TUNING.last_error**2) * emission + np.nan_to_num(squares) * piece.reader.unit**2
    # No sky is negative.
    differences += np.minimum(mean(sky) + np.sqrt(noise), 0) ** 2
    own = piece.box.within(box).on_level(level).slices
    return sky[own], (noise + TUNING.map_coherence * differences)[own] * model.beam.cell**2


def _contradiction(frame: FrameCells, values: Array, variances: Array, piece: MapPiece) -> Array:
    """Return, for each cell, the squares of the share and of the amount of the map that a frame denies.

    What the map has wrong shows in every beam, so each cell takes the least among its beams that have data.
    It is NaN if there is none.
    """
    model = piece.model
    scale = model.scale / piece.reader.unit
    cell = model.beam.cell
    own = frame.box.within(frame.sky_box).on_level(model.beam.level)
    beams = frame.model.optics.beams
    offsets = [(-dx / cell, -dy / cell) for dx, dy, _ in beams]
    gains = np.array([weight for _, _, weight in beams])[:, None, None]
    found = np.full((2, *values.shape), np.nan)
    for band in compare(frame, values, variances, model):
        squares = (scale * band.chopped - band.blurred) ** 2
        excess = band.nearby(np.maximum(squares - TUNING.threshold**2 * band.variance(scale), 0))
        share = np.minimum(excess / (band.power(scale) + _TINY), 1)
        for total, shown, divisor in zip(found, (share, excess), (1, gains**2), strict=True):
            at_sources = shifted_linearly(
                np.where(band.valid, shown, np.nan), offsets, Box.of(values.shape).within(own)
            )
            np.fmax(total, np.fmin.reduce(np.array(list(at_sources)) / divisor), out=total)
    # The edge of a source that the frame denies lies beyond the cells that show it.
    widened = ndimage.maximum_filter(np.nan_to_num(found), (1, 5, 5))
    return np.where(np.isnan(found) & (widened == 0), np.nan, widened)
