"""Adding an unchopped map to a joint method whose frames are measured."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.errors import InputError
from ....core.frame import Array, Frame, Unchopped
from ....core.problems import Gravity, Problem
from ....imaging.filters import gaussian_mean
from ....model.scales import CELL, LEVELS
from ....options.settings import Settings
from ...base import ParallelMap
from ..method import Joint
from .calibration import calibrate
from .comparison import FrameCells
from .fitted import MapFit, unused
from .model import MapModel
from .pieces import MapPiece, least_noise, surroundings
from .zero import SMOOTHING, with_zero

_PIECE = 1024
"""The side of a piece, which bounds the memory that its frames take."""
_WINDOWS, _WINDOW_CELLS = 6, 96
"""The most windows in which the map is calibrated, and their side."""
_LOWEST = 0.01
"""The quantile of a map that counts as its lowest level, so that a few bad pixels do not set that."""


class _MapSummary(NamedTuple):
    """The map in each square of CELL pixels; NaN where it has no data."""

    box: Box
    lowest: Array
    contrast: Array

    def part(self, box: Box) -> tuple[slice, slice]:
        return box.aligned(CELL).overlap(self.box).within(self.box).on_level(LEVELS - 1).slices


def with_map(
    method: Joint,
    frames: Sequence[Frame],
    shape: Shape,
    unchopped: Unchopped,
    settings: Settings,
    parallel_map: ParallelMap,
) -> tuple[Joint, list[Frame]]:
    """The method, and the map's pieces, which follow the frames in its data. None if the map is of no use."""
    method = replace(method, problems=(*method.problems, *_reading_warnings(unchopped, settings)))
    model, tuning = MapModel.of(unchopped), method.prior.tuning
    seen = Box.of(shape).grown(method.margin).aligned(model.beam.cell)
    summary = _summary(unchopped, model, seen.aligned(CELL), parallel_map)
    if not (chosen := _windows(frames, summary, model)):
        raise InputError(
            f"{unchopped.name}: misses the field: it has no valid pixel where {frames[0].name} lies",
            code="map-misses-field",
        )
    windows = [
        FrameCells.read(
            frames[k], method.models[k], box, model.beam.level, method.unit, method.despike, tuning
        )
        for k, box in chosen
    ]
    model = model._replace(floor=float(np.nanquantile(summary.lowest, _LOWEST)))
    scale = settings.unchopped_scale and settings.unchopped_scale * (unchopped.conversion or 1)
    model = calibrate(
        unchopped,
        model,
        windows,
        method.unit,
        scale,
        tuning,
        noise_given=settings.unchopped_noise is not None,
    )
    if not model.scale > tuning.match_significance * model.scale_error:
        return replace(method, problems=(*method.problems, unused(unchopped))), []
    k, box = min(chosen, key=lambda each: np.nanmin(summary.lowest[summary.part(each[1])]))
    usual, faintest = float(np.nanmedian(summary.lowest)), (frames[k], method.models[k], box)
    model = with_zero(unchopped, model, usual, faintest, method, settings.unchopped_zero)

    pieces, pairs = [], list(zip(frames, method.models.values(), strict=True))
    least = least_noise([own for _, own in pairs], method.unit)
    for box in (each.overlap(seen) for each in _squares(summary.box, _PIECE)):
        near = [(f, own) for f, own in pairs if surroundings(box, model, own).overlap(f.box).area]
        if near and np.isfinite(summary.contrast[summary.part(box)]).any():
            pieces.append(MapPiece(box, unchopped, model, near, least, method.unit, method.despike, tuning))
    fit = MapFit.of(unchopped, model, settings)
    # The sky must go on for as far as the beam of the map's last cell.
    rows, columns = (side + model.beam.cell + model.beam.reach for side in method.margin)
    method = replace(
        method,
        unchopped=fit,
        slots=method.slots + 1,
        margin=(rows, columns),
        problems=(*method.problems, *fit.problems()),
    )
    return method, [piece.as_frame() for piece in pieces]


def _reading_warnings(unchopped: Unchopped, settings: Settings) -> Iterator[Problem]:
    """Yield the warnings from reading the map. Its error plane does not matter if its noise is given."""
    for problem in unchopped.problems:
        overridden = problem.code == "errors-ignored" and settings.unchopped_noise is not None
        if problem.gravity is not Gravity.NOTE and not overridden:
            yield problem.about(unchopped.name)


def _squares(box: Box, side: int) -> Iterator[Box]:
    """As few as fill the box, and about equal."""
    sides = [-(-length // (-(-length // side) * CELL)) * CELL for length in box.shape]
    for corner in itertools.product(
        range(box.top, box.bottom, sides[0]), range(box.left, box.right, sides[1])
    ):
        yield Box.of((sides[0], sides[1]), corner).overlap(box)


def _summary(unchopped: Unchopped, model: MapModel, box: Box, parallel_map: ParallelMap) -> _MapSummary:
    parts, level = list(_squares(box, _PIECE)), LEVELS - 1
    planes = np.empty((2, *box.on_level(level).shape))
    for part, found in zip(parts, parallel_map(partial(_summarised, unchopped, model), parts), strict=True):
        planes[:, *part.within(box).on_level(level).slices] = found
    return _MapSummary(box, *planes)


def _summarised(unchopped: Unchopped, model: MapModel, box: Box) -> Array:
    values, side = model.cells(unchopped, box)[0], CELL // model.beam.cell
    valid = np.isfinite(values)
    smooth, wide = (gaussian_mean(values, valid, width) for width in (SMOOTHING, 2 * SMOOTHING))
    planes = np.where(valid, [smooth, -np.abs(smooth - wide)], np.nan)
    lowest, contrast = np.fmin.reduce(planes.reshape(2, len(values) // side, side, -1, side), axis=(2, 4))
    return np.array([lowest, -contrast])


def _windows(frames: Sequence[Frame], summary: _MapSummary, model: MapModel) -> list[tuple[int, Box]]:
    """The frames' numbers and the boxes in which the map has most structure."""
    side = min(_WINDOW_CELLS * model.beam.cell, 2 * _PIECE)
    candidates = [
        (float(np.nansum(np.sqrt(contrast))), number, box)
        for number, frame in enumerate(frames)
        for box in _squares(frame.box, side)
        if np.isfinite(contrast := summary.contrast[summary.part(box)]).any()
    ]
    ranked = (each[1:] for each in sorted(candidates, key=lambda each: -each[0]))
    with_data = (each for each in ranked if np.isfinite(frames[each[0]].read(each[1], np.float32)).any())
    return list(itertools.islice(with_data, _WINDOWS))
