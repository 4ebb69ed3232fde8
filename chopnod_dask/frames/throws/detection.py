"""The likeliest beam pattern of one octave, if it is significant, clear of its sources and without a rival.

A beam of weight w beside a peak of height a has the expected value w·a. Without beams, that place holds
noise. The ratio of the two densities is multiplied over a source's beams, and then over the sources, from
the most significant down. The score is the highest logarithm on the way, as in Wald's sequential test, so
peaks of mere noise at the end of the list cost nothing and no threshold for sources is needed.
"""

from __future__ import annotations

import copy
import itertools
import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.frame import Array
from ...imaging.peaks import SIGMA_TO_FWHM, hessian, highest_pixel, local_maxima, subpixel_peak
from . import constants
from .octaves import RESOLUTION, Octave

_SOURCES = 32
"""The number of peaks that are tested, which bounds the time."""
_LARGEST_EXPONENT = 60
"""This bound keeps `exp` within single precision."""
_SHORTLIST = 8
"""The number of offsets of each layout that are refined and compared, which bounds the time."""


class Arrangement(Enum):
    """The beams beside a positive peak, each as (chops, nods, brightness as a share of the peak's)."""

    THREE = ((1, 0, -0.5), (-1, 0, -0.5))
    TWO = ((1, 0, -1.0),)
    FOUR = ((1, 0, -1.0), (0, 1, -1.0), (1, 1, 1.0))
    INVERTED = ((1, 0, -2.0), (2, 0, 1.0))

    @property
    def steps(self) -> Array:
        return np.array(self.value)[:, :2]

    @property
    def weights(self) -> Array:
        return np.array(self.value, np.float32)[:, 2]


class Candidate(NamedTuple):
    """One pattern or many. Offsets are (dx, dy) in whole pixels of an octave, along the last axis."""

    layout: Arrangement
    chop: Array
    nod: Array = np.zeros(2, np.int32)

    @property
    def offsets(self) -> Array:
        """The offset of each beam, along a new first axis."""
        return np.array([chops * self.chop + nods * self.nod for chops, nods, _ in self.layout.value])


