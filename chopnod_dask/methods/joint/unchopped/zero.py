"""The map's zero. Chopping measures no constant, so it is the highest level that leaves no sky negative.

That is the map's lowest level, less the emission that the frames need there and its beam has smeared out.
"""

from __future__ import annotations

import math

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame, Unchopped
from ....imaging.filters import gaussian_mean
from ....kernels.pyramid import resample
from ....model.frame_model import FrameModel, read_planes
from ....model.scales import CELL
from ...base import Patch
from ..fit.continuation import Fit
from ..fit.state import State
from ..method import Joint
from ..pilot.estimator import pilot_errors
from .model import MapModel

SMOOTHING = 2.0
"""In cells, of the map in which levels are judged."""
_FAINT = 0.2
"""The share of a window that counts as its faintest part."""
_LARGEST = 512
"""The side of the part of a window that is fitted."""


def with_zero(
    unchopped: Unchopped,
    model: MapModel,
    usual_lowest: float,
    window: tuple[Frame, FrameModel, Box],
    method: Joint,
    given: float | None,
) -> MapModel:
    """`usual_lowest` is the median over the field of the smoothed map's local minima."""
    # Noise puts the lowest places about three times this too low, and the local minima once.
    noise = model.noise / math.sqrt(4 * math.pi) / SMOOTHING
    floor = min(model.floor + 3 * noise, usual_lowest + noise)
    frame, own, box = window
    rows, columns = (max(side - _LARGEST, 0) // 2 for side in box.shape)
    box = box.grown((-rows, -columns)).aligned(CELL)
    sky, values = _blurred_sky(frame, own, box, model, method), model.cells(unchopped, box)[0]
    hidden = 0.0
    if (valid := np.isfinite(sky + values)).any():
        level, needed = (gaussian_mean(each, valid, SMOOTHING)[valid] for each in (values, sky / model.scale))
        faint = level <= np.quantile(level, _FAINT)
        hidden = max(float(np.median(needed[faint])) - max(float(np.median(level[faint])) - floor, 0), 0)
    if given is None:
        return model._replace(floor=floor, zero=floor - hidden, zero_error=math.hypot(2 * noise, hidden / 2))
    zero = min(max(floor - hidden, given), floor + model.noise)
    return model._replace(floor=floor, zero=zero, pedestal=model.scale * (zero - given))


def _blurred_sky(frame: Frame, own: FrameModel, box: Box, model: MapModel, method: Joint) -> Array:
    """That of a short fit to one frame, as the map would show it; NaN off the frame's data."""
    tuning, domain = method.prior.tuning, box.grown(own.optics.reach).aligned(CELL)
    planes = read_planes(frame, own, box, method.unit, method.despike, tuning, "f4")
    patch, state = Patch(0, box.within(domain), planes), State.blank(domain.shape, 1, "f4")
    fit = Fit([patch], [own._replace(slot=0)], state, Box.of(domain.shape), method.prior)
    for number, error in enumerate(pilot_errors(tuning)[: tuning.settling_rounds]):
        fit.run_round(number, error, first=not number)
    valid = np.isfinite(planes[0]).astype("f4")
    total, cover = model.beam.apply(fit.sky()[patch.box.slices] * valid), model.beam.apply(valid)
    inside = resample(valid, 0, model.beam.level) > 0.5
    return np.where(inside, total / np.where(inside, cover, 1), np.nan).astype(np.float64) * method.unit
