"""The map's zero. Chopping measures no constant, so it is the highest level that leaves no sky negative.

That is the map's lowest level, less the emission that the frames need there and its beam has smeared out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame, Unchopped
from ....kernels.pyramid import resample
from ....model.frame_model import FrameModel, read_planes
from ....model.scales import CELL
from ...base import Patch
from ..fit.adaptation import Adaptation
from ..fit.continuation import Fit
from ..fit.state import State
from ..method import Joint
from ..pilot.estimator import pilot_errors
from .cells import LocalMean
from .model import MapModel


class Window(NamedTuple):
    """A part of one frame in which the map is calibrated."""

    frame: Frame
    model: FrameModel
    box: Box


def with_zero(
    unchopped: Unchopped,
    model: MapModel,
    usual_lowest: float,
    window: Window,
    method: Joint,
    given: float | None,
) -> MapModel:
    """Return the model with its floor and its zero, judged in the faintest window unless the zero is `given`.

    `usual_lowest` is the median over the field of the smoothed map's local minima.
    """
    tuning = model.tuning
    # Noise puts the lowest places about three times this too low, and the local minima once.
    noise = model.noise / math.sqrt(4 * math.pi) / tuning.level_width
    floor = min(model.floor + 3 * noise, usual_lowest + noise)
    frame, own, box = window
    rows, columns = (max(side - tuning.fitted_side, 0) // 2 for side in box.shape)
    box = box.grown((-rows, -columns)).aligned(CELL)
    sky = _blurred_sky(frame, own, box, model, method)
    values, _ = model.cells(unchopped, box)
    valid = np.isfinite(sky + values)
    hidden = 0.0
    if valid.any():
        mean = LocalMean(valid, tuning.level_width)
        level, needed = mean(values)[valid], mean(sky / model.scale)[valid]
        faint = level <= np.quantile(level, tuning.faint_share)
        hidden = max(float(np.median(needed[faint])) - max(float(np.median(level[faint])) - floor, 0), 0)
    if given is None:
        return model._replace(floor=floor, zero=floor - hidden, zero_error=math.hypot(2 * noise, hidden / 2))
    zero = min(max(floor - hidden, given), floor + model.noise)
    return model._replace(floor=floor, zero=zero, pedestal=model.scale * (zero - given))


def _blurred_sky(frame: Frame, own: FrameModel, box: Box, model: MapModel, method: Joint) -> Array:
    """Return the sky of a short fit to one frame as the map would show it, with NaN off the frame's data."""
    tuning = method.prior.tuning
    domain = box.grown(own.optics.reach).aligned(CELL)
    planes = read_planes(frame, own, box, method.unit, method.despike, tuning, "f4")
    patch = Patch(0, box.within(domain), planes)
    state = State.blank(domain.shape, 1, "f4")
    # With fine components first, the sky holds no more of a pedestal than the frame needs.
    cautious = Adaptation(fine_first=tuning.fine_first)
    fit = Fit([patch], [own._replace(slot=0)], state, Box.of(domain.shape), method.prior, adaptation=cautious)
    for number, error in enumerate(pilot_errors(tuning)[: tuning.settling_rounds]):
        fit.run_round(number, error, first=not number)
    valid = np.isfinite(planes[0]).astype("f4")
    total, cover = model.beam.apply(fit.sky()[patch.box.slices] * valid), model.beam.apply(valid)
    inside = resample(valid, 0, model.beam.level) > 0.5
    return np.where(inside, total / np.where(inside, cover, 1), np.nan).astype(np.float64) * method.unit
