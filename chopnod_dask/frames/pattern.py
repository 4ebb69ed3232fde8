"""Settling a frame's beam pattern between the flags, the header and the pixels.

The flags are obeyed, with a warning if the pixels contradict them. A header's pattern that the pixels rule
out is refused. An instrument's keywords give what the telescope was asked for, so pixels that show every
beam overrule them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..core.beams import NO_THROW, BeamPattern, Offset
from ..core.errors import InputError, usage_error
from ..core.limits import pattern_fault
from ..core.problems import Problem, doubtful, wrong
from ..io.images import Image
from ..io.wcs import sky_offset
from ..options.reading import Nod, ReadOptions, with_nod
from .instruments.base import DifferenceImage, carded_pattern
from .report import in_words
from .throws.detection import Detection, agrees, oriented
from .throws.search import BeamSearch, Verdict


class Fallback(NamedTuple):
    """The pattern to take for a frame whose flags, header and pixels give none, unless its pixels object."""

    pattern: BeamPattern
    """The pattern in the frame's own pixels. With `NO_THROW`, the report says that the throw is missing."""
    source: str
    """The report's `throw_from`, such as the name of the frame that lent the throw. It follows "from"."""


class Settled(NamedTuple):
    """A frame's beam pattern, where it came from, and what the pixels show."""

    pattern: BeamPattern
    source: str
    confirmed: bool
    """Whether the pixels show its negative beams."""
    detection: Detection | None = None
    problems: tuple[Problem, ...] = ()
    fell_back: bool = False
    """Whether the pattern is that of a `Fallback`."""

    @property
    def throw_missing(self) -> bool:
        """Whether the frame is taken to have no negative beams only because no throw was found."""
        return self.fell_back and not self.pattern.has_throw


