"""This module measures what a frame shows before any sky is fitted: its level, noise and stripes."""

from __future__ import annotations

import numpy as np

from ....core.box import Box
from ....core.errors import InputError
from ....core.frame import Array, Frame
from ....core.limits import MAX_DETECTOR_SIDE
from ....imaging.sample import brightest
from ....model.frame_model import FrameModel
from ....model.lines import detector_directions, find_star_band
from ....model.optics import Optics
from ....model.scales import WHITE_NOISE
from ....model.spikes import is_undersampled
from ....model.stripes import StripeSearch, find_readout, has_offsets, stripe_directions
from ....model.surface import Surface
from ....model.tuning import TUNING
from ....options.settings import Settings

DYNAMIC_RANGE = 3e4
"""Data with less noise than this allows are treated as if they had that much, for single precision's sake."""
_SEARCHED_WHOLE, _SCREENED_SIDE = 1100**2, 512
"""A frame with more pixels is searched for stripes only if a square of this side shows some."""
_LARGEST_STRIPED = 2 * MAX_DETECTOR_SIDE**2
"""The largest detector fills this many pixels when turned by 45°. This bounds the memory."""


def first_guess(
    frame: Frame,
    optics: Optics,
    window: Box,
    settings: Settings,
    surface: Surface | None = None,
) -> FrameModel:
    """Return a frame's first model, whose spectrum is yet to be measured."""
    values = frame.read(window)
    values = values[np.isfinite(values)]
    level = float(np.median(values)) if values.size else 0.0
    if settings.background is not None:
        level = settings.background * frame.scale
    sizes = np.abs(values - level) if values.size else np.zeros(1)
    # The quantile leaves out hot pixels.
    peak, noise = float(np.quantile(sizes, 0.9995)), frame.noise
    if noise <= peak / DYNAMIC_RANGE:
        # A few pixels may share an extreme value by chance, but no more than a star's core has.
        if noise and np.count_nonzero(sizes == sizes.max()) > 8:
            raise InputError(
                f"many pixels hold the same ±{peak:.3g}, which drowns all else",
                "if that marks missing data, make it NaN",
                code="extreme-value",
                file=frame.name,
                value=peak,
            )
        # Such data are simulated, and may be all but empty where they were sampled.
        noise = max(peak, brightest(frame) / 30) / DYNAMIC_RANGE
    error = settings.beam_error or 0.0
    sharp = bool(noise) and settings.despike is not False and is_undersampled(frame, window, noise)
    model = FrameModel(optics, noise, WHITE_NOISE, WHITE_NOISE, error, TUNING.usual_gain, level, sharp)
    return model._replace(level=surface.level, surface=surface) if surface else model


def stripe_search(frame: Frame, settings: Settings) -> StripeSearch | None:
    """Return where to seek stripes if the frame may have some, and else None."""
    if settings.destripe is False:
        return None
    limit = TUNING.stripe_significance
    if frame.box.area > _SEARCHED_WHOLE and not _middle_is_striped(frame, limit):
        return None
    if frame.box.area > _LARGEST_STRIPED:
        raise InputError(
            f"has stripes, which can be removed only from frames of up to {_LARGEST_STRIPED:,} pixels",
            "give the pointings that it was made from, or --no-destripe to leave them in",
            code="stripes-too-large",
            file=frame.name,
        )
    image, scale = _normalised(frame.read(frame.box))
    edges = detector_directions(np.isfinite(image))
    band = find_star_band(image, edges, limit)
    directions = stripe_directions(image, edges)
    readout = find_readout(image, directions, frame.pattern, frame.channel_period, limit)
    if band:
        return StripeSearch(directions, band.scaled(scale))
    return StripeSearch(directions, None) if readout.lines or readout.period else None


def _middle_is_striped(frame: Frame, limit: float) -> bool:
    """Return whether a square in the middle of a large frame shows stripes."""
    top, bottom, left, right = frame.box
    corner = (top + bottom - _SCREENED_SIDE) // 2, (left + right - _SCREENED_SIDE) // 2
    image, _ = _normalised(frame.read(Box.of((_SCREENED_SIDE,) * 2, corner).overlap(frame.box)))
    # Only a frame that lacks its corners can have been turned.
    turned = frame.box.area <= _LARGEST_STRIPED and np.isnan(frame.read(Box.of((1, 1), (top, left)))).all()
    seen = np.isfinite(frame.read(frame.box, np.float32) if turned else image)
    directions = stripe_directions(image, detector_directions(seen))
    return has_offsets(image, directions, frame.pattern, frame.channel_period, limit)


def _normalised(image: Array) -> tuple[Array, float]:
    """Return the image within ±1, so that data in any unit fit single precision, and its scale."""
    scale = float(np.nanmax(np.abs(image), initial=0)) or 1.0
    return np.asarray(image / scale, np.float32), scale
