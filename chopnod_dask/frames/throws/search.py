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

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.box import Box
from ...core.frame import Pixels, read_box
from ...imaging.sample import windows
from . import constants
from .bands import band_count, bands
from .comparison import agrees, oriented
from .detection import Detection, detect

LARGEST_WINDOW, _SMALLEST_WINDOW = 1024, 400
"""Pixels a side. They bound time and memory; the smaller holds a whole frame of most instruments."""


def find_pattern(pixels: Pixels) -> Detection | None:
    """The pattern that compact sources show; None for noise, a smooth sky or an image without beams."""
    boxes = windows(pixels, LARGEST_WINDOW)
    for box in boxes:
        if detection := _search(pixels, box, constants.FALSE_ALARM / len(boxes)):
            return detection
    return None


def check_pattern(pixels: Pixels, stated: BeamPattern) -> Detection | None:
    """A quicker search of one window, which ends at the first band that confirms the stated pattern."""
    return _search(pixels, window_for(pixels, stated), constants.FALSE_ALARM, stated)


def window_for(pixels: Pixels, pattern: BeamPattern) -> Box:
    """The middle of a frame, with room for the beams of a pattern."""
    return windows(pixels, min(max(_SMALLEST_WINDOW, 5 * max(pattern.reach)), LARGEST_WINDOW))[0]


def _search(
    pixels: Pixels, box: Box, false_alarm: float, stated: BeamPattern | None = None
) -> Detection | None:
    found = []
    for band in bands(read_box(pixels, Box.of(pixels.shape), box, np.float64)):
        if detection := detect(band, false_alarm / band_count(box.shape)):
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
    """One pattern, averaged over the bands that show the most of it, which come finest first.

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
