"""Examining one frame on its own pixels: its defects, beam pattern, sign and flux scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..core.beams import BeamPattern
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.problems import Problem, doubtful, note
from ..imaging.sample import has_data
from ..io.pixels import WeightedSum
from ..io.units import is_flux
from ..options.reading import ReadOptions
from .defects.screening import mend
from .instruments.base import DifferenceImage
from .instruments.registry import refuse_spectrum
from .pattern import Fallback, Settled, check_header_pattern, settle_pattern
from .report import FrameReport
from .throws.detection import oriented
from .throws.search import SearchedFrame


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


class Scale(NamedTuple):
    """A frame's flux scale, and what was assumed to settle it."""

    factor: float
    """What turns the frame's pixels into f; or, for a frame without negative beams, into the sky."""
    problems: tuple[Problem, ...] = ()


def settle_scale(
    difference: DifferenceImage, pattern: BeamPattern, options: ReadOptions, *, missing: bool
) -> Scale:
    """Return the scale of a frame. `missing` says that it has no beams only because no throw was found."""
    if pattern.has_throw:
        return _to_difference(difference, pattern.beams[0].weight, options.halved)
    weight = _positive_weight(difference, options, missing)
    if weight is None:
        cause = "taken at its own flux scale, as if a source's one beam held its flux once"
        return Scale(1.0, (note("own-scale", cause),))
    factor, problems = _to_difference(difference, weight, options.halved)
    return Scale(factor / weight, problems)


def _to_difference(difference: DifferenceImage, weight: float, halved: bool | None) -> Scale:
    """Return what turns the pixels into f, whose positive beam has `weight` times a source's flux."""
    image = difference.image
    chopping = difference.chopping
    if halved is not None:
        return Scale(2.0 if halved else 1.0)
    if chopping.normalised:
        return Scale(weight)
    calibrated = is_flux(image.unit) and not difference.formed_here
    if chopping.divisor and not calibrated:
        caveat = chopping.divisor_caveat
        return Scale(chopping.divisor, (doubtful("unsure-scale", caveat),) if caveat else ())
    if "CHOPDX" in image.keywords:
        return Scale(1.0)
    if calibrated:
        raise unknown_scale(image.name, f"is calibrated in {image.unit}")
    if weight == 1:
        return Scale(1.0)
    cause = "assumed to hold f, whose positive beam has twice a source's flux"
    return Scale(1.0, (note("assumed-scale", cause, "if it has the flux itself (f/2), give --halved"),))


def unknown_scale(name: str, reason: str) -> InputError:
    """Return the error for a frame that may hold f or f/2. `reason` says why it is not taken for f."""
    return InputError(
        f"{reason}, and does not say whether it holds half the chop-nod difference, as calibrated frames of "
        "three beams do whose positive beam has a source's flux, or all of it",
        "give --halved for the first, or --no-halved for the second",
        code="scale-unknown",
        file=name,
    )


def _positive_weight(difference: DifferenceImage, options: ReadOptions, missing: bool) -> float | None:
    """Return the weight of the positive beam in f, for a frame whose negative beams are not used.

    It is None for a frame that is stated to have one beam, with nothing to say that both nods went into it.
    """
    chopping = difference.chopping
    stated = difference.chopping.pattern
    if (
        chopping.fault
        or (stated and not stated.has_throw)
        or difference.image.keywords.text("CHOPDX") == "NONE"
    ):
        return None
    if options.nod_arcsec or (options.nod and options.nod != ("parallel",)):
        return 1.0
    if stated:
        return stated.beams[0].weight
    if missing or options.halved is not None or (chopping.divisor or 1) > 1:
        return 2.0 if chopping.nodded else 1.0
    return None
