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
from .throws.search import SearchedFrame, Verdict


class Fallback(NamedTuple):
    """The pattern to take for a frame whose flags, header and pixels give none, unless its pixels object."""

    pattern: BeamPattern
    """The pattern in the frame's own pixels.

    With `NO_THROW`, the frame's report says that its throw is missing.
    """
    source: str
    """The report's `throw_from`, such as the name of the frame that lent the throw. It follows "from"."""


class Settled(NamedTuple):
    """A frame's beam pattern, where it came from, and what the pixels show."""

    pattern: BeamPattern
    source: str
    detection: Detection | None
    problems: tuple[Problem, ...] = ()
    confirmed: bool = True
    """Whether the pixels show its negative beams."""
    fell_back: bool = False
    """Whether the pattern is that of a `Fallback`."""
    from_header: bool = False
    """Whether the header stated a pattern, and no flag overrode its throw."""

    @property
    def throw_missing(self) -> bool:
        """Whether the frame is taken to have no negative beams only because no throw was found."""
        return self.fell_back and not self.pattern.has_throw


def settle_pattern(
    difference: DifferenceImage, options: ReadOptions, fallbacks: Sequence[Fallback] = ()
) -> Settled:
    """Return a frame's pattern from the flags, else its header, else its pixels, else the `fallbacks`.

    `options` are this frame's own, as `ReadOptions.for_each` gives them. The error has the code no-throw if
    nothing gives a throw and the pixels object to all `fallbacks`.
    """
    image = difference.image
    frame = SearchedFrame.of(difference)
    chopping = difference.chopping
    throw = _given(image, "throw", options.throw, options.throw_arcsec)
    nod = _given(image, "nod", options.nod, options.nod_arcsec)
    if throw == "none":
        return _obeyed(frame, NO_THROW, "--throw")
    if chopping.fault:
        raise InputError(
            f"{image.name}: {chopping.fault}, or --throw none to take it as it is", code="merged-product"
        )
    if isinstance(throw, tuple):
        source = "--throw" if options.throw else "--throw-arcsec"
        return _obeyed(frame, with_nod(throw, nod or _stated_nod(difference)), source)
    carded = carded_pattern(image)
    if carded:
        settled = _obeyed(frame, _nodded(carded, nod), "CHOPDX and CHOPDY")
    elif chopping.pattern is None:
        detection = frame.find()
        return _measured(frame, detection, nod) if detection else _fallen_back(frame, fallbacks)
    elif nod or not chopping.pattern.has_throw:
        settled = _obeyed(frame, _nodded(chopping.pattern, nod), chopping.source)
    else:
        settled = _checked(frame, _usable(frame, chopping.pattern), chopping.source, chopping.caveat)
    return settled._replace(from_header=True)


def check_header_pattern(difference: DifferenceImage, settled: Settled) -> None:
    """Refuse a pattern that came from the header, if the pixels leave no doubt that it is wrong."""
    if not (
        settled.from_header and any(problem.code == "throw-contradicted" for problem in settled.problems)
    ):
        return
    frame = SearchedFrame.of(difference)
    pattern = settled.pattern
    detection = settled.detection
    if detection:
        # Real beams miss their places by a little, which the default method corrects.
        certain = frame.judge(pattern) is Verdict.CONTRADICTED
        seen = f"the pixels show a {in_words(oriented(detection.pattern, pattern))}"
    else:
        # A neighbour can fill the brightest source's beam, but then its own beams show.
        certain = frame.negative_source() is None and frame.is_positive(pattern)
        seen = "the pixels show no negative beam"
    if certain:
        raise InputError(
            f"has a {in_words(pattern)} by {settled.source}, but {seen}",
            "give the right one with --throw DX,DY, or --throw none if the beams are off the array",
            code="throw-contradicted",
            file=difference.image.name,
            throw=list(pattern.chop),
        )


def _nodded(stated: BeamPattern, nod: Nod | None) -> BeamPattern:
    return with_nod(stated.chop, nod) if nod and stated.has_throw else stated


def _given(
    image: Image, what: str, pixels: tuple[Nod | None, ...] | None, arcsec: tuple[Offset | None, ...] | None
) -> Nod | None:
    if pixels and arcsec:
        raise usage_error(f"{image.name}: give --{what} or --{what}-arcsec, not both")
    if not arcsec or not arcsec[0]:
        return pixels[0] if pixels else None
    offset = sky_offset(image.keywords, *arcsec[0])
    if offset is None:
        raise InputError(
            f"{image.name}: has no celestial WCS for --{what}-arcsec; give --{what} in pixels", code="no-wcs"
        )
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


def _usable(frame: SearchedFrame, pattern: BeamPattern) -> BeamPattern:
    fault = pattern_fault(pattern)
    if fault:
        raise InputError(f"{frame.name}: {fault}", code="bad-throw")
    return pattern