def settle_pattern(
    difference: DifferenceImage, search: BeamSearch, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> Settled:
    """Return a frame's pattern from the flags, else its header, else its pixels, else the `fallbacks`.

    The error has the code no-throw if nothing gives a throw and the pixels object to all `fallbacks`.
    """
    image = difference.image
    chopping = difference.chopping
    throw = _given(image, "throw", options.throw, options.throw_arcsec)
    nod = _given(image, "nod", options.nod, options.nod_arcsec)
    if chopping.fault and throw != "none":
        cause = f"{chopping.fault}, or --throw none to take it as it is"
        raise InputError(cause, code="merged-product", file=image.name)
    if throw and throw != "parallel":
        pattern = with_nod(throw, nod or _stated_nod(difference))
        source = "--throw" if options.throw else "--throw-arcsec"
        return _compared(search, _usable(image.name, pattern), source)
    carded = carded_pattern(image)
    stated = carded or chopping.pattern
    if stated is None:
        found = search.find()
        return _measured(image.name, found, nod) if found else _fallen_back(image.name, search, fallbacks)
    pattern = _usable(image.name, with_nod(stated.chop, nod) if nod and stated.has_throw else stated)
    if carded or nod:
        return _compared(search, pattern, "CHOPDX and CHOPDY" if carded else chopping.source)
    return _compared(search, pattern, chopping.source, chopping.caveat, obey=False)


def check_header_pattern(name: str, search: BeamSearch, settled: Settled) -> None:
    """Refuse a pattern that came from the header, if the pixels leave no doubt that it is wrong."""
    if not any(problem.code == "throw-contradicted" for problem in settled.problems):
        return
    pattern = settled.pattern
    if settled.detection:
        # Real beams miss their places by a little, which the default method corrects.
        certain = search.judge(pattern) is Verdict.CONTRADICTED
        seen = f"a {in_words(oriented(settled.detection.pattern, pattern))}"
    else:
        # A neighbour can fill the brightest source's beam, but then its own beams show.
        certain = search.negative_source() is None and search.is_positive(pattern)
        seen = "no negative beam"
    if certain:
        raise InputError(
            f"has a {in_words(pattern)} by {settled.source}, but the pixels show {seen}",
            "give the right one with --throw DX,DY, or --throw none if the beams are off the array",
            code="throw-contradicted",
            file=name,
            throw=list(pattern.chop),
        )


def _given(
    image: Image, what: str, pixels: tuple[Nod | None, ...] | None, arcsec: tuple[Offset | None, ...] | None
) -> Nod | None:
    """Return the throw or the nod that the flags give, in pixels."""
    if pixels and arcsec:
        raise usage_error(f"{image.name}: give --{what} or --{what}-arcsec, not both")
    if not arcsec or not arcsec[0]:
        return pixels[0] if pixels else None
    offset = sky_offset(image.keywords, *arcsec[0])
    if offset is None:
        cause = f"has no celestial WCS for --{what}-arcsec"
        remedy = f"give --{what} in pixels"
        raise InputError(cause, remedy, code="no-wcs", file=image.name, options={what: "DX,DY"})
    return offset


def _stated_nod(difference: DifferenceImage) -> Nod | None:
    """Return the header's nod, which still holds when only the throw is overridden."""
    try:
        stated = carded_pattern(difference.image) or difference.chopping.pattern
    except InputError:
        return None
    if stated is None and not difference.chopping.nodded:
        return "none"
    return None if stated is None or stated.symmetric or not stated.has_throw else stated.nod or "none"


def _usable(name: str, pattern: BeamPattern) -> BeamPattern:
    fault = pattern_fault(pattern)
    if fault:
        raise InputError(fault, code="bad-throw", file=name)
    return pattern


def _compared(
    search: BeamSearch, stated: BeamPattern, source: str, caveat: str = "", *, obey: bool = True
) -> Settled:
    """Compare a stated pattern with the pixels. Unless we must `obey`, they win if they show every beam."""
    if not stated.has_throw:
        place = search.negative_source()
        if not place:
            return Settled(stated, source, False)
        cause = (
            f"is taken to have no negative beams ({source}), but it shows a negative source "
            f"near x, y = {place[0]:g}, {place[1]:g}; the sky is too faint there"
        )
        return Settled(stated, source, False, problems=(wrong("negative-source", cause, place=list(place)),))
    detection = search.find(stated if obey else None)
    if detection is None:
        return _judged(search, stated, source, caveat)
    seen = oriented(detection.pattern, stated)
    pixels_win = detection.complete and not obey
    if agrees(stated, detection):
        if pixels_win and len(seen.beams) == len(stated.beams):
            return Settled(seen, f"{source}, refined on the pixels", True, detection)
        return Settled(stated, source, True, detection)
    cause = f"the {in_words(stated)} from {source} disagrees with the pixels, which show a {in_words(seen)}"
    values: dict[str, Any] = {"throw": list(stated.chop), "measured": list(seen.chop), "source": source}
    if pixels_win:
        warning = doubtful("throw-overruled", f"{cause}; using the latter", **values)
        return Settled(seen, "the pixels", True, detection, (warning,))
    warning = wrong("throw-contradicted", f"{cause}; using the former", **values)
    return Settled(stated, source, False, detection, (warning,))


def _judged(search: BeamSearch, pattern: BeamPattern, source: str, caveat: str) -> Settled:
    """Judge a stated pattern, where a blind search has found none."""
    verdict = search.judge(pattern)
    warnings = []
    if verdict is Verdict.CONTRADICTED:
        cause = (
            f"the {in_words(pattern)} from {source} is unconfirmed and probably wrong: its brightest source "
            "has no negative beam there. A wrong throw repeats each source across the sky"
        )
        remedy = "--throw none is for a frame without such beams"
        values: dict[str, Any] = {"throw": list(pattern.chop), "source": source, "options": {"throw": "none"}}
        warnings.append(wrong("throw-contradicted", cause, remedy, **values))
    elif verdict is Verdict.UNDECIDED and caveat:
        cause = f"the pixels show no beams to check {source} against, and {caveat}"
        warnings.append(doubtful("unsure-convention", cause, "--throw overrides it", source=source))
    return Settled(pattern, source, verdict is Verdict.CONFIRMED, problems=tuple(warnings))


def _fallen_back(name: str, search: BeamSearch, fallbacks: Sequence[Fallback]) -> Settled:
    for pattern, source in fallbacks:
        if pattern.has_throw:
            verdict = search.judge(_usable(name, pattern))
            if verdict is not Verdict.CONTRADICTED:
                return Settled(pattern, source, verdict is Verdict.CONFIRMED, fell_back=True)
        elif not search.negative_source():
            cause = (
                "its throw is not known, so it is taken to have no negative beams; "
                "any that are too faint to see make the sky too faint where they lie"
            )
            return Settled(NO_THROW, source, False, None, (doubtful("throw-missing", cause),), fell_back=True)
    cause = "the header gives no throw and the pixels show no significant one"
    place = search.negative_source()
    if place:
        cause += f", though it shows a negative source near x, y = {place[0]:g}, {place[1]:g}"
    remedy = "give --throw DX,DY, or --throw none if no negative beam is on the frame"
    raise InputError(cause, remedy, code="no-throw", file=name, place=place and list(place))


def _measured(name: str, detection: Detection, nod: Nod | None) -> Settled:
    """Take the pattern that the pixels show, with the nod that a flag gives."""
    pattern = detection.pattern
    warnings = []
    if isinstance(nod, tuple):
        # `oriented` goes by the chop, so the two trade places.
        swapped = oriented(pattern, BeamPattern(nod, None))
        pattern = BeamPattern(swapped.nod or swapped.chop, nod)
    elif nod:
        pattern = with_nod(pattern.chop, nod)
    if nod and (len(pattern.beams) != len(detection.pattern.beams) or not agrees(pattern, detection)):
        cause = f"the pixels show a {in_words(detection.pattern)}"
        raise InputError(cause, "with that nod, give the throw too", code="bad-throw", file=name)
    if len(pattern.beams) == 4 and not nod:
        cause = (
            "the pixels cannot tell which of the two positive beams is the source, so the sky may be "
            "displaced by the sum of throw and nod"
        )
        warnings.append(doubtful("source-beam-unknown", cause, "give --throw and --nod to settle it"))
    if not detection.complete:
        cause = (
            "some beams are off the frame or too faint to see, so the throw that the pixels show is less sure"
        )
        warnings.append(doubtful("beams-unseen", cause))
    return Settled(_usable(name, pattern), "the pixels", True, detection, tuple(warnings))
