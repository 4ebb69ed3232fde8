"""What an output of the default method keeps of each frame, from which fluxes and errors are refitted."""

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
"""An output's image by its name and its frame's number, from 1."""
_LAYERS = "RESIDUAL", "BACKGROUND", "STRIPES", "RESNOISE"


@dataclass(frozen=True, eq=False)
class FrameResidual:
    number: int
    layers: Layers
    """Opened only when needed, since a mosaic has thousands."""
    box: Box
    """The sky that the frame's positive beam sees."""
    beams: tuple[tuple[int, int, float], ...]
    """Rows, columns and weight."""
    shifts: tuple[float, ...]
    """By how many pixels the fit has moved each beam."""
    variances: Variances
    """The noise's spectrum, relative to its finest band."""
    level: float
    gain_error: float

    @classmethod
    def of(cls, number: int, layers: Layers, model: Mapping[str, Any]) -> FrameResidual:
        """From a frame's entry in the column MODEL of the table INPUTS."""
        (top, bottom, left, right), (dx, dy) = map(int, model["box"]), map(round, model["offset"])
        beams = tuple((round(y), round(x), float(weight)) for x, y, weight in model["beams"])
        box = Box(top - dy, bottom - dy, left - dx, right - dx)
        shifts, spectrum = (tuple(map(float, model[name])) for name in ("shifts", "spectrum"))
        return cls(
            number, layers, box, beams, shifts, spectrum, float(model["level"]), float(model["gain_error"])
        )

    @property
    def is_whole(self) -> bool:
        return all(
            self.layers(name, self.number) is not None for name in ("RESIDUAL", "BACKGROUND", "RESNOISE")
        )

    @cached_property
    def resampling(self) -> float:
        """The factor by which noise that was white before the frame was resampled adds up in an aperture."""
        return float(band_variances(self.variances)[1])

    def has_data(self, row: int, column: int) -> bool:
        (top, bottom, left, right), pixels = self.box, self.layers("RESIDUAL", self.number)
        if pixels is None or not (top <= row < bottom and left <= column < right):
            return False
        return math.isfinite(pixels[row - top : row - top + 1, column - left : column - left + 1].item())

    def read(self, box: Box) -> tuple[Array, Array]:
        """The residual with its smooth background, and each pixel's variance. Both are 0 without data."""
        if not (shared := box.overlap(self.box)).area:
            return np.zeros(box.shape), np.zeros(box.shape)
        section = shared.within(self.box).slices
        residual, background, stripes, noise = (
            0.0 if (pixels := self.layers(name, self.number)) is None else pixels[section] for name in _LAYERS
        )
        planes = np.zeros((2, *box.shape))
        values, variances = seen = planes if shared == box else planes[:, *shared.within(box).slices]
        np.add(residual, background, values, dtype=float)
        values -= np.add(stripes, self.level, dtype=float)
        np.square(noise, variances, dtype=float)
        if not math.isfinite(seen.sum()):
            seen[:, ~np.isfinite(seen).all(axis=0)] = 0
        return planes[0], planes[1]


@dataclass(frozen=True)
class MapResidual:
    """The same of an unchopped map. Its images cover the grid and the margin."""

    residual: Pixels
    noise: Pixels
    width: float
    """The standard deviation of its beam, in pixels."""
    scale_error: float
    """As a share of the scale."""
    mismatch: float
    """The share by which it typically differs from the sky."""
    level: float
    """The constant that it has added to the sky."""
    level_error: float

    @classmethod
    def of(cls, keywords: Keywords, images: Mapping[str, Pixels]) -> MapResidual | None:
        """None for an output that lacks any part of it."""
        keys = "CNMFWHM", "CNMSCALE", "CNMSCERR", "CNMDIFF", "CNMLEVEL", "CNMLEERR"
        cards = [value for key in keys if (value := keywords.number(key)) is not None]
        if len(cards) < len(keys) or min(cards[:2]) <= 0 or not {"MAPRESID", "MAPNOISE"} <= images.keys():
            return None
        fwhm, scale, error, *rest = cards
        return cls(images["MAPRESID"], images["MAPNOISE"], fwhm / SIGMA_TO_FWHM, error / scale, *rest)
