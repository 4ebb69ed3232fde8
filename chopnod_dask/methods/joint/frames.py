"""What the fit assumes of one frame, and the frame's pixels as the fit takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.smooth import blur, dilate
from ...measure.constants import CONSTANTS
from ...measure.holes import read_patched
from ...measure.spikes import find_spikes
from ...measure.stripes import Stripes
from .optics import Optics

_MOST_WEIGHT = 4.0
"""Of a pixel over the frame's typical one. The step lengths allow for no more in a lone pixel."""


class FrameModel(NamedTuple):
    optics: Optics
    noise: float
    """The standard deviation of a pixel of weight 1, in the data's unit."""
    variances: tuple[float, ...]
    """Of noise and background in each band, in the fit's unit."""
    residual_variances: tuple[float, ...]
    """The typical variances of the residual, with which those of each place are compared."""
    beam_error: float
    """The share of the displaced beams' detail that may be wrong."""
    level: float = 0.0
    """The constant part of the background, in the data's unit."""
    undersampled: bool = False
    """Whether its stars are as sharp as hot pixels."""
    beam_limit: float = 0.0
    """The most to which the beam error may be raised for one source."""
    stripes: Stripes | None = None
    slot: int = 0
    """Where the state keeps this frame's weights. Frames that overlap have different ones."""

    def fixed_background(self, box: Box) -> Array | float:
        """What is taken off the data before the fit."""
        return self.level if self.stripes is None else self.level + self.stripes.over(box)


def read_planes(frame: Frame, model: FrameModel, box: Box, unit: float, despike: bool) -> Array:
    """The data in the fit's unit, less their fixed background, and each pixel's relative weight."""
    data = read_patched(frame, box, np.float64)
    # Dead pixels have been filled so that they count as covered, but they carry no weight.
    weights = np.where(np.isnan(frame.read(box, np.float32)), 0, _stated_weights(frame, model, box))
    if despike:
        spikes, level = find_spikes(frame, box, model.noise, model.undersampled)
        data[spikes], weights[spikes] = level[spikes], 0
    return np.array([(data - model.fixed_background(box)) / unit, weights])


def _stated_weights(frame: Frame, model: FrameModel, box: Box) -> Array | float:
    """From the file's variances, except where these merely follow a source.

    Pipelines that take errors from the scatter of repeats count a star's flicker as noise. So where 5 × 5
    pixels stand clear of the noise with one sign, and the stated error is no larger than they are, its effect
    is limited.
    """
    around = box.grown((4, 4))
    if (variance := frame.read_variance(around)) is None:
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        weights = np.where(variance > 0, np.minimum(model.noise**2 / variance, _MOST_WEIGHT), 1)
        if (low := weights < 1 / CONSTANTS.local_limit).any():
            image = np.nan_to_num((frame.read(around) - model.level) / model.noise).astype(np.float32)
            least = np.maximum(-_widest(-image), -_widest(image))
            source = (_widest(least) > 1) & (np.abs(blur(image, 1)) * np.sqrt(weights) > 1)
            weights[low & source] = 1 / CONSTANTS.local_limit
    return weights[4:-4, 4:-4]


def _widest(image: Array) -> Array:
    """The largest of each 5 × 5 pixels."""
    return dilate(dilate(image))
