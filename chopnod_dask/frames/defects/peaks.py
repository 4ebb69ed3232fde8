"""A guess at the peaks of saturated sources, for finding the throw. No method sees it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from .saturation import Core

_FLANK = 0.05
"""Pixels down to this share of the brightest that is left are fitted."""
_HIGHEST = 1000.0
"""A limit on the peak, in units of that pixel."""


@dataclass(frozen=True)
class Repeaked:
    """An image with each core filled by the Gaussian that fits its flanks.

    Holes would displace the beams, and flat tops would make three beams look like two.
    """

    pixels: Pixels
    cores: tuple[Core, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        wanted, extent = section_box(section, self.shape), Box.of(self.shape)
        image = read_box(self.pixels, extent, wanted, np.float64)
        for x, y, radius in self.cores:
            box = Box.of((1, 1), (round(y), round(x))).grown((math.ceil(radius) + 2,) * 2).overlap(extent)
            if (shared := box.overlap(wanted)).area:
                filled = _filled(read_box(self.pixels, extent, box, np.float64))
                image[shared.within(wanted).slices] = filled[shared.within(box).slices]
        return image


def _filled(patch: Array) -> Array:
    rim = patch.flat[np.nanargmax(np.abs(patch))]
    y, x = np.indices(patch.shape)
    terms, flanks = np.stack([x**0, x, y, x**2 + y**2], axis=-1), patch / rim > _FLANK
    logarithm = terms @ np.linalg.lstsq(terms[flanks], np.log(patch[flanks] / rim))[0]
    return np.where(np.isnan(patch), rim * np.exp(np.minimum(logarithm, math.log(_HIGHEST))), patch)
