"""The beam pattern of a frame, measured from a bounded sample of its pixels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.beams import BeamPattern, Offset
from ..core.box import Box
from ..core.frame import Array, Pixels, read_box
from .bands import bands
from .echoes import Echoes
from .patterns import Sighting, sight
from .sample import strips

_WINDOW = 1024
_WHOLE = 400
"""A frame up to this size is always looked at whole."""
_CERTAIN = 12.0
"""The significance at which coarser bands are not worth looking at."""


def find_pattern(pixels: Pixels) -> Sighting | None:
    """The pattern that compact sources show; None for noise, a smooth sky or an image without beams."""
    for box in _windows(pixels, _WINDOW, 3):
        image = _read(pixels, box)
        if sighting := _best(image, _WINDOW) or _best(image, _WINDOW, spikes=True):
            return sighting
    return None


def glimpse_pattern(pixels: Pixels, expected: BeamPattern) -> Sighting | None:
    """A quicker look at one window, which is only as large as the expected pattern needs."""
    reach = max(expected.reach)
    side = _WHOLE if max(pixels.shape) <= _WHOLE else min(max(256, 5 * reach), _WINDOW)
    image = _read(pixels, next(_windows(pixels, side, 1)))
    sighting = _best(image, max(32, math.ceil(2.2 * reach)), enough=1)
    if sighting and agrees(expected, sighting):
        return sighting
    # Farther apart, so few pixels overlap that chance alignments would raise false alarms.
    return _best(image, min(side, max(image.shape)) // 2, enough=1)


def agrees(stated: BeamPattern, sighting: Sighting) -> bool:
    """Whether the pixels give no reason to doubt a stated pattern."""
    seen, length = sighting.pattern, math.hypot(*stated.chop)
    tolerance = max(1.5, 0.03 * length) if sighting.complete else max(2.0, 0.05 * length)
    if len(stated.beams) == len(seen.beams):
        return _gap(stated, oriented(seen, stated)) <= tolerance
    if stated.symmetric and sighting.complete:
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


def has_data(pixels: Pixels) -> bool:
    """Whether any pixel is finite. Only a frame that has none is read to its end."""
    extent = Box.of(pixels.shape)
    rows, columns = extent.shape
    middle = Box(rows // 2, rows // 2 + 1, 0, columns)
    return any(np.isfinite(_read(pixels, box)).any() for box in [middle, *strips(extent)])


def _best(image: Array, reach: int, *, spikes: bool = False, enough: int = 2) -> Sighting | None:
    """The clearest sighting in any band. It stops once `enough` bands are certain of it.

    With `spikes`, sources of one pixel count too. They look like hot pixels, so their beams must be flawless.
    """
    found = []
    for band in bands(image, despike=not spikes):
        if sighting := sight(Echoes(band, max(reach // band.binning, 8)), flawless=spikes):
            found.append(sighting)
        if sum(each.complete and each.significance > _CERTAIN for each in found) == enough:
            break
    if not found:
        return None
    best = max(found, key=lambda each: (each.complete, each.significance))
    # The core and the body of an aberrated beam have different centres, so the bands share the vote.
    alike = [
        each._replace(pattern=oriented(each.pattern, best.pattern))
        for each in found
        if (each.complete, len(each.pattern.beams)) == (best.complete, len(best.pattern.beams))
        and _gap(oriented(each.pattern, best.pattern), best.pattern) < 1.5
    ]
    weights = [each.significance**2 for each in alike]

    def mean(offsets: list[Any]) -> Offset:
        dx, dy = np.average(offsets, axis=0, weights=weights).round(2) + 0.0
        return float(dx), float(dy)

    nod = best.pattern.nod and mean([each.pattern.nod for each in alike])
    return best._replace(pattern=BeamPattern(mean([each.pattern.chop for each in alike]), nod))


def _gap(first: BeamPattern, second: BeamPattern) -> float:
    return max(math.dist(first.chop, second.chop), math.dist(first.nod or (0, 0), second.nod or (0, 0)))


def _windows(pixels: Pixels, side: int, across: int) -> Iterator[Box]:
    """Up to `across` squared windows spread over the frame, the central one first."""
    spares = [max(length - side, 0) for length in pixels.shape]
    starts = [
        [spare // 2]
        if across == 1 or spare < side // 8
        else [spare * k // (across - 1) for k in range(across)]
        for spare in spares
    ]
    middle = [spare / 2 for spare in spares]
    for corner in sorted(itertools.product(*starts), key=lambda corner: math.dist(corner, middle)):
        yield Box.of((side, side), (corner[0], corner[1])).overlap(Box.of(pixels.shape))


def _read(pixels: Pixels, box: Box) -> Array:
    return read_box(pixels, Box.of(pixels.shape), box, np.float64)
