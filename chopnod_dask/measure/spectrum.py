"""The variance of a frame's noise and background on each scale, told apart from sky that is not yet fitted.

Summed along the throw, the beams of any sky cancel each other but for the ends of the sum, while noise and
background add up. The same sum is blind to whatever a fit has taken out, so an overfitted residual does not
pass for a quiet frame either.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.beams import Beam, Offset
from ..core.box import Box
from ..core.frame import Array
from .constants import CONSTANTS
from .scales import BAND_LEVELS, BANDS, POINT, Bands, band_energies

_MOST_TEETH = 12
"""A comb of this many leaves about a thousandth of the sky's power."""
_SAMPLE = 4096
"""Cells from which a median is taken."""


class Spectrum(NamedTuple):
    """For each band, the variance of white noise that would give it as much power."""

    noise: Array
    """Of noise and background."""
    total: Array
    """Of all that the image holds."""


class SpectrumEstimator:
    """For images with these weights."""

    def __init__(self, bands: Bands, throw: Offset) -> None:
        self._bands, weights = bands, bands.masses[0]
        self._comb, self._combed, self._root = POINT, bands, np.sqrt(weights)
        valid, common = weights > 0, None
        for teeth in range(2, _MOST_TEETH + 1):
            comb = _comb(teeth, throw)
            shared = np.all([_shifted(valid, tooth) for tooth in comb], axis=0)
            if shared.sum() <= CONSTANTS.comb_area * valid.sum():
                break
            self._comb, common = comb, shared
        if common is not None:
            # The inverse variance of the sum, for independent pixels.
            spread = sum(t.weight**2 / np.maximum(_shifted(weights, t), 1e-12) for t in self._comb)
            self._combed = Bands((common / spread).astype(weights.dtype))
        self.teeth = len(self._comb)
        self._gains = band_energies(self._comb) / band_energies(POINT)
        self._cells = np.count_nonzero(self._combed.masses[0]) / 4.0 ** np.array(BAND_LEVELS)

    def __call__(self, image: Array) -> Spectrum:
        total = _typical(self._bands, image)
        combed = sum(tooth.weight * _shifted(image, tooth) for tooth in self._comb)
        noise = _typical(self._combed, np.asarray(combed)) / self._gains
        # Where the comb takes out more than it could of a background, most of what is left is sky too.
        allowed = CONSTANTS.anisotropy * (1 + np.sqrt(2 / np.maximum(self._cells, 1)))
        kept = np.minimum(noise * allowed / np.maximum(total, 1e-30), 1)
        # Coarse bands have too few cells to show that, but a sky that rules the finer ones rules them too.
        noise[1:] *= np.minimum.accumulate(kept[1:]) ** CONSTANTS.sky_rejection
        return Spectrum(noise, total)


def _comb(teeth: int, throw: Offset) -> tuple[Beam, ...]:
    """Copies one throw apart, under a sine window of unit norm."""
    window = np.sin(np.pi * np.arange(1, teeth + 1) / (teeth + 1))
    steps = np.arange(teeth) - (teeth - 1) // 2
    return tuple(
        Beam(round(step * throw[0]), round(step * throw[1]), weight)
        for step, weight in zip(steps.tolist(), (window / np.linalg.norm(window)).tolist(), strict=True)
    )


def _shifted(image: Array, by: Beam) -> Array:
    out, moved = np.zeros_like(image), Box.of(image.shape, (int(by.dy), int(by.dx)))
    if (shared := moved.overlap(Box.of(image.shape))).area:
        out[shared.slices] = image[shared.within(moved).slices]
    return out


def _typical(bands: Bands, image: Array) -> Array:
    """Each band's median variance over the cells that are well covered."""
    medians = np.zeros(BANDS)
    for band, energy in enumerate(bands.energies(image)):
        coverage = bands.coverage(band)
        usable = bands.local_variance(energy, band)[coverage > min(coverage.max(), 1) / 2]
        if usable.size:
            medians[band] = np.median(usable[:: usable.size // _SAMPLE + 1])
    return medians
