"""Measuring an output of resampled frames in the bins of its fit, whose noise is independent.

Apertures, places and areas stay in the image's own pixels, and the photometer sees only the bins.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...imaging.rebinning import bin_means, bin_sums, binned_box, pixels_of, repeated
from ..images.maps import Maps
from ..targets.masks import Masks
from .photometer import Photometer


class BinnedPhotometer:
    """Measures apertures that are drawn on an image's pixels, with a photometer of its bins."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._photometer = Photometer(maps.in_bins)
        self.error_model = self._photometer.error_model

    def measure(self, batches: Iterable[Masks], box: Box) -> Array:
        """Return what `Photometer.measure` does, with fluxes and areas in the image's own pixels."""
        factor = self._maps.binning
        places = [self._in_bins(masks, place) for masks in batches for place in range(len(masks.corners))]
        # Windows of one shape are measured together if they follow each other.
        order = sorted(range(len(places)), key=lambda place: places[place][0].inside.shape)
        found = self._photometer.measure([places[place][0] for place in order], binned_box(box, factor))
        found = found[np.argsort(order)]
        for name in "flux", "error", "area":
            found[name] *= factor**2
        found["flux"] += [uneven for _, uneven in places]
        return found

    def _in_bins(self, masks: Masks, place: int) -> tuple[Masks, Array]:
        """Return one place's masks in bins, and the flux that each aperture loses by that.

        An aperture's edge cuts through bins, in which the light is not spread evenly.
        """
        factor = self._maps.binning
        size = factor**2
        window = masks.window(place)
        bins = binned_box(window, factor)
        box = pixels_of(bins, factor)
        own = window.within(box).slices

        def shares(weights: Array) -> Array:
            padded = np.zeros(box.shape)
            padded[own] = weights
            return bin_sums(padded, factor) / size

        ring = None
        if masks.background is not None:
            # A ring that is thinner than a bin fills none of them by half.
            cover = shares(masks.background[place])
            ring = ((cover > 0) & (2 * cover >= cover.max()))[None]
        binned = Masks(
            np.array([[bins.top, bins.left]]),
            np.array([list(map(shares, masks.inside[place]))]),
            masks.areas[place : place + 1] / size,
            ring,
            masks.background_areas[place : place + 1] / size,
        )
        image = self._maps.read(self._maps.measured, box)
        detail = np.nan_to_num(image - repeated(bin_means(image, factor), factor))
        return binned, np.einsum("kij,ij->k", masks.inside[place], detail[own])
