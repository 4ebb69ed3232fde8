"""What an output of the default method keeps of each frame and of an unchopped map, as kriging reads it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Pixels
from ...imaging.peaks import SIGMA_TO_FWHM
from ...io.keywords import Keywords
from ...model.scales import Variances, band_variances

Layers = Callable[[str, int], Pixels | None]
"""A function that opens an output's image, given its name and its frame's number from 1."""


@dataclass(frozen=True, eq=False)
class FrameResidual:
    """One frame less the chopped sky that was fitted, with the frame's beams and noise."""

    number: int
    """The frame's number in the output, from 1."""
    layers: Layers
    """The function that opens the frame's images when they are needed, since a mosaic has thousands."""
    box: Box
    """The part of the grid that the frame's positive beam sees."""
    beams: tuple[tuple[int, int, float], ...]
    """Each beam's offset in whole rows and columns, and its weight. The positive beam is the first."""
    shifts: tuple[float, ...]
    """The distance, in pixels, by which the fit has moved each beam."""
    variances: Variances
    """The noise's spectrum, relative to its finest band."""
    level: float
    """The constant that the fit found in the frame's background, in the sky's unit."""
    gain_error: float
    """The relative error that the fit states for the gains of the displaced beams."""

    @classmethod
    def of(cls, number: int, layers: Layers, model: Mapping[str, Any]) -> FrameResidual:
        """Return the residual that a frame's entry in the column MODEL of the table INPUTS describes."""
        top, bottom, left, right = map(int, model["box"])
        dx, dy = map(round, model["offset"])
        beams = tuple((round(y), round(x), float(weight)) for x, y, weight in model["beams"])
        box = Box(top - dy, bottom - dy, left - dx, right - dx)
        shifts, spectrum = (tuple(map(float, model[name])) for name in ("shifts", "spectrum"))
        return cls(
            number, layers, box, beams, shifts, spectrum, float(model["level"]), float(model["gain_error"])
        )

    @property
    def is_whole(self) -> bool:
        """Whether the output still has all of this frame's images that kriging needs."""
        return all(
            self.layers(name, self.number) is not None for name in ("RESIDUAL", "BACKGROUND", "RESNOISE")
        )

    @cached_property
    def resampling(self) -> float:
        """The factor by which noise that was white before the frame was resampled adds up in an aperture."""
        return float(band_variances(self.variances)[1])

    def has_data(self, row: int, column: int) -> bool:
        top, bottom, left, right = self.box
        pixels = self.layers("RESIDUAL", self.number)
        if pixels is None or not (top <= row < bottom and left <= column < right):
            return False
        return math.isfinite(pixels[row - top : row - top + 1, column - left : column - left + 1].item())

    def read(self, box: Box) -> tuple[Array, Array]:
        """Return the residual with its smooth background, and each pixel's variance, or 0 without data."""
        shared = box.overlap(self.box)
        if not shared.area:
            return np.zeros(box.shape), np.zeros(box.shape)
        section = shared.within(self.box).slices
        layers = (
            self.layers(name, self.number) for name in ("RESIDUAL", "BACKGROUND", "STRIPES", "RESNOISE")
        )
        residual, background, stripes, noise = (0.0 if each is None else each[section] for each in layers)
        planes = np.zeros((2, *box.shape))
        seen = planes if shared == box else planes[:, *shared.within(box).slices]
        values, variances = seen
        np.add(residual, background, values, dtype=float)
        values -= np.add(stripes, self.level, dtype=float)
        np.square(noise, variances, dtype=float)
        if not math.isfinite(seen.sum()):
            seen[:, ~np.isfinite(seen).all(axis=0)] = 0
        return planes[0], planes[1]


@dataclass(frozen=True)
class MapResidual:
    """An unchopped map less the sky that was fitted, with its noise. Both cover the grid and the margin."""

    residual: Pixels
    noise: Pixels
    width: float
    """The standard deviation of the map's beam, in pixels."""
    scale_error: float
    """The relative error of the factor between the map and the sky."""
    mismatch: float
    """The share by which the map typically differs from the sky."""
    level: float
    """The constant that the map has added to the sky, in the sky's unit."""
    level_error: float
    """The standard error of `level`."""

    @classmethod
    def of(cls, keywords: Keywords, images: Mapping[str, Pixels]) -> MapResidual | None:
        """Return an output's map, or None if any of its cards or images is missing."""
        keys = "CNMFWHM", "CNMSCALE", "CNMSCERR", "CNMDIFF", "CNMLEVEL", "CNMLEERR"
        cards = [value for value in map(keywords.number, keys) if value is not None]
        if len(cards) < len(keys) or min(cards[:2]) <= 0 or not {"MAPRESID", "MAPNOISE"} <= images.keys():
            return None
        fwhm, scale, error, *rest = cards
        return cls(images["MAPRESID"], images["MAPNOISE"], fwhm / SIGMA_TO_FWHM, error / scale, *rest)