class LikelihoodRatio:
    """The test for one octave, where z is a pixel's detail over its noise.

    `places` is the number of independent places in the octave, and so of offsets to try.
    """

    def __init__(self, octave: Octave) -> None:
        self.octave = octave
        self.places = max(np.isfinite(octave.noise).sum() / RESOLUTION**2, math.e)
        self._z = octave.detail / octave.noise
        sources = peaks(octave.detail, self._z)
        troughs = peaks(-octave.detail, -self._z)
        self._sources = sources[:_SOURCES]
        self._troughs = troughs[: 2 * _SOURCES]
        self._heights = octave.detail[self._sources[:, 1], self._sources[:, 0]]
        # An outlier lies beyond about the highest z that normal noise reaches in so many places.
        self._limit = math.sqrt(2 * math.log(self.places))
        x, y = np.concatenate([sources, troughs]).T
        self._outliers = int((np.abs(self._z[y, x]) > self._limit).sum())
        # Until a pattern is chosen, the three beams of one source are taken to be among them.
        self._explained = 3

    def likely_offsets(self) -> Array:
        """Return the offsets from the most significant peaks to the most significant troughs."""
        return (self._troughs - self._sources[: _SOURCES // 2, None]).reshape(-1, 2)

    def score(self, candidate: Candidate) -> Array:
        """Return the log likelihood ratio of one pattern or of many."""
        return _running_total(self._of_beams(candidate)).max(axis=-1)

    def matches(self, candidate: Candidate) -> tuple[Array, Array]:
        """Return which sources have the pattern, and the log likelihood ratio that they give each beam."""
        beams = self._of_beams(candidate)
        matched = beams.sum(axis=0) > 0
        matched[_running_total(beams).argmax() + 1 :] = False
        return matched, beams[:, matched].sum(axis=1)

    def given(self, candidate: Candidate) -> LikelihoodRatio:
        """Return the same test, once the beams of this pattern no longer count as outliers of the noise."""
        matched, _ = self.matches(candidate)
        beams = np.unique(self._index(np.array([(0, 0), *candidate.offsets]))[:, matched])
        refitted = copy.copy(self)
        refitted._explained = max(int((np.abs(self._z.take(beams)) > self._limit).sum()), self._explained)
        return refitted

    def on_data(self, offset: Array) -> Array:
        """Return, for each source, whether there are data at an offset from it."""
        return np.isfinite(self.octave.noise.take(self._index(offset)))

    def width(self, direction: Array, sources: Array) -> float:
        """Return the full width at half maximum of some sources along a direction, by their curvature."""
        profiles = self.octave.detail.take(self._index(square(1))) / self._heights
        curvature = -direction @ hessian(profiles[:, sources].mean(axis=1).reshape(3, 3)) @ direction
        return SIGMA_TO_FWHM * math.hypot(*direction) / math.sqrt(curvature) if curvature > 0 else math.inf

    def centre(self, offset: Array, weight: float, sources: Array) -> Array:
        """Return where, near an offset, the cross-correlation of some sources with their beam peaks."""
        reach = round(RESOLUTION)
        patch = square(reach)
        # Sources count by their brightness and not its square, so that a blend in one does not decide.
        shares = (sources & self.on_data(offset)) / self._heights
        template = np.maximum(self.octave.detail.take(self._index(patch)), 0) * shares
        beams = self.octave.detail.take(self._index(offset + patch[:, None] + patch))
        correlation = weight * (beams * template).sum(axis=(1, 2), dtype=float).reshape(2 * reach + 1, -1)
        x, y = highest_pixel(correlation[1:-1, 1:-1])
        return offset - reach + subpixel_peak(correlation, x + 1, y + 1)

    def _of_beams(self, candidate: Candidate) -> Array:
        """Return the log likelihood ratios, with beams along the first axis and sources along the last."""
        layout = candidate.layout
        at = self._index(candidate.offsets)
        z = self._z.take(at)
        noise = self.octave.noise.take(at)
        expected = layout.weights.reshape(-1, *[1] * (at.ndim - 1)) * self._heights / noise
        # Scaling with both makes the scatter of a bright beam a factor, nearly log-normal.
        variance = 1 + constants.BEAM_SCATTER**2 * np.abs(expected * z)
        ratios = -((z - expected) ** 2 / variance + np.log(variance)) / 2 - np.log(self._null(z))
        # A beam off the data says nothing. Only of three, the usual pattern, may one be missing.
        on_data = np.isfinite(noise)
        counted = on_data if layout is Arrangement.THREE else on_data.all(axis=0)
        if layout.weights.max() > 0:
            # Otherwise a peak of noise could pass a real source off as its second positive beam.
            counted = counted & (self._z[self._sources[:, 1], self._sources[:, 0]] > self._limit)
        return ratios * counted

    def _null(self, z: Array) -> Array:
        """Return √(2π) times the density of z where there is no beam: noise, and two kinds of outlier.

        Those that the octave shows, and that no pattern explains, follow Cauchy's distribution. Those
        that it might have held follow Student's of three degrees, so that a bright enough beam stands out.
        """
        shown = max(self._outliers - self._explained, 0)
        cauchy = 1 / (1 + (z / self._limit) ** 2)
        # Each shape is scaled to a count of 1 beyond ±limit.
        tails = cauchy * (shown * 2 / math.pi + constants.OUTLIERS * 4 / (math.pi - 2) * cauchy)
        normal = np.exp(-np.minimum(z**2 / 2, _LARGEST_EXPONENT))
        return normal + tails * float(math.sqrt(2 * math.pi) / self._limit / self.places)

    def _index(self, offsets: Array) -> Array:
        """Return flat indices, with sources along a new last axis. The rim stands for all beyond it."""
        rows, columns = self._z.shape
        x = np.clip(offsets[..., 0, None] + self._sources[:, 0], 0, columns - 1)
        y = np.clip(offsets[..., 1, None] + self._sources[:, 1], 0, rows - 1)
        return y * columns + x


def square(radius: int) -> Array:
    """Return every (dx, dy) up to `radius` along each axis, row by row."""
    return np.indices((2 * radius + 1,) * 2, np.int32)[::-1].reshape(2, -1).T - radius


def _running_total(beams: Array) -> Array:
    """Sum the log likelihood ratios over the sources. Each has even odds of being none, so none can veto."""
    exponent = np.clip(beams.sum(axis=0), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return np.log((1 + np.exp(exponent)) / 2).cumsum(axis=-1)


def peaks(image: Array, z: Array) -> Array:
    """Return the (x, y) of the local maxima of an image where z is positive, by falling z."""
    y, x = (index + 1 for index in np.nonzero((local_maxima(image) & (z > 0))[1:-1, 1:-1]))
    order = np.argsort(-z[y, x], kind="stable")
    return np.column_stack([x[order], y[order]]).astype(np.int32)


class Detection(NamedTuple):
    """A pattern in the pixels. Of four beams, either positive one may be the undisplaced source."""

    pattern: BeamPattern
    significance: float
    """The natural logarithm of the likelihood ratio over the number of patterns tried."""
    complete: bool
    """Whether every beam was seen, and none lies off the frame or is lost in the noise."""
    inverted: bool
    """Whether three beams are (+, −, +), so that the frame has the wrong sign."""
    resolution: float
    """The width of the sources that show it, in pixels of the frame."""


class _Scored(NamedTuple):
    score: float
    candidate: Candidate


def detect(octave: Octave, false_alarm: float) -> Detection | None:
    """Return the pattern of one octave, if any. Without beams it finds one with the odds `false_alarm`."""
    ratio = LikelihoodRatio(octave)
    # Offsets too short to accept stay in, so that such a throw outweighs the coincidences that it brings.
    offsets = ratio.likely_offsets()
    if not len(offsets):
        return None
    threes, twos, inverted = (
        _shortlist(ratio, layout, offsets)
        for layout in (Arrangement.THREE, Arrangement.TWO, Arrangement.INVERTED)
    )
    score, best = max(threes + twos + inverted + _fours(ratio, twos), key=lambda each: each.score)

    # The usual layout gets half of the false-alarm probability, and the others share the rest.
    prior = 1 / 2 if best.layout is Arrangement.THREE else 1 / 6
    # Without beams the ratio has a mean of 1, so it exceeds 1/p with a probability under p.
    trials = ratio.places ** (2 if best.layout is Arrangement.FOUR else 1) / prior
    significance = float(ratio.given(best).score(best)) - math.log(trials)
    if significance < -math.log(false_alarm):
        return None
    if score < constants.CONTRAST * _rival(ratio, best, threes + twos + inverted):
        return None
    matched, evidence = ratio.matches(best)
    width = max(ratio.width(best.chop, matched), RESOLUTION)
    if _length(best.chop) < constants.CLEARANCE * width:
        return None

    seen = evidence >= min(-math.log(constants.FALSE_ALARM), evidence.max())
    # Two beams are all that there are only if a third would have been on the data.
    complete = ratio.on_data(-best.chop)[matched].any() if best.layout is Arrangement.TWO else seen.all()
    pattern = _refined(ratio, best, matched, seen | (best.layout is not Arrangement.THREE))
    return Detection(
        pattern, significance, bool(complete), best.layout is Arrangement.INVERTED, width * octave.binning
    )


def _shortlist(ratio: LikelihoodRatio, layout: Arrangement, offsets: Array) -> list[_Scored]:
    """Return the best of the offsets that are distinct, each moved to the best pixel near it."""
    order = np.argsort(-ratio.score(Candidate(layout, offsets)), kind="stable")
    picked: list[list[int]] = []
    for offset in offsets[order].tolist():
        if all(math.dist(offset, other) >= RESOLUTION for other in picked):
            picked.append(offset)
        if len(picked) == _SHORTLIST:
            break
    near = np.array(picked, offsets.dtype)[:, None] + square(2)
    return [
        _Scored(float(row.max()), Candidate(layout, places[row.argmax()]))
        for row, places in zip(ratio.score(Candidate(layout, near)), near, strict=True)
    ]


def _fours(ratio: LikelihoodRatio, twos: list[_Scored]) -> list[_Scored]:
    """Return the best four beams that two pairs of beams make, with a score that pays for the nods tried."""
    pairs = [
        (chop, sign * nod)
        for chop, nod in itertools.combinations([each.candidate.chop for each in twos], 2)
        if min(_length(chop - nod), _length(chop + nod)) >= constants.CLEARANCE * RESOLUTION
        for sign in (1, -1)
    ]
    if not pairs:
        return []
    chops, nods = np.array(pairs).swapaxes(0, 1)
    scores = ratio.score(Candidate(Arrangement.FOUR, chops, nods)) - math.log(ratio.places)
    return [_Scored(float(scores.max()), Candidate(Arrangement.FOUR, *pairs[scores.argmax()]))]


def _rival(ratio: LikelihoodRatio, best: Candidate, others: list[_Scored]) -> float:
    """Return the best score of a different offset: elsewhere, or beside the winner if its trough is broad."""
    own = np.array([best.chop, -best.chop, best.nod, -best.nod])
    scores = [score for score, other in others if _length(own - other.chop).min() >= RESOLUTION]
    steps = square(math.ceil(RESOLUTION))
    scores.append(ratio.score(best._replace(chop=best.chop + steps[_length(steps) >= RESOLUTION])).max())
    if best.layout is Arrangement.FOUR:
        # Two sources that each lose the outer of three beams always make a parallelogram.
        scores.append(ratio.score(Candidate(Arrangement.THREE, own)).max())
    return max(scores)


def _refined(ratio: LikelihoodRatio, best: Candidate, sources: Array, beams: Array) -> BeamPattern:
    """Return the pattern in pixels of the frame, fitted to the centres of some of its beams."""
    chosen = zip(best.offsets[beams], best.layout.weights[beams], strict=True)
    centres = ratio.octave.binning * np.array([ratio.centre(at, weight, sources) for at, weight in chosen])
    (cx, cy), (nx, ny) = np.linalg.lstsq(best.layout.steps[beams], centres)[0].tolist()
    if best.layout in (Arrangement.THREE, Arrangement.INVERTED):
        return BeamPattern.parallel((cx, cy) if (round(cy), round(cx)) > (0, 0) else (-cx, -cy))
    return BeamPattern((cx, cy), (nx, ny) if best.layout is Arrangement.FOUR else None)


def _length(offsets: Array) -> Array:
    return np.hypot(offsets[..., 0], offsets[..., 1])


def agrees(stated: BeamPattern, detection: Detection) -> bool:
    """Return whether a stated pattern puts the beams within half a source's width of the detected ones."""
    seen = oriented(detection.pattern, stated)
    tolerance = detection.resolution / 2
    if len(stated.beams) == len(seen.beams):
        pairs = (stated.chop, seen.chop), (stated.nod or (0, 0), seen.nod or (0, 0))
        return all(math.dist(*pair) <= tolerance for pair in pairs)
    if stated.symmetric and detection.complete:
        return False
    # Beams may lie off the frame, and in a crowded field two or four can pass for three.
    steps = itertools.product(filter(None, (stated.chop, stated.nod)), filter(None, (seen.chop, seen.nod)))
    return any(distance_either_way(*pair) <= tolerance for pair in steps)


def distance_either_way(first: Offset, second: Offset) -> float:
    """Return the distance from one offset to another or to its opposite, whichever is less."""
    return min(math.dist(first, second), math.dist(first, (-second[0], -second[1])))


def oriented(seen: BeamPattern, stated: BeamPattern) -> BeamPattern:
    """Return the form of a pattern nearest `stated`.

    Pixels cannot tell the chop from the nod, nor (c, n) from (−c, −n).
    """
    if seen.nod is None:
        return seen
    orders = ((seen.chop, seen.nod), (seen.nod, seen.chop))
    forms = [BeamPattern((k * c[0], k * c[1]), (k * n[0], k * n[1])) for c, n in orders for k in (1, -1)]
    return min(forms, key=lambda form: math.dist(form.chop, stated.chop))
