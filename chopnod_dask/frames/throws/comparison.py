"""Whether two descriptions of a frame's beams are the same."""

from __future__ import annotations

import itertools
import math

from ...core.beams import BeamPattern
from .detection import Detection


def agrees(stated: BeamPattern, detection: Detection) -> bool:
    """Whether a stated pattern puts the beams within half a source's width of where the pixels show them."""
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
    """Pixels cannot tell the chop from the nod, nor (c, n) from (−c, −n): take the form nearest `stated`."""
    if seen.nod is None:
        return seen
    orders = ((seen.chop, seen.nod), (seen.nod, seen.chop))
    forms = [BeamPattern((k * c[0], k * c[1]), (k * n[0], k * n[1])) for c, n in orders for k in (1, -1)]
    return min(forms, key=lambda form: math.dist(form.chop, stated.chop))
