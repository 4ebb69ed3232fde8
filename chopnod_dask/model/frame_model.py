"""This module holds what the fit assumes of one frame, and reads the frame's pixels as the fit takes them.

A frame is f = Au + b + n. Here A is the operator of its optics, and b is its fixed background: a level,
stripes and a plane. The Gaussian noise n has a variance for each octave and a weight for each pixel, and
includes whatever smooth background is not in b. The fit's unit is the typical noise of a pixel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..imaging.holes import read_patched
from ..kernels.smooth import blur, dilate
from ..kernels.team import share_rows
from .optics import Optics
from .scales import SMOOTH_LEVEL, Variances
from .spikes import SPIKE_REACH, find_spikes
from .stripes import Stripes
from .surface import Surface
from .tuning import TUNING

UNEVEN = 4.0
"""The background rules a scale whose variance is more than this many times that of the fine noise."""
_BAND_PIXELS = 2**18
"""A frame is read in strips of about this many pixels."""


class FrameModel(NamedTuple):
    """The model holds all that the pilot fit has measured of one frame."""

    optics: Optics
    noise: float
    """This is the standard deviation of a pixel of weight 1, in the data's unit."""
    variances: Variances
    """This is the spectrum of the noise and background, in the fit's unit."""
    residual_variances: tuple[float, ...]
    """The local variance of the residual is compared with these typical ones of each band."""
    beam_error: float
    """This share of the negative beams may be wrong."""
    gain_error: float
    """This is the uncertainty of a negative beam's gain."""
    level: float = 0.0
    """This is the constant part of the background, in the data's unit."""
    undersampled: bool = False
    """This says whether the frame's stars are as sharp as hot pixels."""
    distorted: bool = False
    """This says whether some sources' beams are further off than the beam error allows."""
    surplus: float = 1.0
    """The residual's fine noise is this many times the variance that was measured before the fit."""
    filled: bool = False
    """This says whether too little of the frame is empty to tell a noisy region from rough sky."""
    edge_noise: float = 0.0
    """The variance at the frame's very edge is higher by this multiple of the usual one."""
    stripes: Stripes | None = None
    slot: int = 0
    """The state keeps this frame's weights in this plane. Frames that overlap have different ones."""
    surface: Surface | None = None
    """This is the background's plane, if the overlaps of a mosaic have shown it."""
    large_object: bool = False
    """This says whether a bright object rules the wide scales, so that a prior must bound the background."""

    @property
    def is_uneven(self) -> bool:
        """Return whether a background rules the scales that are just wider than a star."""
        return self.variances[SMOOTH_LEVEL] > UNEVEN * self.variances[1]

    def without_background(self) -> FrameModel:
        """Return the model in which no scale has more variance than the fine noise."""
        return self._replace(variances=tuple(min(each, self.variances[1]) for each in self.variances))

    def full_variances(self, unit: float) -> Variances:
        """Return the spectrum of the frame with its surface put back.

        Photometry needs this, because it puts back the surface with any emission that went into it.
        """
        if self.surface is None or not any(self.surface.taken):
            return self.variances
        whole = self.variances + np.array(self.surface.taken) / unit**2
        return tuple(
            np.maximum.accumulate(np.maximum(whole, np.array(self.surface.alone) / unit**2)).tolist()
        )

    def weights_on_stripes(self, weights: Array, box: Box) -> Array:
        """Return the relative weights over a box, once the stripes' errors count as noise."""
        if self.stripes is None:
            return weights
        return weights / (1 + weights * TUNING.coherence * self.stripes.variance(box) / self.noise**2)

    def fixed_background(self, box: Box) -> Array | float:
        """Return the background that is taken off the data before the fit."""
        return sum((part.over(box) for part in (self.stripes, self.surface) if part is not None), self.level)


def read_planes(frame: Frame, model: FrameModel, box: Box, unit: float, despike: bool, dtype: str) -> Array:
    """Return two planes: the data less their fixed background in the fit's unit, and their weights."""
    reach = frame.pattern.reach[0] + SPIKE_REACH, frame.pattern.reach[1] + SPIKE_REACH
    frame = frame.loaded(box.grown(reach))
    planes = np.empty((2, *box.shape), dtype)
    # A band's temporary arrays should stay in the cache, unless most of it would then be its overlap.
    height = max(_BAND_PIXELS // box.shape[1], 4 * reach[0])

    @np.errstate(over="ignore")
    def fill(top: int, bottom: int) -> None:
        for start in range(top, bottom, height):
            band = Box(start, min(start + height, bottom), 0, box.shape[1])
            data, weights = _read_band(frame, model, band.placed_in(box), despike)
            planes[0, *band.slices], planes[1, *band.slices] = data / unit, weights

    share_rows(fill, box.shape)
    return planes


def _read_band(frame: Frame, model: FrameModel, box: Box, despike: bool) -> tuple[Array, Array]:
    data = read_patched(frame, box, np.float64)
    # Dead pixels have been filled so that they count as covered, but they carry no weight.
    weights = np.where(np.isnan(frame.read(box, np.float32)), 0, _stated_weights(frame, model, box))
    weights = model.weights_on_stripes(weights, box)
    if despike:
        spikes, level = find_spikes(frame, box, model.noise, model.undersampled)
        data[spikes], weights[spikes] = level[spikes], 0
    return data - model.fixed_background(box), weights


def _stated_weights(frame: Frame, model: FrameModel, box: Box) -> Array | float:
    """Return relative weights from the file's variances, except where those merely follow a source.

    Pipelines that take errors from the scatter of repeats count a star's flicker as noise. So where 5 × 5
    pixels stand clear of the noise with one sign, and the stated error is no larger than they are, it is
    limited to a share of their value. A bright star's photon noise is well within that.
    """
    around = box.grown((4, 4))
    variance = frame.read_variance(around)
    if variance is None:
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        weights = np.where(variance > 0, np.minimum(model.noise**2 / variance, TUNING.most_weight), 1)
        if (weights < 1 / TUNING.local_limit).any():
            image = np.nan_to_num((frame.read(around) - model.level) / model.noise).astype(np.float32)
            size = np.abs(blur(image, 1))
            least = np.maximum(-_largest_nearby(-image), -_largest_nearby(image))
            source = (_largest_nearby(least) > 1) & (size * np.sqrt(weights) > 1)
            limit = 1 / (TUNING.local_limit + (TUNING.first_error * size) ** 2)
            weights = np.where(source, np.maximum(weights, limit), weights)
    return weights[4:-4, 4:-4]


def _largest_nearby(image: Array) -> Array:
    """Return the largest value of the 5 × 5 pixels around each pixel."""
    return dilate(dilate(image))