def _obeyed(frame: SearchedFrame, pattern: BeamPattern, source: str) -> Settled:
    if not _usable(frame, pattern).has_throw:
        place = frame.negative_source()
        problems: tuple[Problem, ...] = ()
        if place:
            cause = (
                f"is taken to have no negative beams ({source}), but it shows a negative source "
                f"near x, y = {place[0]:g}, {place[1]:g}; the sky is too faint there"
            )
            problems = (wrong("negative-source", cause, place=list(place)),)
        return Settled(pattern, source, None, problems, confirmed=False)
    detection = frame.check(pattern)
    if detection is None:
        return _judged(frame, pattern, source)
    if not agrees(pattern, detection):
        return Settled(
            pattern, source, detection, (_conflict(pattern, source, detection, obeyed=True),), False
        )
    return Settled(pattern, source, detection)


def _judged(frame: SearchedFrame, pattern: BeamPattern, source: str, caveat: str = "") -> Settled:
    """Judge a stated pattern, where a blind search has found none."""
    verdict = frame.judge(pattern)
    warnings = []
    if verdict is Verdict.CONTRADICTED:
        cause = (
            f"the {in_words(pattern)} from {source} is unconfirmed and probably wrong: {verdict.value}. "
            "A wrong throw repeats each source across the sky"
        )
        remedy = "--throw none is for a frame without such beams"
        warnings.append(wrong("throw-contradicted", cause, remedy, throw=list(pattern.chop), source=source))
    elif verdict is Verdict.UNDECIDED and caveat:
        cause = f"the pixels show no beams to check {source} against, and {caveat}"
        warnings.append(doubtful("unsure-convention", cause, "--throw overrides it", source=source))
    return Settled(pattern, source, None, tuple(warnings), verdict is Verdict.CONFIRMED)


def _fallen_back(frame: SearchedFrame, fallbacks: Sequence[Fallback]) -> Settled:
    for pattern, source in fallbacks:
        if not pattern.has_throw and not frame.negative_source():
            warning = doubtful(
                "throw-missing",
                "its throw is not known, so it is taken to have no negative beams; "
                "any that are too faint to see make the sky too faint where they lie",
            )
            return Settled(NO_THROW, source, None, (warning,), confirmed=False, fell_back=True)
        if not pattern.has_throw:
            continue
        verdict = frame.judge(_usable(frame, pattern))
        if verdict is not Verdict.CONTRADICTED:
            return Settled(pattern, source, None, (), verdict is Verdict.CONFIRMED, fell_back=True)
    cause = "the header gives no throw and the pixels show no significant one"
    place = frame.negative_source()
    if place:
        cause += f", though it shows a negative source near x, y = {place[0]:g}, {place[1]:g}"
    raise InputError(
        cause,
        "give --throw DX,DY, or --throw none if no negative beam is on the frame",
        code="no-throw",
        file=frame.name,
        place=place and list(place),
    )


def _checked(frame: SearchedFrame, stated: BeamPattern, source: str, caveat: str) -> Settled:
    detection = frame.find()
    if detection is None:
        return _judged(frame, stated, source, caveat)
    seen = oriented(detection.pattern, stated)
    if agrees(stated, detection):
        if detection.complete and len(seen.beams) == len(stated.beams):
            return Settled(seen, f"{source}, refined on the pixels", detection)
        return Settled(stated, source, detection)
    if detection.complete:
        return Settled(seen, "the pixels", detection, (_conflict(stated, source, detection, obeyed=False),))
    return Settled(stated, source, detection, (_conflict(stated, source, detection, obeyed=True),), False)


def _conflict(stated: BeamPattern, source: str, detection: Detection, *, obeyed: bool) -> Problem:
    """Return the warning that the pixels show another pattern, whether or not the stated one is used."""
    seen = oriented(detection.pattern, stated)
    cause = f"the {in_words(stated)} from {source} disagrees with the pixels, which show a {in_words(seen)}"
    values: dict[str, Any] = {"throw": list(stated.chop), "measured": list(seen.chop), "source": source}
    if obeyed:
        return wrong("throw-contradicted", f"{cause}; using the former", **values)
    return doubtful("throw-overruled", f"{cause}; using the latter", **values)


def _measured(frame: SearchedFrame, detection: Detection, nod: Nod | None) -> Settled:
    pattern = detection.pattern
    warnings = []
    if isinstance(nod, tuple):
        # `oriented` goes by the chop, so the two trade places.
        swapped = oriented(pattern, BeamPattern(nod, None))
        pattern = BeamPattern(swapped.nod or swapped.chop, nod)
    elif nod:
        pattern = with_nod(pattern.chop, nod)
    if nod and (len(pattern.beams) != len(detection.pattern.beams) or not agrees(pattern, detection)):
        shown = in_words(detection.pattern)
        raise InputError(
            f"{frame.name}: the pixels show a {shown}; with that nod, give the throw too", code="bad-throw"
        )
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
    return Settled(_usable(frame, pattern), "the pixels", detection, tuple(warnings))
