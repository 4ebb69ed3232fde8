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
from ..imaging.robust import quick_median, sampled
from ..kernels.filters import Filters, filtered
from .scales import BAND_LEVELS, LEVELS, POINT, SMOOTH_LEVEL, band_energies, coverages, local_variances
from .tuning import TUNING

_FINE_BANDS = 3
"""The number of bands that are too fine for a background to cancel along the throw by chance."""
_LEAK = 1 / 16
"""A band passes the fourth power of a low frequency, so the next one can leak this share into it."""
_MOST_COPIES = 12
"""The most copies in a sum along the throw. So many leave about a thousandth of the sky's power."""


class Spectrum(NamedTuple):
    """The power in each band, as the variance of white noise that would give the band as much."""

    noise: Array
    """The variances of the noise and the background alone."""
    total: Array
    """The variances of all that the image holds, with its sky."""


def strongest_background() -> Array:
    """Return the largest variance that a real background gives each band, over that of the fine noise."""
    amplitudes = TUNING.strongest_background * TUNING.background_slope ** (np.arange(LEVELS) - SMOOTH_LEVEL)
    return np.asarray(np.maximum(amplitudes, 1) ** 2)


class SpectrumEstimator:
    """Measures the spectra of images that share one throw and one set of weights."""

    def __init__(self, weights: Array, throw: Offset) -> None:
        self._plain = self._summed = _Sample(weights)
        valid = weights > 0
        # The longest sum is taken whose copies still have enough of the frame in common.
        copies, common = POINT, None
        for count in range(2, _MOST_COPIES + 1) if any(throw) else ():
            trial = _copies_along(count, throw)
            shared = np.all([_shifted(valid, copy) for copy in trial], axis=0)
            if shared.sum() <= TUNING.summed_area * valid.sum():
                break
            copies, common = trial, shared
        if common is not None:
            # The inverse variance of the sum, for independent pixels.
            spread = sum(t.weight**2 / np.maximum(_shifted(weights, t), 1e-12) for t in copies)
            self._summed = _Sample((common / spread).astype(weights.dtype))
        self.copy_count = len(copies)
        """The number of shifted copies of an image in its sum along the throw."""
        self._filters = Filters.of_copies(copies, weights.dtype.name)
        self._gains = band_energies(copies) / band_energies()

    def __call__(self, image: Array) -> Spectrum:
        total = self._plain.typical(image)
        noise = self._summed.typical(filtered(image, self._filters, Box.of(image.shape))) / self._gains
        # Where the sum takes out more than it could of a background, most of what is left is sky too.
        allowed = TUNING.anisotropy * (1 + np.sqrt(2 / np.maximum(self._summed.cells, 1)))
        kept = np.minimum(noise * allowed / np.maximum(total, 1e-30), 1)
        # A smooth background may cancel by chance, in the wide bands and in what it leaks into the fine ones.
        steep = np.r_[False, _LEAK * total[2:] > total[1:-1], False]
        smooth = (np.arange(len(total)) >= _FINE_BANDS) | steep
        kept[smooth], noise[smooth] = 1, np.maximum(noise, total / TUNING.anisotropy)[smooth]
        # No cloud is so steep, so from there on all counts.
        noise = np.where(np.logical_or.accumulate(steep), np.maximum(noise, total), noise)
        # A sky that rules the fine bands rules the wider ones too.
        noise[1:] *= np.minimum.accumulate(kept[1:]) ** TUNING.sky_rejection
        return Spectrum(noise, total)

    def where_empty(self, data: Array, empty: Array) -> Array | None:
        """Return the data's variances in the pixels that hold no sky, or None if those are too few."""
        weights = self._plain.weights * empty
        if np.count_nonzero(weights) < TUNING.summed_area * np.count_nonzero(self._plain.weights):
            return None
        return _Sample(weights).typical(data - float(np.average(np.where(weights, data, 0), weights=weights)))


class _Sample:
    """The cells of each band that are well covered."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        covered = coverages((weights > 0).astype(weights.dtype))
        self._usable = [sampled(np.flatnonzero(covered[j] > covered[j].max() / 2)) for j in BAND_LEVELS]
        self.cells = np.count_nonzero(weights) / 4.0 ** np.array(BAND_LEVELS)

    def typical(self, image: Array) -> Array:
        """Return each band's median variance."""
        maps = zip(local_variances(image, self.weights), self._usable, strict=True)
        return np.array([quick_median(each.take(usable), empty=0.0) for each, usable in maps])


def _copies_along(count: int, throw: Offset) -> tuple[Beam, ...]:
    """Return the places and weights of copies one throw apart, under a sine window of unit norm."""
    window = np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
    steps = np.arange(count) - (count - 1) // 2
    return tuple(
        Beam(round(step * throw[0]), round(step * throw[1]), weight)
        for step, weight in zip(steps.tolist(), (window / np.linalg.norm(window)).tolist(), strict=True)
    )


def _shifted(image: Array, by: Beam) -> Array:
    """Return the image moved by a whole number of pixels, with 0 where nothing moves in."""
    out = np.zeros_like(image)
    moved = Box.of(image.shape, (int(by.dy), int(by.dx)))
    shared = moved.overlap(Box.of(image.shape))
    if shared.area:
        out[shared.slices] = image[shared.within(moved).slices]
    return out
