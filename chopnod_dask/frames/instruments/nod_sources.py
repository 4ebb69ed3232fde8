"""Moving the sources of two nods against each other, while their radiative offset stays where it cancels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box
from ...core.frame import Array
from ...imaging.filters import gaussian_mean
from ...imaging.noise import pixel_noise
from ...imaging.robust import median, robust_std
from ...imaging.subpixel import bounding_box, translated

_SOURCE = 5.0
"""In σ of the smoothed difference: where the nods are moved separately."""
_WINGS = 3
"""Pixels around that which move with it."""
_ROUGH = 2.0
"""Where a source is this many times the offset's roughness, moving both does as much harm as good."""
_SURROUND = 9
"""The σ, in pixels, over which the offset is interpolated under a source."""


class NodSources(NamedTuple):
    """Where two nods have bright sources. The nods are planes of one array, and their sum is f."""

    box: Box
    weight: Array
    """Over the box: 1 on sources that outshine the offset's fine structure, falling to 0 around them."""
    offset: Array
    """Nod A's radiative offset over the box, interpolated under the sources. Nod B's is the opposite."""
    shift: Array
    """The (dx, dy) by which to move nod A's sources. Nod B's move the opposite way."""

    @classmethod
    def of(cls, nods: Array, shift: Array) -> NodSources | None:
        difference, offset = nods[0] + nods[1], (nods[0] - nods[1]) / 2
        seen = np.isfinite(difference)
        smooth = gaussian_mean(np.nan_to_num(difference - median(difference)), seen, 1.5, truncate=4)
        # Noise gives the offset a quarter of the difference's variance. The rest is its own roughness.
        roughness = math.sqrt(max(pixel_noise(offset) ** 2 - pixel_noise(difference) ** 2 / 4, 0))
        bright = seen & (np.abs(smooth) > max(_SOURCE * robust_std(smooth[seen]), roughness))
        if not bright.any():
            return None
        margin = _WINGS + 2 * _SURROUND + math.ceil(np.abs(shift).max())
        box = bounding_box(bright).grown((margin, margin)).overlap(Box.of(seen.shape))
        smooth, offset, seen, bright = (each[box.slices] for each in (smooth, offset, seen, bright))
        near = scipy.ndimage.maximum_filter(bright, 2 * _WINGS + 1)
        weight = scipy.ndimage.gaussian_filter(near.astype(float), 1)
        if roughness:
            weight *= smooth**2 / (smooth**2 + (_ROUGH * roughness) ** 2)
        level = median(offset)
        under = gaussian_mean(np.nan_to_num(offset - level), seen & ~near, _SURROUND, truncate=4)
        return cls(box, weight, under + level, shift)

    def joined(self, nods: Array) -> Array:
        """The sum of two nods, with their sources moved. Flux is kept, whatever the weight."""
        image: Array = nods.sum(axis=0)
        for nod, sign in zip(nods, (1, -1), strict=True):
            sky = nod[self.box.slices] - sign * self.offset
            # The level of the sky changes from one cycle to the next.
            sky -= median(sky[self.weight == 0])
            sources = np.where(self.weight > 0, sky * self.weight, 0)
            moved = translated(sources, (sign * self.shift[0], sign * self.shift[1]))
            # Nothing is known of a source that moves in over an edge.
            image[self.box.slices] += np.where(np.isnan(moved) & (self.weight == 0), 0, moved) - sources
        return image
