"""A frame as the search for its beams sees it: binned to independent samples, and with no holes for cores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.box import Box
from ...core.frame import Array, Pixels, read_box
from ...imaging.cosmic_rays import despiked
from ...imaging.rebinning import Binned, from_bins
from ...imaging.registration import band_pass
from ..defects.saturation import CoresFilled
from ..instruments.base import DifferenceImage
from . import constants, search
from .detection import Detection
from .search import Verdict


class SearchedFrame(NamedTuple):
    """The questions that `search` answers, with all patterns and places in the frame's own pixels."""

    name: str
    pixels: Pixels
    """The binned image."""
    binning: int = 1

    @classmethod
    def of(cls, difference: DifferenceImage) -> SearchedFrame:
        pixels = difference.image.pixels
        if difference.saturated:
            pixels = CoresFilled(pixels, difference.saturated)
        binning = difference.oversampling
        return cls(difference.image.name, Binned(pixels, binning) if binning > 1 else pixels, binning)

    def find(self) -> Detection | None:
        """Return the pattern that compact sources show, if any."""
        return self._in_pixels(search.find_pattern(self.pixels))

    def check(self, stated: BeamPattern) -> Detection | None:
        """Do as `find` does, but end as soon as the stated pattern is confirmed."""
        return self._in_pixels(search.check_pattern(self.pixels, self._in_bins(stated)))

    def judge(self, pattern: BeamPattern) -> Verdict:
        """Judge a pattern by the pixels, without taking a cosmic ray for a source that lacks its beams."""
        verdict = search.judge(self.pixels, self._in_bins(pattern))
        if verdict is Verdict.CONTRADICTED:
            image = self._middle(pattern)
            verdict = search.judge(np.where(np.isnan(image), np.nan, despiked(image)), self._in_bins(pattern))
        return verdict

    def shows_reversed(self, pattern: BeamPattern) -> bool:
        """Return whether the beams of a pattern fit far better once the frame is multiplied by −1."""
        return search.shows_reversed(self.pixels, self._in_bins(pattern))

    def negative_source(self) -> Offset | None:
        """Return the (x, y) of a clear negative source that may be a beam, if there is one."""
        place = search.negative_source(self.pixels)
        if place is None:
            return None
        x, y = np.floor(from_bins(np.array(place), self.binning)).tolist()
        return x, y

    def is_positive(self, pattern: BeamPattern) -> bool:
        """Return whether no trough is deep enough to be a beam of the highest peak, in any field."""
        band = np.nan_to_num(band_pass(self._middle(pattern)))
        return bool(-band.min() < 2 * constants.SHALLOWEST * band.max())

    def _middle(self, pattern: BeamPattern) -> Array:
        """Read the part of the frame in which a pattern is judged."""
        box = search.window_for(self.pixels, self._in_bins(pattern))
        return read_box(self.pixels, Box.of(self.pixels.shape), box, np.float64)

    def _in_bins(self, pattern: BeamPattern) -> BeamPattern:
        return pattern.scaled(1 / self.binning)

    def _in_pixels(self, found: Detection | None) -> Detection | None:
        return found and found._replace(
            pattern=found.pattern.scaled(self.binning), resolution=found.resolution * self.binning
        )
