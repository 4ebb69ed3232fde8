"""Examining one frame on its own pixels: its defects, beam pattern, sign and flux scale."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..core.beams import NO_THROW
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.problems import Problem, doubtful, note
from ..imaging.sample import has_data
from ..io.images import Image
from ..io.units import is_flux
from ..options.reading import ReadOptions
from .defects.saturation import CoresFilled
from .defects.screening import Screened, mend
from .instruments.base import DifferenceImage
from .instruments.registry import refuse_spectrum
from .pattern import Fallback, Settled, check_header_pattern, settle_pattern
from .report import FrameReport
from .throws.detection import oriented
from .throws.search import BeamSearch


def examine(
    difference: DifferenceImage, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> tuple[Frame, FrameReport]:
    """Return a frame without its defects and with its pattern, sign and scale, and the report of them.

    `options` are this frame's own, as `ReadOptions.for_each` gives them.
    """
    name = difference.image.name
    refuse_spectrum(name, difference.image.keywords, options)
    mended = mend(difference.image)
    if not has_data(mended.image.pixels):
        raise InputError(f"{name}: has no data: every pixel is NaN, blank or masked", code="no-data")
    image, settled = _settle_sign_and_pattern(difference, mended, options, fallbacks)
    pattern = settled.pattern
    scale, assumptions = _settle_scale(difference, settled, options)
    problems = [*image.problems, *settled.problems, *assumptions]
    if pattern.has_throw and not settled.confirmed:
        cause = "the throw is unconfirmed, as the pixels do not show its negative beams"
        problems.append(note("throw-unconfirmed", cause))
    frame = Frame(
        name,
        image.pixels,
        pattern,
        image.variance,
        scale,
        channel_period=difference.channel_period,
        register=options.register,
        saturated=tuple(mended.cores),
        oversampling=mended.oversampling,
    )
    return frame, FrameReport(
        name=name,
        shape=frame.box.shape,
        reader=difference.reader,
        pattern=pattern,
        throw_from=settled.source,
        confirmed=settled.confirmed,
        fell_back=settled.fell_back,
        measured=oriented(settled.detection.pattern, pattern) if settled.detection else None,
        scale=scale,
        unit=image.unit,
        has_variance=image.variance is not None,
        problems=tuple(problems),
        saturated=frame.saturated,
        oversampling=mended.oversampling,
        repeats=difference.repeats,
    )


def _settle_sign_and_pattern(
    difference: DifferenceImage, mended: Screened, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> tuple[Image, Settled]:
    """Return the image with its sources positive, and its pattern.

    A raw file's sign follows from a convention that we may have wrong, so the pixels overrule it. Any other
    frame that looks reversed may show dark clouds, and is refused until the user says which it is.
    """

    def settle(image: Image) -> tuple[BeamSearch, Settled]:
        pixels = CoresFilled(image.pixels, mended.cores) if mended.cores else image.pixels
        search = BeamSearch(pixels, mended.oversampling)
        return search, settle_pattern(difference, search, options, fallbacks)

    image = mended.image.negated() if options.sign == ("reversed",) else mended.image
    search, settled = settle(image)
    evidence = None if options.sign else _evidence_of_wrong_sign(difference, search, settled, options)
    if evidence and not difference.repeats:
        remedy = "give --sign reversed if it has, or --sign usual if its sources are dark on a bright sky"
        if not settled.pattern.symmetric:
            # Two or four beams of the wrong sign look just like those of the opposite throw.
            remedy += "; if it is the throw that has the wrong sign, give the opposite one with --throw"
        cause = f"{evidence}, so it seems to have the wrong sign"
        raise InputError(cause, remedy, code="wrong-sign", file=image.name)
    if evidence:
        warning = doubtful("sign-reversed", f"{evidence}, so its sign was reversed")
        image = image.corrected(image.negated().pixels, warning)
        search, settled = settle(image)
    # A throw from a flag is obeyed, whatever the pixels show.
    if not any(options.throw or options.throw_arcsec or ()):
        check_header_pattern(image.name, search, settled)
    return image, settled


def _evidence_of_wrong_sign(
    difference: DifferenceImage, search: BeamSearch, settled: Settled, options: ReadOptions
) -> str | None:
    """Say what shows that a frame has the wrong sign, if anything does."""
    seen, stated = settled.pattern, difference.chopping.pattern
    detection = settled.detection
    if detection and detection.inverted and seen.symmetric:
        return "its sources are negative and their two outer beams positive"
    given = options.throw or options.throw_arcsec or options.nod or options.nod_arcsec
    in_doubt = difference.repeats and difference.chopping.sign_in_doubt and not given
    if in_doubt and stated and stated.nod and seen.nod and len(stated.beams) == len(seen.beams) == 4:
        # Four beams that are multiplied by −1 look like those of the opposite nod.
        opposite = -stated.nod[0], -stated.nod[1]
        if math.dist(seen.nod, opposite) < math.hypot(*opposite) / 4:
            return "its four beams lie where the header says but have the opposite signs"
    is_sure = detection and detection.complete and settled.confirmed
    if seen.has_throw and not is_sure and search.shows_reversed(seen):
        return "its sources are negative and have positive beams where the throw puts negative ones"
    return None


def _settle_scale(
    difference: DifferenceImage, settled: Settled, options: ReadOptions
) -> tuple[float, list[Problem]]:
    """Return what turns the pixels into f, or without negative beams into the sky, and what was assumed."""
    if settled.pattern.has_throw:
        return _to_difference(difference, settled.pattern.beams[0].weight, options.halved)
    weight = _positive_weight(difference, options, settled.throw_missing)
    if weight is None:
        cause = "taken at its own flux scale, as if a source's one beam held its flux once"
        return 1.0, [note("own-scale", cause)]
    factor, problems = _to_difference(difference, weight, options.halved)
    return factor / weight, problems


def _to_difference(
    difference: DifferenceImage, weight: float, halved: bool | None
) -> tuple[float, list[Problem]]:
    """Return what turns the pixels into f, whose positive beam has `weight` times a source's flux.

    The user's word wins, then the instrument's convention, then our own keyword CHOPDX, which means f.
    Failing those, a frame in counts or without a unit holds f. One in a unit of flux may have been calibrated
    on its positive beam, and so may hold f/2; its pixels cannot tell, and it is refused.
    """
    image = difference.image
    chopping = difference.chopping
    if halved is not None:
        return 2.0 if halved else 1.0, []
    if chopping.normalised:
        return weight, []
    calibrated = is_flux(image.unit) and not difference.formed_here
    if chopping.divisor and not calibrated:
        caveat = chopping.divisor_caveat
        return chopping.divisor, [doubtful("unsure-scale", caveat)] if caveat else []
    if "CHOPDX" in image.keywords or (weight == 1 and not calibrated):
        return 1.0, []
    if calibrated:
        raise unknown_scale(image.name, f"is calibrated in {image.unit}")
    cause = "assumed to hold f, whose positive beam has twice a source's flux"
    return 1.0, [note("assumed-scale", cause, "if it has the flux itself (f/2), give --halved")]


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
    stated = chopping.pattern
    if chopping.fault or stated == NO_THROW or difference.image.keywords.text("CHOPDX") == "NONE":
        return None
    if options.nod_arcsec or (options.nod and options.nod != ("parallel",)):
        return 1.0
    if stated:
        return stated.beams[0].weight
    if missing or options.halved is not None or (chopping.divisor or 1) > 1:
        return 2.0 if chopping.nodded else 1.0
    return None
