"""The beam pattern of a frame, from every band of a bounded sample of its pixels.

1. `bands` halves the frame repeatedly, so that sources of every size are compact in some band, and keeps
   round peaks and troughs. The noise is measured by place and by distance from the data's edge.
2. Each offset from a strong peak to a strong trough is scored (`likelihood`) as three beams, as two, as part
   of four, and as three of the wrong sign. A beam that falls off the data counts neither way.
3. `detection` takes the best if its likelihood ratio exceeds the number of patterns tried over the
   false-alarm probability. Four beams have two offsets to choose, and so need far more evidence.
4. The throw is refined between pixels by cross-correlation, and averaged over the bands that show it.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.box import Box
from ...core.frame import Array, Pixels, read_box
from ...imaging.cosmic_rays import despiked
from ...imaging.noise import noise_of_steps
from ...imaging.rebinning import Binned, from_bins
from ...imaging.registration import band_pass
from ...imaging.sample import windows
from ..defects.saturation import CoresFilled
from ..instruments.base import DifferenceImage
from . import constants
from .bands import RESOLUTION, Octave, band_count, bands
from .detection import (
    Arrangement,
    Candidate,
    Detection,
    LikelihoodRatio,
    agrees,
    detect,
    oriented,
    peaks,
    square,
)

LARGEST_WINDOW, _SMALLEST_WINDOW = 1024, 400
"""The largest and smallest sides of a window, in pixels.

