"""Whether a frame holds the chop-nod difference f, or a fraction of it. Every flux depends on that.

The user's word wins, then the instrument's convention, then our own keyword CHOPDX, which means f. Failing
those, a frame in counts or without a unit holds f. One in a unit of flux may have been calibrated on its
positive beam, and so may hold f/2; its pixels cannot tell, and it is refused.
"""

from __future__ import annotations

from typing import NamedTuple

from ..core.beams import BeamPattern
from ..core.errors import InputError
from ..core.problems import Problem, doubtful, note
from ..io.units import is_flux
from ..options.reading import ReadOptions
from .instruments.base import DifferenceImage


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
