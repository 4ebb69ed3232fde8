"""Whether a frame holds the chop-nod difference f, or a fraction of it. Every flux depends on that."""

from __future__ import annotations

from typing import NamedTuple

from ..core.beams import BeamPattern
from ..core.problems import Problem, doubtful, note, wrong
from ..instruments.base import Chopping

_ASSUMED = (
    "assumed to hold f, whose positive beam has twice a source's flux; "
    "if it has the flux itself (f/2), give --halved"
)
_AS_IT_IS = "taken at its own flux scale, as if a source's one beam held its flux once"


class Scale(NamedTuple):
    factor: float
    """What turns the frame's pixels into f."""
    problems: tuple[Problem, ...] = ()


def settle_scale(chopping: Chopping, pattern: BeamPattern, halved: bool | None) -> Scale:
    """`halved` is what the user says, if anything."""
    if not pattern.has_throw:
        stated = chopping.pattern
        held = stated.beams[0].weight / _divisor(chopping, stated) if stated else 1
        doubt = f"is {_AS_IT_IS}, but by its header that beam holds {held:g} times the flux"
        return (
            Scale(1.0, (note("own-scale", _AS_IT_IS),))
            if held == 1
            else Scale(1.0, (wrong("unsure-scale", doubt),))
        )
    if halved is not None:
        return Scale(2.0 if halved else 1.0)
    if pattern.symmetric and not chopping.scale_known:
        return Scale(1.0, (note("assumed-scale", _ASSUMED),))
    return Scale(
        _divisor(chopping, pattern),
        (doubtful("unsure-scale", chopping.divisor_caveat),) if chopping.divisor_caveat else (),
    )


def _divisor(chopping: Chopping, pattern: BeamPattern) -> float:
    return 2.0 if chopping.halved and pattern.symmetric else float(chopping.divisor)
