"""What the fit assumes of one frame, and the frame's pixels as the fit takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.smooth import blur, dilate
from ...kernels.team import share_rows
from ...measure.holes import read_patched
from ...measure.scales import SMOOTH_LEVEL, Variances
from ...measure.spikes import SPIKE_REACH, find_spikes
from ...measure.stripes import Stripes
from ...measure.tuning import Tuning
from .optics import Optics
from .surface import Surface

UNEVEN = 4.0
"""The variance, over that of the fine noise, from which a scale counts as ruled by the background."""
_BAND_PIXELS = 2**18
_MOST_WEIGHT = 4.0
"""Of a pixel over the frame's typical one. The step lengths allow for no more in a lone pixel."""


class FrameModel(NamedTuple):
    optics: Optics
    noise: float
    """The standard deviation of a pixel of weight 1, in the data's unit."""
    variances: Variances
    """The spectrum of noise and background, in the fit's unit."""
    residual_variances: tuple[float, ...]
    """The typical variance of the residual in each band, with which those of each place are compared."""
    beam_error: float
    """The share of the negative beams that may be wrong."""
    gain_error: float
    """How well the data show a negative beam's gain."""
    level: float = 0.0
    """The constant part of the background, in the data's unit."""
    undersampled: bool = False
    """Whether its stars are as sharp as hot pixels."""
    distorted: bool = False
    """Whether some sources' beams are further off than the beam error says."""
    surplus: float = 1.0
    """The factor by which the residual's fine noise passes what the frame's pixels showed before the fit."""
    filled: bool = False
    """Whether too little of it is empty to tell a noisy region from one with rough sky."""
    edge_noise: float = 0.0
    """By how much of the usual variance that at the frame's very edge is higher."""
    stripes: Stripes | None = None
    slot: int = 0
    """Where the state keeps this frame's weights. Frames that overlap have different ones."""
    surface: Surface | None = None
    """The smooth background, where the overlaps of a mosaic have shown it."""

    @property
    def is_uneven(self) -> bool:
        """Whether a background rules the scales that are just wider than a star."""
        return self.variances[SMOOTH_LEVEL] > UNEVEN * self.variances[1]

    def full_variances(self, unit: float) -> Variances:
        """For photometry, which puts the surface back, with any emission that went into it."""
        if self.surface is None or not any(self.surface.taken):
            return self.variances
        whole = self.variances + np.array(self.surface.taken) / unit**2
        return tuple(
            np.maximum.accumulate(np.maximum(whole, np.array(self.surface.alone) / unit**2)).tolist()
        )

    def weights_on_stripes(self, weights: Array, box: Box, tuning: Tuning) -> Array:
        """The relative weights over a box, once the stripes' errors count as noise."""
        if self.stripes is None:
            return weights
        return weights / (1 + weights * tuning.coherence * self.stripes.variance(box) / self.noise**2)

    def fixed_background(self, box: Box) -> Array | float:
        """What is taken off the data before the fit."""
        return sum((part.over(box) for part in (self.stripes, self.surface) if part is not None), self.level)


def read_planes(
    frame: Frame, model: FrameModel, box: Box, unit: float, despike: bool, tuning: Tuning, dtype: str
) -> Array:
    """The data in the fit's unit, less their fixed background, and each pixel's relative weight."""
    reach = frame.pattern.reach[0] + SPIKE_REACH, frame.pattern.reach[1] + SPIKE_REACH
    frame, planes = frame.loaded(box.grown(reach)), np.empty((2, *box.shape), dtype)
    # In bands whose temporary arrays stay in the cache, unless most of each would then be its overlap.
    height = max(_BAND_PIXELS // box.shape[1], 4 * reach[0])

    @np.errstate(over="ignore")
    def fill(top: int, bottom: int) -> None:
        for start in range(top, bottom, height):
            band = Box(start, min(start + height, bottom), 0, box.shape[1])
            data, weights = _read_band(frame, model, band.placed_in(box), despike, tuning)
            planes[0, *band.slices], planes[1, *band.slices] = data / unit, weights

    share_rows(fill, box.shape)
    return planes


def _read_band(
    frame: Frame, model: FrameModel, box: Box, despike: bool, tuning: Tuning
) -> tuple[Array, Array]:
    data = read_patched(frame, box, np.float64)
    # Dead pixels have been filled so that they count as covered, but they carry no weight.
    weights = np.where(np.isnan(frame.read(box, np.float32)), 0, _stated_weights(frame, model, box, tuning))
    weights = model.weights_on_stripes(weights, box, tuning)
    if despike:
        spikes, level = find_spikes(frame, box, model.noise, model.undersampled, tuning)
        data[spikes], weights[spikes] = level[spikes], 0
    return data - model.fixed_background(box), weights


def _stated_weights(frame: Frame, model: FrameModel, box: Box, tuning: Tuning) -> Array | float:
    """From the file's variances, except where these merely follow a source.

    Pipelines that take errors from the scatter of repeats count a star's flicker as noise. So where 5 × 5
    pixels stand clear of the noise with one sign, and the stated error is no larger than they are, it is
    limited to a share of their value. A bright star's photon noise is well within that.
    """
    around = box.grown((4, 4))
    if (variance := frame.read_variance(around)) is None:
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        weights = np.where(variance > 0, np.minimum(model.noise**2 / variance, _MOST_WEIGHT), 1)
        if (weights < 1 / tuning.local_limit).any():
            image = np.nan_to_num((frame.read(around) - model.level) / model.noise).astype(np.float32)
            size, least = np.abs(blur(image, 1)), np.maximum(-_widest(-image), -_widest(image))
            source = (_widest(least) > 1) & (size * np.sqrt(weights) > 1)
            limit = 1 / (tuning.local_limit + (tuning.first_error * size) ** 2)
            weights = np.where(source, np.maximum(weights, limit), weights)
    return weights[4:-4, 4:-4]


def _widest(image: Array) -> Array:
    """The largest of each 5 × 5 pixels."""
    return dilate(dilate(image))
