"""Examining one frame on its own pixels: its defects, beam pattern, sign and flux scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..core.errors import InputError
from ..core.frame import Frame
from ..core.problems import doubtful, note
from ..imaging.sample import has_data
from ..io.pixels import WeightedSum
from ..options.reading import ReadOptions
from .defects.screening import mend
from .inspection import FrameReport
from .instruments.base import DifferenceImage
from .instruments.registry import refuse_spectrum
from .pattern import Fallback, Settled, check_header_pattern, settle_pattern
from .scale import Scale, settle_scale
from .throws.detection import oriented
from .throws.searched import SearchedFrame


def mended(difference: DifferenceImage) -> DifferenceImage:
    """Return a difference image without its detector's defects, with its cores and oversampling known."""
    screened = mend(difference.image)
    return difference._replace(
        image=screened.image, saturated=tuple(screened.cores), oversampling=screened.oversampling
    )


def examine(
    difference: DifferenceImage, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> tuple[Frame, FrameReport]:
    """Return a frame with its pattern, sign and scale settled, and the report of how they were.

    `options` are this frame's own, as `ReadOptions.for_each` gives them.
    """
    name = difference.image.name
    refuse_spectrum(name, difference.image.keywords, options)
    if not has_data(difference.image.pixels):
        raise InputError(f"{name}: has no data: every pixel is NaN, blank or masked", code="no-data")
    difference, settled = _settle_sign_and_pattern(difference, options, fallbacks)
    check_header_pattern(difference, settled)
    scale = settle_scale(difference, settled.pattern, options, missing=settled.throw_missing)
    image = difference.image
    frame = Frame(
        name,
        image.pixels,
        settled.pattern,
        image.variance,
        scale.factor,
        channel_period=difference.channel_period,
        oversampling=difference.oversampling,
    )
    return frame, _report(difference, settled, scale)


def _settle_sign_and_pattern(
    difference: DifferenceImage, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> tuple[DifferenceImage, Settled]:
    """Return the image with its sources positive, and its pattern.

    A raw file's sign follows from a convention that we may have wrong, so the pixels overrule it. Any other
    frame that looks reversed may show dark clouds, and is refused until the user says which it is.
    """
    if options.sign == ("reversed",):
        difference = _reversed(difference)
    settled = settle_pattern(difference, options, fallbacks)
    evidence = None if options.sign else _evidence_of_wrong_sign(difference, settled, options)
    if not evidence:
        return difference, settled
    if not difference.raw:
        remedy = "give --sign reversed if it has, or --sign usual if its sources are dark on a bright sky"
        if not settled.pattern.symmetric:
            # Two or four beams of the wrong sign look just like those of the opposite throw.
            remedy += "; if it is the throw that has the wrong sign, give the opposite one with --throw"
        cause = f"{evidence}, so it seems to have the wrong sign"
        raise InputError(cause, remedy, code="wrong-sign", file=difference.image.name)
    difference = _reversed(difference)
    settled = settle_pattern(difference, options, fallbacks)
    warning = doubtful("sign-reversed", f"{evidence}, so its sign was reversed")
    return difference, settled._replace(problems=(warning, *settled.problems))


def _reversed(difference: DifferenceImage) -> DifferenceImage:
    image = difference.image
    return difference._replace(image=replace(image, pixels=WeightedSum((image.pixels,), (-1,))))


def _evidence_of_wrong_sign(
    difference: DifferenceImage, settled: Settled, options: ReadOptions
) -> str | None:
    """Say what shows that a frame has the wrong sign, if anything does."""
    detection = settled.detection
    if detection and detection.inverted and settled.pattern.symmetric:
        return "its sources are negative and their two outer beams positive"
    if _has_opposite_nod(difference, settled, options):
        return "its four beams lie where the header says but have the opposite signs"
    if not settled.pattern.has_throw or (detection and detection.complete and settled.confirmed):
        return None
    if SearchedFrame.of(difference).shows_reversed(settled.pattern):
        return "its sources are negative and have positive beams where the throw puts negative ones"
    return None


def _has_opposite_nod(difference: DifferenceImage, settled: Settled, options: ReadOptions) -> bool:
    """Return whether a raw file of doubtful sign shows four beams with the opposite of its header's nod.

    That is how four beams look when they are multiplied by −1.
    """
    seen = settled.pattern
    stated = difference.chopping.pattern
    if options.throw or options.throw_arcsec or options.nod or options.nod_arcsec:
        return False
    if not (difference.raw and difference.chopping.sign_in_doubt and stated and stated.nod and seen.nod):
        return False
    opposite = math.dist(seen.nod, (-stated.nod[0], -stated.nod[1])) < math.hypot(*stated.nod) / 4
    return opposite and len(stated.beams) == len(seen.beams) == 4


def _report(difference: DifferenceImage, settled: Settled, scale: Scale) -> FrameReport:
    image = difference.image
    pattern = settled.pattern
    problems = [*image.problems, *settled.problems, *scale.problems]
    if pattern.has_throw and not settled.confirmed:
        cause = "the throw is unconfirmed, as the pixels do not show its negative beams"
        problems.append(note("throw-unconfirmed", cause))
    return FrameReport(
        name=image.name,
        shape=(image.pixels.shape[0], image.pixels.shape[1]),
        reader=difference.reader,
        pattern=pattern,
        throw_from=settled.source,
        confirmed=settled.confirmed,
        throw_missing=settled.throw_missing,
        borrowed=settled.fell_back and pattern.has_throw,
        measured=oriented(settled.detection.pattern, pattern) if settled.detection else None,
        scale=scale.factor,
        unit=image.unit,
        has_variance=image.variance is not None,
        problems=tuple(problems),
        saturated=difference.saturated,
        oversampling=difference.oversampling,
        repeats=difference.averaging.as_json() if difference.averaging else None,
    )
