"""What an output of the default method keeps of each frame, from which fluxes and errors are refitted."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Pixels, read_box
from ..files.keywords import Keywords
from ..measure.scales import Variances, band_variances

Layers = Callable[[str, int], Pixels | None]
"""An output's image by its name and its frame's number, from 1."""


@dataclass(frozen=True)
class Residual:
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
    def of(cls, number: int, layers: Layers, text: str) -> Residual:
        """From a frame's entry in the column MODEL of the table INPUTS."""
        model = json.loads(text)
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
        pixel = Box.of((1, 1), (row, column))
        return bool(pixel.overlap(self.box).area and np.isfinite(self._read("RESIDUAL", pixel)).all())

    def read(self, box: Box) -> tuple[Array, Array]:
        """The residual with its smooth background, and each pixel's variance. Both are 0 without data."""
        residual, background, stripes, noise = (
            self._read(name, box) for name in ("RESIDUAL", "BACKGROUND", "STRIPES", "RESNOISE")
        )
        residual += background - (stripes + self.level)
        missing = np.isnan(residual + noise)
        return np.where(missing, 0, residual), np.where(missing, 0, noise * noise)

    def _read(self, name: str, box: Box) -> Array | float:
        if (pixels := self.layers(name, self.number)) is None:
            return 0.0
        if box.overlap(self.box) != box:
            return read_box(pixels, self.box, box, np.float64)
        return np.array(pixels[box.within(self.box).slices], np.float64)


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
        return cls(images["MAPRESID"], images["MAPNOISE"], fwhm / 2.355, error / scale, *rest)
