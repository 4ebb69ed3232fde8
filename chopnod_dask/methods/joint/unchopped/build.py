"""Adding an unchopped map to a joint method whose frames are measured."""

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
from ....core.frame import Array, Frame
from ....core.unchopped import Unchopped
from ....measure.scales import CELL
from ....options.settings import Settings
from ...base import ParallelMap
from ..method import Joint
from .calibration import calibrate
from .comparison import FrameCells, mean_nearby
from .fitted import MapFit, unused
from .model import MapModel
from .pieces import Piece, least_noise, surroundings

_PIECE = 1024
"""The side of a piece, which bounds the memory that its frames take."""
_WINDOWS, _WINDOW_CELLS = 6, 96
"""The most windows in which the map is calibrated, and their side."""
_LOWEST = 0.01
"""The quantile of a map that counts as its lowest level, so that a few bad pixels do not set that."""
_WINGS = 2.0
"""The flux of crowded stars over that of their significant detail. It leaves 2MASS's floor at zero."""


class _Survey(NamedTuple):
    """The map in each square of CELL pixels; NaN where it has no data."""

    box: Box
    lowest: Array
    contrast: Array

    def within(self, box: Box) -> Array:
        part = box.aligned(CELL).overlap(self.box).within(self.box)
        return self.contrast[part.on_level(CELL.bit_length() - 1).slices]


def with_map(
    method: Joint,
    frames: Sequence[Frame],
    shape: Shape,
    unchopped: Unchopped,
    settings: Settings,
    parallel_map: ParallelMap,
) -> tuple[Joint, list[Frame]]:
    """The method, and the map's pieces, which follow the frames in its data. None if the map is of no use."""
    model, tuning = MapModel.of(unchopped), method.prior.tuning
    seen = Box.of(shape).grown(method.margin).aligned(model.beam.cell)
    survey = _survey(unchopped, model, seen.aligned(CELL), parallel_map)
    if not (chosen := _windows(frames, survey, model)):
        raise InputError(
            f"{unchopped.name}: misses the field: it has no valid pixel where {frames[0].name} lies"
        )
    windows = [
        FrameCells.read(
            frames[k], method.models[k], box, model.beam.level, method.unit, method.despike, tuning
        )
        for k, box in chosen
    ]
    model = model._replace(floor=float(np.nanquantile(survey.lowest, _LOWEST)))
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
        return replace(method, warnings=(*method.warnings, unused(unchopped))), []
    model = _with_zero(unchopped, model, survey, windows, method.unit, settings.unchopped_zero)

    pieces, pairs = [], list(zip(frames, method.models.values(), strict=True))
    least = least_noise([own for _, own in pairs], method.unit)
    for box in (each.overlap(seen) for each in _squares(survey.box, _PIECE)):
        near = [(f, own) for f, own in pairs if surroundings(box, model, own).overlap(f.box).area]
        if near and np.isfinite(survey.within(box)).any():
            pieces.append(Piece(box, unchopped, model, near, least, method.unit, method.despike, tuning))
    fit = MapFit.of(unchopped, model, settings)
    # The sky must go on for as far as the beam of the map's last cell.
    rows, columns = (side + model.beam.cell + model.beam.reach for side in method.margin)
    method = replace(
        method,
        unchopped=fit,
        slots=method.slots + 1,
        margin=(rows, columns),
        warnings=(*method.warnings, *fit.warnings()),
        notes=(*method.notes, *fit.notes()),
    )
    return method, [piece.as_frame() for piece in pieces]


def _squares(box: Box, side: int) -> Iterator[Box]:
    """As few as fill the box, and about equal."""
    sides = [-(-length // (-(-length // side) * CELL)) * CELL for length in box.shape]
    for corner in itertools.product(
        range(box.top, box.bottom, sides[0]), range(box.left, box.right, sides[1])
    ):
        yield Box.of((sides[0], sides[1]), corner).overlap(box)


def _survey(unchopped: Unchopped, model: MapModel, box: Box, parallel_map: ParallelMap) -> _Survey:
    parts, level = list(_squares(box, _PIECE)), CELL.bit_length() - 1
    planes = np.empty((2, *box.on_level(level).shape))
    for part, found in zip(parts, parallel_map(partial(_summarised, unchopped, model), parts), strict=True):
        planes[:, *part.within(box).on_level(level).slices] = found
    return _Survey(box, *planes)


def _summarised(unchopped: Unchopped, model: MapModel, box: Box) -> Array:
    values, side = model.cells(unchopped, box)[0], CELL // model.beam.cell
    valid = np.isfinite(values)
    smooth, wide = (mean_nearby(values, valid, width) for width in (2, 4))
    planes = np.where(valid, [smooth, -np.abs(smooth - wide)], np.nan)
    lowest, contrast = np.fmin.reduce(planes.reshape(2, len(values) // side, side, -1, side), axis=(2, 4))
    return np.array([lowest, -contrast])


def _windows(frames: Sequence[Frame], survey: _Survey, model: MapModel) -> list[tuple[int, Box]]:
    """The frames' numbers and the boxes in which the map has most structure."""
    side = min(_WINDOW_CELLS * model.beam.cell, 2 * _PIECE)
    candidates = [
        (float(np.nansum(np.sqrt(contrast))), number, box)
        for number, frame in enumerate(frames)
        for box in _squares(frame.box, side)
        if np.isfinite(contrast := survey.within(box)).any()
    ]
    ranked = (each[1:] for each in sorted(candidates, key=lambda each: -each[0]))
    with_data = (each for each in ranked if np.isfinite(frames[each[0]].read(each[1], np.float32)).any())
    return list(itertools.islice(with_data, _WINDOWS))


def _with_zero(
    unchopped: Unchopped,
    model: MapModel,
    survey: _Survey,
    windows: Sequence[FrameCells],
    unit: float,
    given: float | None,
) -> MapModel:
    """Chopping measures no constant, so this is the highest level that leaves no sky negative.

    That is the map's lowest, less the emission that the frames show there and the map does not resolve.
    """
    # Smoothing by two cells leaves this much noise, and the lowest places lie about three times that too low.
    noise = model.noise / math.sqrt(16 * math.pi)
    floor = min(model.floor + 3 * noise, float(np.nanmedian(survey.lowest)) + noise)
    levels, stars = [], []
    for window in windows:
        values = model.cells(unchopped, window.box)[0]
        valid = np.isfinite(values) & (window.cover > 0.5)
        levels.append(mean_nearby(values, valid, 2)[valid])
        stars.append(mean_nearby(model.beam.blur(window.peaks), valid, 2)[valid] * unit / model.scale)
    level, hidden = np.concatenate(levels), 0.0
    if level.size:
        faint = level <= np.quantile(level, 0.2)
        above = max(float(np.median(level[faint])) - floor, 0)
        hidden = max(_WINGS * float(np.median(np.concatenate(stars)[faint])) - above, 0)
    if given is None:
        return model._replace(floor=floor, zero=floor - hidden, zero_error=math.hypot(2 * noise, hidden / 2))
    zero = min(max(floor - hidden, given), floor + model.noise)
    return model._replace(floor=floor, zero=zero, pedestal=model.scale * (zero - given))
