"""This module adds an unchopped map to a joint method whose frames are measured."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.errors import InputError
from ....core.frame import Array, Frame, Unchopped
from ....core.problems import Gravity, Problem, doubtful
from ....core.tiling import ParallelMap
from ....model.frame_model import FrameModel
from ....model.scales import CELL, LEVELS
from ....model.tuning import TUNING
from ....options.settings import Settings
from ..method import Joint
from .calibration import Window, calibrate, with_zero
from .comparison import CellReader, LocalMean
from .model import MAP_TUNING, MapModel
from .pieces import MapPiece, least_noise, surroundings
from .term import MapFit

_PIECE = 1024
"""The largest side of a piece, in pixels, which bounds the memory that its frames take."""


class _MapSummary(NamedTuple):
    """The map's lowest level and highest contrast in each square of CELL pixels, or NaN without data."""

    box: Box
    lowest: Array
    contrast: Array

    def part(self, box: Box) -> tuple[slice, slice]:
        """Return the slices of the squares that a box of the grid touches."""
        return box.aligned(CELL).overlap(self.box).within(self.box).on_level(LEVELS - 1).slices


def with_map(
    method: Joint,
    frames: Sequence[Frame],
    shape: Shape,
    unchopped: Unchopped,
    settings: Settings,
    parallel_map: ParallelMap,
) -> tuple[Joint, list[Frame]]:
    """Return the method with the map's term, and the map's pieces, which follow the frames in its data.

    If the map's scale cannot be found, the method only gains a warning, and there are no pieces.
    """
    problems = (*method.problems, *_reading_warnings(unchopped, settings))
    model = MapModel.of(unchopped)
    reader = CellReader(model.beam.level, method.unit, method.despike)
    seen = Box.of(shape).grown(method.margin).aligned(model.beam.cell)
    summary = _summary(unchopped, model, seen.aligned(CELL), parallel_map)
    measured = list(zip(frames, method.models.values(), strict=True))
    windows = _windows(measured, summary, model)
    if not windows:
        raise InputError(
            f"misses the field: it has no valid pixel where {frames[0].name} lies",
            code="map-misses-field",
            file=unchopped.name,
        )
    model = model._replace(floor=float(np.nanquantile(summary.lowest, MAP_TUNING.lowest_quantile)))
    model = calibrate(unchopped, model, [reader.read(*each) for each in windows], reader, settings)
    if not model.scale > TUNING.match_significance * model.scale_error:
        cause = (
            "was not used, since its scale cannot be found: it has too little structure "
            "in common with the frames"
        )
        unused = doubtful(
            "map-unused", cause, "check its WCS and beam, or give --unchopped-scale", file=unchopped.name
        )
        return replace(method, problems=(*problems, unused)), []
    faintest = min(windows, key=lambda window: np.nanmin(summary.lowest[summary.part(window.box)]))
    usual_lowest = float(np.nanmedian(summary.lowest))
    model = with_zero(unchopped, model, usual_lowest, faintest, method, settings.unchopped_zero)

    pieces = []
    least = least_noise(list(method.models.values()), method.unit)
    for box in (each.overlap(seen) for each in _squares(summary.box, _PIECE)):
        near = [
            (frame, own) for frame, own in measured if surroundings(box, model, own).overlap(frame.box).area
        ]
        if near and np.isfinite(summary.contrast[summary.part(box)]).any():
            pieces.append(MapPiece(box, unchopped, model, near, least, reader).as_frame())
    given = settings.unchopped_scale is not None, settings.unchopped_zero is not None
    widened = model.beam.width / MapModel.of(unchopped).beam.width
    fit = MapFit(unchopped.name, model, unchopped.unit, unchopped.conversion, *given, widened)
    # The sky must go on for as far as the beam of the map's last cell.
    rows, columns = (side + model.beam.cell + model.beam.reach for side in method.margin)
    method = replace(
        method,
        unchopped=fit,
        slots=method.slots + 1,
        margin=(rows, columns),
        problems=(*problems, *fit.problems()),
        # The map holds the sky above zero, so cheap fine components could follow the noise on both sides.
        adaptation=method.adaptation._replace(filled=False),
    )
    return method, pieces


def _reading_warnings(unchopped: Unchopped, settings: Settings) -> Iterator[Problem]:
    """Yield the warnings from reading the map. Its error plane does not matter if its noise is given."""
    for problem in unchopped.problems:
        overridden = problem.code == "errors-ignored" and settings.unchopped_noise is not None
        if problem.gravity is not Gravity.NOTE and not overridden:
            yield problem.about(unchopped.name)


def _squares(box: Box, side: int) -> Iterator[Box]:
    """Yield the fewest boxes of about equal size, and at most this side, that fill the box."""
    sides = [math.ceil(length / math.ceil(length / side) / CELL) * CELL for length in box.shape]
    for corner in itertools.product(
        range(box.top, box.bottom, sides[0]), range(box.left, box.right, sides[1])
    ):
        yield Box.of((sides[0], sides[1]), corner).overlap(box)


def _summary(unchopped: Unchopped, model: MapModel, box: Box, parallel_map: ParallelMap) -> _MapSummary:
    parts = list(_squares(box, _PIECE))
    level = LEVELS - 1
    planes = np.empty((2, *box.on_level(level).shape))
    for part, found in zip(parts, parallel_map(partial(_summarised, unchopped, model), parts), strict=True):
        planes[:, *part.within(box).on_level(level).slices] = found
    return _MapSummary(box, *planes)


def _summarised(unchopped: Unchopped, model: MapModel, box: Box) -> Array:
    """Return the two planes of `_MapSummary` over one box."""
    values, _ = model.cells(unchopped, box)
    side = CELL // model.beam.cell
    valid = np.isfinite(values)
    smooth, wide = (LocalMean(valid, factor * MAP_TUNING.level_width)(values) for factor in (1, 2))
    planes = np.where(valid, [smooth, -np.abs(smooth - wide)], np.nan)
    lowest, contrast = np.fmin.reduce(planes.reshape(2, len(values) // side, side, -1, side), axis=(2, 4))
    return np.array([lowest, -contrast])


def _windows(
    frames: Sequence[tuple[Frame, FrameModel]], summary: _MapSummary, model: MapModel
) -> list[Window]:
    """Return the parts of the frames in which the map has most structure."""

    def contrast(window: Window) -> Array:
        return summary.contrast[summary.part(window.box)]

    side = min(MAP_TUNING.window_side * model.beam.cell, 2 * _PIECE)
    windows = [Window(frame, own, box) for frame, own in frames for box in _squares(frame.box, side)]
    on_map = [each for each in windows if np.isfinite(contrast(each)).any()]
    on_map.sort(key=lambda each: -np.nansum(np.sqrt(contrast(each))))
    with_data = (each for each in on_map if np.isfinite(each.frame.read(each.box, np.float32)).any())
    return list(itertools.islice(with_data, MAP_TUNING.windows))
