"""What an output of the default method keeps of each frame and of an unchopped map, beside the sky.

`uncertainty/kriging/` solves for fluxes and errors on these. `methods/joint/method.py` has made them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Pixels
from ...imaging.peaks import SIGMA_TO_FWHM
from ...io.headers import Keywords
from ...io.stored import StoredOutput
from ...model.optics import Aberration, Optics
from ...model.scales import SMOOTH_LEVEL, Variances, band_variances, level_amplitudes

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
    optics: Optics
    """The beams as the fit took them. Their offset lacks the whole pixels by which `box` was moved."""
    variances: Variances
    """The noise's spectrum, relative to its finest band."""
    level: float
    """The constant that the fit found in the frame's background, in the sky's unit."""
    gain_error: float
    """The relative error that the fit states for the gains of the displaced beams."""

    @classmethod
    def of(cls, number: int, layers: Layers, output: StoredOutput) -> FrameResidual:
        """Return a frame's residual, as the tables INPUTS and PARAMETERS of an output describe it."""
        frame = output.inputs[number - 1]
        model = frame.model or {}
        top, bottom, left, right = map(int, model["box"])
        dx, dy = map(float, model["offset"])
        box = Box(top - round(dy), bottom - round(dy), left - round(dx), right - round(dx))
        weights = [float(weight) for _, _, weight in model["beams"]]
        gains = [weight / beam.weight for weight, beam in zip(weights, frame.pattern.beams, strict=True)]
        # An output that has lost its table PARAMETERS still tells the beams' gains.
        measured = output.parameters.get("beam_flaws")
        flaws = measured[number - 1] if measured else [{}] * len(gains[1:])
        aberrations = tuple(
            Aberration(**flaw)._replace(gain=round(gain / gains[0], 6))
            for flaw, gain in zip(flaws, gains[1:], strict=True)
        )
        optics = Optics(frame.pattern, aberrations, (dx - round(dx), dy - round(dy)), gains[0])
        spectrum = tuple(map(float, model["spectrum"]))
        return cls(number, layers, box, optics, spectrum, float(model["level"]), float(model["gain_error"]))

    @property
    def is_whole(self) -> bool:
        """Whether the output still has all of this frame's images that kriging needs."""
        return all(
            self.layers(name, self.number) is not None for name in ("RESIDUAL", "BACKGROUND", "RESNOISE")
        )

    @cached_property
    def resampling(self) -> float:
        """The factor by which a resampling, which correlates neighbouring pixels, raises a sum's variance."""
        return float(band_variances(self.variances)[1])

    @cached_property
    def level_variances(self) -> Array:
        """The variances of white noise on each level of the pyramid whose sum has the frame's spectrum."""
        return np.square(level_amplitudes(self.variances))

    @property
    def smooth_variance(self) -> float:
        """The sum of the `level_variances` that are wide enough to count as background."""
        return float(self.level_variances[SMOOTH_LEVEL:].sum())

    def read(self, box: Box) -> tuple[Array, Array]:
        """Return the residual and each pixel's variance, which are both 0 where there are no data.

        The smooth background is put back, since photometry treats it as noise on the wide scales.
        """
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


@dataclass(frozen=True, eq=False)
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


Residual = FrameResidual | MapResidual
