"""Whether two frames on one grid show their sources in the same places."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.frame import Array, Frame
from ..core.limits import MAX_OFFSET
from .throws import constants
from .throws.bands import Octave, bands
from .throws.likelihood import peaks, square
from .throws.search import window_for

_BRIGHTEST = 12
"""The number of sources that are compared."""
_SEEN, _EXPECTED = constants.CLEAR / 2, 1.5 * constants.CLEAR
"""A source is looked for if it should stand at the second of these, in σ, and is found at the first."""
_ALIKE = 3.0
"""The factor within which a source keeps its height. Twice chopped, it has copies of a quarter of that."""
_FOUND_SHARE = 1 / 3
"""The least share of the sources that must be found. Some may be cosmic rays, or may have moved."""


class Overlay(NamedTuple):
    """How the sources of one frame lie on another."""

    found: bool
    """Whether the other frame shows them within `MAX_OFFSET` of their places."""
    displacement: float
    """How far they have moved, in pixels; 0 if they still cover their places."""


def overlay(reference: Frame, other: Frame) -> Overlay | None:
    """Look for the clear sources of `reference` on `other`. Return None if none would be clear there."""
    box = window_for(reference.pixels, reference.pattern)
    if math.dist(reference.pattern.chop, other.pattern.chop) < 1 and reference.pattern.symmetric:
        same_beams = other.pattern.symmetric
    else:
        same_beams = reference.pattern == other.pattern
    if same_beams:
        images = reference.read(box), other.read(box)
    else:
        # Chopping commutes, so each frame under the other's pattern gives the same image.
        images = _chopped(reference, other.pattern, box), _chopped(other, reference.pattern, box)
    results = filter(None, map(_compare, *map(bands, images)))
    finest = next(results, None)
    # Worse seeing lowers a source's finest detail far more than that of the next band.
    return finest if finest is None or finest.found else next(results, finest)


def _chopped(frame: Frame, pattern: BeamPattern, box: Box) -> Array:
    """Apply a pattern, rounded to whole pixels, to a box of a frame."""
    total = np.zeros(box.shape)
    for dx, dy, weight in pattern.beams:
        total += weight * frame.read(Box.of(box.shape, (box.top - round(dy), box.left - round(dx))))
    return total


def _compare(first: Octave, second: Octave) -> Overlay | None:
    x, y = peaks(first.detail, first.detail / first.noise - _EXPECTED).T
    expected = first.detail[y, x] * (first.unit / second.unit)
    chosen = np.flatnonzero(expected > _EXPECTED * second.noise[y, x])[:_BRIGHTEST]
    if not chosen.size:
        return None
    x, y, expected = x[chosen], y[chosen], expected[chosen]
    steps = square(math.ceil(MAX_OFFSET / first.binning))
    rows = np.clip(y + steps[:, 1:], 0, second.detail.shape[0] - 1)
    columns = np.clip(x + steps[:, :1], 0, second.detail.shape[1] - 1)
    # There is a row for each step, and a column for each source.
    heights = second.detail[rows, columns]
    alike = (expected < _ALIKE * heights) & (heights < _ALIKE * expected)
    found = alike & (heights > _SEEN * second.noise[rows, columns])
    shares = np.clip(heights / expected, 0, 1).sum(axis=1)
    best, unmoved = int(shares.argmax()), int(np.abs(steps).sum(axis=1).argmin())
    displacement = first.binning * math.hypot(*steps[best]) if shares[unmoved] < shares[best] / 2 else 0.0
    return Overlay(bool(found.mean(axis=1).max() >= _FOUND_SHARE), displacement)
