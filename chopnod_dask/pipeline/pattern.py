"""Settling a frame's beam pattern between the flags, the header and the pixels.

The flags and our own keywords are obeyed, with a warning if the pixels contradict them. An
instrument's keywords give what the telescope was asked for, so pixels that show every beam overrule them.
"""

from __future__ import annotations

from typing import NamedTuple

from ..core.beams import BeamPattern, Offset
from ..core.errors import InputError
from ..core.limits import pattern_fault
from ..files.images import Image
from ..files.wcs import sky_offset
from ..instruments.generic import carded_pattern
from ..instruments.registry import Difference
from ..measure.throws.comparison import agrees, oriented
from ..measure.throws.detection import Detection
from ..measure.throws.search import check_pattern, find_pattern
from ..options.reading import Nod, ReadOptions, with_nod
from .inspection import in_words


class Settled(NamedTuple):
    pattern: BeamPattern
    source: str
    detection: Detection | None
    warnings: tuple[str, ...] = ()


def settle_pattern(difference: Difference, options: ReadOptions) -> Settled:
    """`options` are this frame's own, as `ReadOptions.for_each` gives them."""
    image, chopping = difference.image, difference.chopping
    throw = _given(image, "throw", options.throw, options.throw_arcsec)
    nod = _given(image, "nod", options.nod, options.nod_arcsec)
    if isinstance(throw, tuple):
        source = "--throw" if options.throw else "--throw-arcsec"
        return _obeyed(image, with_nod(throw, nod or _stated_nod(difference)), source)
    if carded := carded_pattern(image):
        return _obeyed(image, with_nod(carded.chop, nod) if nod else carded, "CHOPDX and CHOPDY")
    if chopping.pattern is None:
        return _measured(image, nod)
    if nod:
        return _obeyed(image, with_nod(chopping.pattern.chop, nod), chopping.source)
    return _checked(image, _usable(image, chopping.pattern), chopping.source, chopping.caveat)


def _given(
    image: Image, what: str, pixels: tuple[Nod | None, ...] | None, arcsec: tuple[Offset | None, ...] | None
) -> Nod | None:
    if pixels and arcsec:
        raise InputError(f"{image.name}: give --{what} or --{what}-arcsec, not both")
    if not arcsec or not arcsec[0]:
        return pixels[0] if pixels else None
    if (offset := sky_offset(image.keywords, *arcsec[0])) is None:
        raise InputError(f"{image.name}: has no celestial WCS for --{what}-arcsec; give --{what} in pixels")
    return offset


def _stated_nod(difference: Difference) -> Nod | None:
    """The header's nod, which still holds when only the throw is overridden."""
    try:
        stated = carded_pattern(difference.image) or difference.chopping.pattern
    except InputError:
        return None
    return None if stated is None or stated.symmetric else stated.nod or "none"


def _usable(image: Image, pattern: BeamPattern) -> BeamPattern:
    if fault := pattern_fault(pattern):
        raise InputError(f"{image.name}: {fault}")
    return pattern


def _obeyed(image: Image, pattern: BeamPattern, source: str) -> Settled:
    detection = check_pattern(image.pixels, _usable(image, pattern))
    if detection and not agrees(pattern, detection):
        return Settled(pattern, source, detection, (_conflict(pattern, source, detection, "the former"),))
    return Settled(pattern, source, detection)


def _checked(image: Image, stated: BeamPattern, source: str, caveat: str) -> Settled:
    detection = find_pattern(image.pixels)
    if detection is None:
        warning = f"the pixels show no beams to check {source} against, and {caveat}; --throw overrides it"
        return Settled(stated, source, None, (warning,) if caveat else ())
    seen = oriented(detection.pattern, stated)
    if agrees(stated, detection):
        if detection.complete and len(seen.beams) == len(stated.beams):
            return Settled(seen, f"{source}, refined on the pixels", detection)
        return Settled(stated, source, detection)
    if detection.complete:
        return Settled(seen, "the pixels", detection, (_conflict(stated, source, detection, "the latter"),))
    return Settled(stated, source, detection, (_conflict(stated, source, detection, "the former"),))


def _conflict(stated: BeamPattern, source: str, detection: Detection, used: str) -> str:
    seen = oriented(detection.pattern, stated)
    return (
        f"the {in_words(stated)} from {source} disagrees with the pixels, "
        f"which show a {in_words(seen)}; using {used}"
    )


def _measured(image: Image, nod: Nod | None) -> Settled:
    detection = find_pattern(image.pixels)
    if detection is None:
        raise InputError(
            f"{image.name}: the header gives no throw and the pixels show no significant one; "
            "give --throw DX,DY"
        )
    pattern, warnings = detection.pattern, []
    if isinstance(nod, tuple):
        # `oriented` goes by the chop, so the two trade places.
        swapped = oriented(pattern, BeamPattern(nod, None))
        pattern = BeamPattern(swapped.nod or swapped.chop, nod)
    elif nod:
        pattern = with_nod(pattern.chop, nod)
    if nod and (len(pattern.beams) != len(detection.pattern.beams) or not agrees(pattern, detection)):
        shown = in_words(detection.pattern)
        raise InputError(f"{image.name}: the pixels show a {shown}; with that nod, give the throw too")
    if len(pattern.beams) == 4 and not nod:
        warnings.append(
            "the pixels cannot tell which of the two positive beams is the source, so the sky may be "
            "displaced by the sum of throw and nod; give --throw and --nod to settle it"
        )
    if not detection.complete:
        warnings.append(
            "some beams are off the frame or too faint to see, so the throw that the pixels show is less sure"
        )
    return Settled(_usable(image, pattern), "the pixels", detection, tuple(warnings))