They bound time and memory; the smaller holds a whole frame of most instruments."""

_NEAR = square(2)
"""Where a beam is looked for around its place, in pixels of a band. Real ones miss it by a pixel or two."""


def find_pattern(pixels: Pixels) -> Detection | None:
    """Return the pattern that compact sources show; None for noise, a smooth sky or a lack of beams."""
    boxes = windows(pixels, LARGEST_WINDOW)
    for box in boxes:
        detection = _search(pixels, box, constants.FALSE_ALARM / len(boxes))
        if detection:
            return detection
    return None


def check_pattern(pixels: Pixels, stated: BeamPattern) -> Detection | None:
    """Search one window, and end at the first band that confirms the stated pattern."""
    return _search(pixels, window_for(pixels, stated), constants.FALSE_ALARM, stated)


def window_for(pixels: Pixels, pattern: BeamPattern) -> Box:
    """Return the middle of a frame, with room for the beams of a pattern."""
    return windows(pixels, min(max(_SMALLEST_WINDOW, 5 * max(pattern.reach)), LARGEST_WINDOW))[0]


def _search(
    pixels: Pixels, box: Box, false_alarm: float, stated: BeamPattern | None = None
) -> Detection | None:
    found = []
    for band in bands(read_box(pixels, Box.of(pixels.shape), box, np.float64)):
        detection = detect(band, false_alarm / band_count(box.shape))
        if detection:
            if stated and agrees(stated, detection):
                return _combine([detection])
            found.append(detection)
    if not found:
        return None
    groups = [[other for other in found if _alike(each, other)] for each in found]
    return _combine(max(groups, key=lambda group: sum(each.significance for each in group)))


def _alike(first: Detection, second: Detection) -> bool:
    kinds = {(len(each.pattern.beams), each.inverted) for each in (first, second)}
    return len(kinds) == 1 and agrees(first.pattern, second)


def _combine(found: list[Detection]) -> Detection:
    """Return one pattern, averaged over the bands that show the most of it, which come finest first.

    The core and the body of an aberrated beam have different centres, so no one band has the last word.
    """
    best = max(found, key=lambda each: (each.complete, each.significance))
    alike = [each for each in found if each.complete == best.complete]
    patterns = [oriented(each.pattern, best.pattern) for each in alike]
    weights = [each.significance / each.resolution**2 for each in alike]

    def mean(offsets: list[Offset]) -> Offset:
        dx, dy = np.average(offsets, axis=0, weights=weights).round(2) + 0.0
        return float(dx), float(dy)

    nod = best.pattern.nod and mean([each.nod for each in patterns if each.nod])
    pattern = BeamPattern(mean([each.chop for each in patterns]), nod)
    return best._replace(pattern=pattern, resolution=alike[0].resolution)


class Verdict(Enum):
    """What the pixels say of a given pattern. Each value is worded for a message."""

    CONFIRMED = "its sources have their negative beams there"
    UNDECIDED = "no source is bright and compact enough, with a beam on the frame, to show it"
    CONTRADICTED = "its brightest source has no negative beam there"


def judge(pixels: Pixels, pattern: BeamPattern) -> Verdict:
    """Return whether the sources of a frame have the negative beams of this pattern."""
    box = window_for(pixels, pattern)
    missed = False
    for band in bands(read_box(pixels, Box.of(pixels.shape), box, np.float64)):
        candidate = _on_band(pattern, band)
        if _is_blended(candidate):
            break
        lacks = _lacks_beams(band, candidate)
        # A blurred or displaced beam may be lost in one band, but shows in the next.
        if lacks and missed:
            break
        missed = missed if lacks is None else lacks
        if not lacks and _best_score(band, candidate) > _confirming_score(box):
            return Verdict.CONFIRMED
    return Verdict.CONTRADICTED if missed else Verdict.UNDECIDED


def shows_reversed(pixels: Pixels, pattern: BeamPattern) -> bool:
    """Return whether the beams of a pattern fit a frame far better once it is multiplied by −1."""
    box = window_for(pixels, pattern)
    usual = opposite = 0.0
    for band in bands(read_box(pixels, Box.of(pixels.shape), box, np.float64)):
        candidate = _on_band(pattern, band)
        if _is_blended(candidate):
            break
        usual = max(usual, _best_score(band, candidate))
        # The peaks and troughs of a cloudy sky fit either sign, so only a clear source can tell.
        is_clear = (band.detail / band.noise).min() < -constants.CLEAR
        # Of three beams the middle one is the strongest, even where an edge leaves only two on the frame.
        is_strongest = not pattern.symmetric or -band.detail.min() > band.detail.max()
        if is_clear and is_strongest:
            opposite = max(opposite, _best_score(band._replace(detail=-band.detail), candidate))
    # The threshold is higher than that which confirms a pattern, because a false alarm refuses the frame.
    return opposite > constants.CONTRAST * max(usual, _confirming_score(box))


def _confirming_score(box: Box) -> float:
    """Return the log likelihood ratio that chance seldom reaches near a given pattern, in any octave."""
    return math.log(len(_NEAR) * max(band_count(box.shape), 1) / constants.FALSE_ALARM)


def _is_blended(candidate: Candidate) -> bool:
    """Return whether a beam lies too close to its source to be told from it in this octave."""
    return bool(np.hypot(*candidate.offsets.T).min() < constants.CLEARANCE * RESOLUTION)


def _best_score(band: Octave, candidate: Candidate) -> float:
    """Return the highest log likelihood ratio of a pattern whose throw may be off by a pixel or two."""
    ratio = LikelihoodRatio(band)
    if not len(ratio.likely_offsets()):
        return 0.0
    return float(ratio.score(candidate._replace(chop=candidate.chop + _NEAR)).max())


def negative_source(pixels: Pixels) -> Offset | None:
    """Return the (x, y) of a clear negative source that is deep enough to be a beam of the bright ones, if
    any.
    """
    for box in windows(pixels, LARGEST_WINDOW):
        image = read_box(pixels, Box.of(pixels.shape), box, np.float64)
        if _has_negative_clouds(image):
            row, column = np.unravel_index(np.nanargmin(image), image.shape)
            return float(box.left + column), float(box.top + row)
        for band in bands(image):
            z = band.detail / band.noise
            x, y = peaks(-band.detail, -z).T
            # The gap between two bright sources is a trough too, but lies above the background.
            deep = -band.level[y, x] > constants.SHALLOWEST * band.level[np.isfinite(band.noise)].max(
                initial=0
            )
            found = np.flatnonzero(deep & (-z[y, x] > constants.CLEAR))
            if found.size:
                return float(box.left + x[found[0]] * band.binning), float(
                    box.top + y[found[0]] * band.binning
                )
    return None


def _has_negative_clouds(image: Array) -> bool:
    """Return whether wide emission is negative.

    Emission that fills the field has no compact beams, but is about as often negative as positive.
    """
    values = image[np.isfinite(image)]
    if not values.size:
        return False
    low, middle, high = np.quantile(values, (0.02, 0.5, 0.98))
    depth = min(middle, 0) - low
    noise = noise_of_steps(np.diff(image))
    return bool(depth > max(constants.CLOUDS * noise, 2 * constants.SHALLOWEST * (high - middle)))


def _on_band(pattern: BeamPattern, band: Octave) -> Candidate:
    chop, nod = np.rint(np.array([pattern.chop, pattern.nod or (0, 0)]) / band.binning).astype(np.int32)
    layout = Arrangement.THREE if pattern.symmetric else Arrangement.FOUR if pattern.nod else Arrangement.TWO
    return Candidate(layout, chop, nod)


def _lacks_beams(band: Octave, candidate: Candidate) -> bool | None:
    """Return whether the brightest source has none of its negative beams; None if none would be clear."""
    sources = peaks(band.detail, band.detail / band.noise - constants.CLEAR)
    if not len(sources):
        return None
    source = sources[band.detail[sources[:, 1], sources[:, 0]].argmax()]
    weights = candidate.layout.weights
    readings = []
    # Of four beams, the brightest peak may be either positive one.
    signs = (1, -1) if candidate.layout is Arrangement.FOUR else (1,)
    for sign in signs:
        lacking = []
        for offset, weight in zip(candidate.offsets[weights < 0], weights[weights < 0], strict=True):
            expected = -weight * band.detail[source[1], source[0]]
            detail, noise = (_around(image, source + sign * offset) for image in (band.detail, band.noise))
            if expected > constants.CLEAR * noise.max():
                lacking.append(-detail.min() < constants.SHALLOWEST * expected + 2 * noise.max())
        readings.append(all(lacking) if lacking else None)
    if False in readings:
        return False
    return None if None in readings else True


def _around(image: Array, place: Array) -> Array:
    """Return the pixels near a place. The band's rim, which has no data, stands for all beyond it."""
    x, y = np.clip(place + _NEAR, 0, np.array(image.shape[::-1]) - 1).T
    return image[y, x]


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
        return self._in_pixels(find_pattern(self.pixels))

    def check(self, stated: BeamPattern) -> Detection | None:
        """Do as `find` does, but end as soon as the stated pattern is confirmed."""
        return self._in_pixels(check_pattern(self.pixels, self._in_bins(stated)))

    def judge(self, pattern: BeamPattern) -> Verdict:
        """Judge a pattern by the pixels, without taking a cosmic ray for a source that lacks its beams."""
        verdict = judge(self.pixels, self._in_bins(pattern))
        if verdict is Verdict.CONTRADICTED:
            image = self._middle(pattern)
            verdict = judge(np.where(np.isnan(image), np.nan, despiked(image)), self._in_bins(pattern))
        return verdict

    def shows_reversed(self, pattern: BeamPattern) -> bool:
        """Return whether the beams of a pattern fit far better once the frame is multiplied by −1."""
        return shows_reversed(self.pixels, self._in_bins(pattern))

    def negative_source(self) -> Offset | None:
        """Return the (x, y) of a clear negative source that may be a beam, if there is one."""
        place = negative_source(self.pixels)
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
        box = window_for(self.pixels, self._in_bins(pattern))
        return read_box(self.pixels, Box.of(self.pixels.shape), box, np.float64)

    def _in_bins(self, pattern: BeamPattern) -> BeamPattern:
        return pattern.scaled(1 / self.binning)

    def _in_pixels(self, found: Detection | None) -> Detection | None:
        return found and found._replace(
            pattern=found.pattern.scaled(self.binning), resolution=found.resolution * self.binning
        )
