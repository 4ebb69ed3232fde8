"""The likeliest beam pattern of one band, if it is significant, clear of its sources and without a rival."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...core.beams import BeamPattern
from ...core.frame import Array
from . import constants
from .bands import RESOLUTION, Octave
from .likelihood import Arrangement, Candidate, LikelihoodRatio, square

_PRIORS = {
    Arrangement.THREE: 1 / 2,
    Arrangement.TWO: 1 / 6,
    Arrangement.FOUR: 1 / 6,
    Arrangement.INVERTED: 1 / 6,
}
"""The usual layout gets half of the false-alarm probability, and the others share the rest."""
_SHORTLIST = 8
"""Offsets of each layout that are refined and compared. It bounds the time."""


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


def detect(band: Octave, false_alarm: float) -> Detection | None:
    """Return the pattern of one band, if any.

    `false_alarm` is the probability with which a band without beams may give a detection.
    """
    ratio = LikelihoodRatio(band)
    # Offsets too short to accept stay in, so that such a throw outweighs the coincidences that it brings.
    offsets = ratio.likely_offsets()
    if not len(offsets):
        return None
    threes, twos, inverted = (
        _shortlist(ratio, layout, offsets)
        for layout in (Arrangement.THREE, Arrangement.TWO, Arrangement.INVERTED)
    )
    score, best = max(threes + twos + inverted + _fours(ratio, twos), key=lambda each: each.score)

    # Without beams the ratio has a mean of 1, so it exceeds 1/p with a probability under p.
    trials = ratio.places ** (2 if best.layout is Arrangement.FOUR else 1) / _PRIORS[best.layout]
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
        pattern, significance, bool(complete), best.layout is Arrangement.INVERTED, width * band.binning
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
    """Return the best four beams, if any, whose score pays for the nods tried.

    Chop and nod each look like two.
    """
    pairs = [
        (chop, sign * nod)
        for chop, nod in itertools.combinations([each.candidate.chop for each in twos], 2)
        if min(_length(chop - nod), _length(chop + nod)) >= constants.CLEARANCE * RESOLUTION
        for sign in (1, -1)
    ]
    if not pairs:
        return []
    scores = ratio.score(Candidate(Arrangement.FOUR, *np.array(pairs).swapaxes(0, 1))) - math.log(
        ratio.places
    )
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
    centres = ratio.band.binning * np.array([ratio.centre(at, weight, sources) for at, weight in chosen])
    (cx, cy), (nx, ny) = np.linalg.lstsq(best.layout.steps[beams], centres)[0].tolist()
    if best.layout in (Arrangement.THREE, Arrangement.INVERTED):
        return BeamPattern.parallel((cx, cy) if (round(cy), round(cx)) > (0, 0) else (-cx, -cy))
    return BeamPattern((cx, cy), (nx, ny) if best.layout is Arrangement.FOUR else None)


def _length(offsets: Array) -> Array:
    return np.hypot(offsets[..., 0], offsets[..., 1])


def agrees(stated: BeamPattern, detection: Detection) -> bool:
    """Return whether a stated pattern puts the beams within half a source's width of where the pixels show
    them.
    """
    seen = oriented(detection.pattern, stated)
    tolerance = detection.resolution / 2
    if len(stated.beams) == len(seen.beams):
        pairs = (stated.chop, seen.chop), (stated.nod or (0, 0), seen.nod or (0, 0))
        return all(math.dist(*pair) <= tolerance for pair in pairs)
    if stated.symmetric and detection.complete:
        return False
    # Beams may lie off the frame, and in a crowded field two or four can pass for three.
    steps = itertools.product(filter(None, (stated.chop, stated.nod)), filter(None, (seen.chop, seen.nod)))
    return any(min(math.dist(a, b), math.dist(a, (-b[0], -b[1]))) <= tolerance for a, b in steps)


def oriented(seen: BeamPattern, stated: BeamPattern) -> BeamPattern:
    """Return the form of a pattern nearest `stated`.

    Pixels cannot tell the chop from the nod, nor (c, n) from (−c, −n).
    """
    if seen.nod is None:
        return seen
    orders = ((seen.chop, seen.nod), (seen.nod, seen.chop))
    forms = [BeamPattern((k * c[0], k * c[1]), (k * n[0], k * n[1])) for c, n in orders for k in (1, -1)]
    return min(forms, key=lambda form: math.dist(form.chop, stated.chop))
