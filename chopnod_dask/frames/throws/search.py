"""The beam pattern of a frame, from every octave of a bounded sample of its pixels.

1. `octaves` halves the frame repeatedly, so that sources of every size are compact in some octave, and keeps
   round peaks and troughs. The noise is measured by place and by distance from the data's edge.
2. Each offset from a strong peak to a strong trough is scored as three beams, as two, as part
   of four, and as three of the wrong sign. A beam that falls off the data counts neither way.
3. `detect` takes the best if its likelihood ratio exceeds the number of patterns tried over the
   false-alarm probability. Four beams have two offsets to choose, and so need far more evidence.
4. The throw is refined between pixels by cross-correlation, and averaged over the octaves that show it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from enum import Enum
from itertools import chain, starmap, tee

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.box import Box
from ...core.frame import Array, Pixels
from ...imaging.binning import from_bins
from ...imaging.cosmic_rays import despiked
from ...imaging.noise import noise_of_steps
from ...imaging.peaks import highest_pixel
from ...imaging.registration import band_pass
from ...imaging.sample import windows
from ...io.pixels import read_part
from ..defects.screening import in_bins
from . import constants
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
from .octaves import RESOLUTION, Octave, octave_count, octaves

_LARGEST_WINDOW, _SMALLEST_WINDOW = 1024, 400
"""The sides of a window, which bound time and memory. The smaller holds a whole frame of most cameras."""
_NEAR = square(2)
"""Where a beam is looked for around its place, in pixels of an octave. Real ones miss it by one or two."""


class Verdict(Enum):
    """What the pixels say of a given pattern."""

    CONFIRMED = "its sources have their negative beams there"
    UNDECIDED = "no source is bright and compact enough, with a beam on the frame, to show it"
    CONTRADICTED = "its brightest source has no negative beam there"


class BeamSearch:
    """The questions that a frame's pixels answer about its beams, all in the frame's own pixels.

    A resampled frame is searched in bins of side `binning`, whose noise is independent.
    """

    def __init__(self, pixels: Pixels, binning: int = 1) -> None:
        self._pixels = in_bins(pixels, binning)
        self._binning = binning
        self._last: tuple[Box, Iterator[Octave]] | None = None

    def find(self, stated: BeamPattern | None = None) -> Detection | None:
        """Return the pattern that compact sources show; None for noise, a smooth sky or a lack of beams.

        With a `stated` pattern, one window is searched, up to the first octave that confirms that pattern.
        """
        boxes = [self._window(stated)] if stated else windows(self._pixels, _LARGEST_WINDOW)
        for box in boxes:
            found = []
            for octave in self._octaves(box):
                detection = detect(octave, constants.FALSE_ALARM / len(boxes) / octave_count(box.shape))
                if detection and stated and agrees(stated.scaled(1 / self._binning), detection):
                    return _combine([detection], self._binning)
                if detection:
                    found.append(detection)
            if found:
                groups = [[other for other in found if _alike(each, other)] for each in found]
                best = max(groups, key=lambda group: sum(each.significance for each in group))
                return _combine(best, self._binning)
        return None

    def judge(self, pattern: BeamPattern) -> Verdict:
        """Return whether the sources have the negative beams of a pattern. Cosmic rays are no sources."""
        verdict = self._verdict(pattern)
        if verdict is not Verdict.CONTRADICTED:
            return verdict
        image = read_part(self._pixels, self._window(pattern))
        cleaned = BeamSearch(np.where(np.isnan(image), np.nan, despiked(image)))
        return cleaned._verdict(pattern.scaled(1 / self._binning))

    def _verdict(self, pattern: BeamPattern) -> Verdict:
        missed = False
        for octave, candidate in self._resolved(pattern):
            lacks = _lacks_beams(octave, candidate)
            # A blurred or displaced beam may be lost in one octave, but shows in the next.
            if lacks and missed:
                break
            missed = missed if lacks is None else lacks
            if not lacks and _best_score(octave, candidate) > self._confirming_score(pattern):
                return Verdict.CONFIRMED
        return Verdict.CONTRADICTED if missed else Verdict.UNDECIDED

    def shows_reversed(self, pattern: BeamPattern) -> bool:
        """Return whether the beams of a pattern fit far better once the frame is multiplied by −1."""
        opposite = 0.0
        for octave, candidate in self._resolved(pattern):
            # The peaks and troughs of a cloudy sky fit either sign, so only a clear source can tell.
            is_clear = (octave.detail / octave.noise).min() < -constants.CLEAR
            # Of three beams the middle one is the strongest, even where an edge leaves only two on the frame.
            if is_clear and (not pattern.symmetric or -octave.detail.min() > octave.detail.max()):
                opposite = max(opposite, _best_score(octave._replace(detail=-octave.detail), candidate))
        # The threshold is higher than that which confirms a pattern, because a false alarm refuses the frame.
        rivals = chain([self._confirming_score(pattern)], starmap(_best_score, self._resolved(pattern)))
        return all(opposite > constants.CONTRAST * score for score in rivals)

    def negative_source(self) -> Offset | None:
        """Return the (x, y) of a clear negative source that is deep enough to be a beam, if there is one."""
        for box in windows(self._pixels, _LARGEST_WINDOW):
            place = _negative_cloud(read_part(self._pixels, box))
            place = place or next(filter(None, map(_deep_trough, self._octaves(box))), None)
            if place:
                x, y = np.floor(from_bins(np.add(place, (box.left, box.top)), self._binning)).tolist()
                return x, y
        return None

    def is_positive(self, pattern: BeamPattern) -> bool:
        """Return whether no trough is deep enough to be a beam of the highest peak, in any field."""
        detail = np.nan_to_num(band_pass(read_part(self._pixels, self._window(pattern))))
        return bool(-detail.min() < 2 * constants.SHALLOWEST * detail.max())

    def _window(self, pattern: BeamPattern) -> Box:
        return window_for(self._pixels, pattern.scaled(1 / self._binning))

    def _octaves(self, box: Box) -> Iterator[Octave]:
        """Yield the octaves of a window. Those of the last window are kept, since most questions share it."""
        made = self._last[1] if self._last and self._last[0] == box else octaves(read_part(self._pixels, box))
        kept, given = tee(made)
        self._last = box, kept
        return given

    def _resolved(self, pattern: BeamPattern) -> Iterator[tuple[Octave, Candidate]]:
        """Yield each octave in which the beams of a pattern lie clear of their source, with those beams."""
        bins = pattern.scaled(1 / self._binning)
        layout = Arrangement.THREE if bins.symmetric else Arrangement.FOUR if bins.nod else Arrangement.TWO
        for octave in self._octaves(self._window(pattern)):
            chop, nod = np.rint(np.array([bins.chop, bins.nod or (0, 0)]) / octave.binning).astype(np.int32)
            candidate = Candidate(layout, chop, nod)
            if np.hypot(*candidate.offsets.T).min() < constants.CLEARANCE * RESOLUTION:
                return
            yield octave, candidate

    def _confirming_score(self, pattern: BeamPattern) -> float:
        """Return the log likelihood ratio that chance seldom reaches near a given pattern, in any octave."""
        return math.log(
            len(_NEAR) * max(octave_count(self._window(pattern).shape), 1) / constants.FALSE_ALARM
        )


def window_for(pixels: Pixels, pattern: BeamPattern) -> Box:
    """Return the middle of a frame, with room for the beams of a pattern."""
    return windows(pixels, min(max(_SMALLEST_WINDOW, 5 * max(pattern.reach)), _LARGEST_WINDOW))[0]


def _alike(first: Detection, second: Detection) -> bool:
    kinds = {(len(each.pattern.beams), each.inverted) for each in (first, second)}
    return len(kinds) == 1 and agrees(first.pattern, second)


def _combine(found: list[Detection], binning: int) -> Detection:
    """Return one pattern in pixels, averaged over the octaves that show the most of it, given finest first.

    The core and the body of an aberrated beam have different centres, so no one octave has the last word.
    """
    best = max(found, key=lambda each: (each.complete, each.significance))
    alike = [each for each in found if each.complete == best.complete]
    patterns = [oriented(each.pattern, best.pattern) for each in alike]
    weights = [each.significance / each.resolution**2 for each in alike]

    def mean(offsets: list[Offset]) -> Offset:
        dx, dy = np.average(offsets, axis=0, weights=weights).round(2) + 0.0
        return float(dx), float(dy)

    nod = best.pattern.nod and mean([each.nod for each in patterns if each.nod])
    pattern = BeamPattern(mean([each.chop for each in patterns]), nod).scaled(binning)
    return best._replace(pattern=pattern, resolution=alike[0].resolution * binning)


def _best_score(octave: Octave, candidate: Candidate) -> float:
    """Return the highest log likelihood ratio of a pattern whose throw may be off by a pixel or two."""
    ratio = LikelihoodRatio(octave)
    if not len(ratio.likely_offsets()):
        return 0.0
    return float(ratio.score(candidate._replace(chop=candidate.chop + _NEAR)).max())


def _lacks_beams(octave: Octave, candidate: Candidate) -> bool | None:
    """Return whether the brightest source has none of its negative beams; None if none would be clear."""
    sources = peaks(octave.detail, octave.detail / octave.noise - constants.CLEAR)
    if not len(sources):
        return None
    source = sources[octave.detail[sources[:, 1], sources[:, 0]].argmax()]
    weights = candidate.layout.weights
    readings = []
    # Of four beams, the brightest peak may be either positive one.
    signs = (1, -1) if candidate.layout is Arrangement.FOUR else (1,)
    for sign in signs:
        lacking = []
        for offset, weight in zip(candidate.offsets[weights < 0], weights[weights < 0], strict=True):
            expected = -weight * octave.detail[source[1], source[0]]
            detail, noise = (
                _around(image, source + sign * offset) for image in (octave.detail, octave.noise)
            )
            if expected > constants.CLEAR * noise.max():
                lacking.append(-detail.min() < constants.SHALLOWEST * expected + 2 * noise.max())
        readings.append(all(lacking) if lacking else None)
    if False in readings:
        return False
    return None if None in readings else True


def _around(image: Array, place: Array) -> Array:
    """Return the pixels near a place. The octave's rim, which has no data, stands for all beyond it."""
    x, y = np.clip(place + _NEAR, 0, np.array(image.shape[::-1]) - 1).T
    return image[y, x]


def _negative_cloud(image: Array) -> Offset | None:
    """Return the (x, y) of the lowest pixel, if wide emission is negative.

    Emission that fills the field has no compact beams, but is about as often negative as positive.
    """
    values = image[np.isfinite(image)]
    if not values.size:
        return None
    low, middle, high = np.quantile(values, (0.02, 0.5, 0.98))
    least = max(constants.CLOUDS * noise_of_steps(np.diff(image)), 2 * constants.SHALLOWEST * (high - middle))
    return highest_pixel(np.nan_to_num(-image, nan=-np.inf)) if min(middle, 0) - low > least else None


def _deep_trough(octave: Octave) -> Offset | None:
    """Return the (x, y) of the clearest trough that is deep enough to be a beam of the bright sources."""
    z = octave.detail / octave.noise
    x, y = peaks(-octave.detail, -z).T
    # The gap between two bright sources is a trough too, but lies above the background.
    deep = -octave.level[y, x] > constants.SHALLOWEST * octave.level[np.isfinite(octave.noise)].max(initial=0)
    found = np.flatnonzero(deep & (-z[y, x] > constants.CLEAR))
    return (x[found[0]] * octave.binning, y[found[0]] * octave.binning) if found.size else None
