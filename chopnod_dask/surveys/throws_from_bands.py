"""Finding a throw for a frame that is too faint to show its own, in another band of the same pointing.

Only a throw that its own frame's pixels confirm is used, and only once every field has had its turn. So
the result depends neither on the order in which fields finish, nor on how often the survey was resumed.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..core.beams import NO_THROW, BeamPattern, Offset
from ..core.errors import InputError
from ..core.limits import pattern_fault
from ..frames.pattern import Fallback
from ..frames.throws.detection import oriented
from ..io.bands import Band
from ..io.stored import read_output
from .field import SurveyField
from .folder import SurveyFolder
from .pointing import ImagePointing, pointing_of
from .records import FieldRecord

_TOLERANCE_SHARE = 0.05
"""The share of their length by which two bands' throws may differ. Optics distort by a few per cent."""
_TOLERANCE_PIXELS = 2.0
"""The number of pixels by which two bands' throws may differ, however short they are."""
_UNKNOWN = Fallback(NO_THROW, "the survey, which found no other")


class ThrowCandidates(NamedTuple):
    """The throws to try for those frames of a field that have none, in order of preference."""

    fallbacks: tuple[Fallback, ...]

    @property
    def key(self) -> str:
        """A hash of the candidates. A sky that was made with others is out of date."""
        parts = [(source, np.round(pattern.beams, 3).tolist()) for pattern, source in self.fallbacks]
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]


class ConfirmedThrow(NamedTuple):
    """A beam pattern that the pixels of the named field confirm."""

    name: str
    pointing: ImagePointing
    pattern: BeamPattern


def confirmed_throws(folder: SurveyFolder, records: Mapping[str, FieldRecord]) -> list[ConfirmedThrow]:
    """Read the throws that the pixels confirm from the finished skies. The `records` are given by stem."""
    throws = []
    for stem, record in records.items():
        if record.state == "done" and not record.candidates:
            # The user may have edited the sky.
            with suppress(InputError, OSError, KeyError, ValueError):
                output = read_output(folder.sky(stem))
                patterns = dict.fromkeys(each.pattern for each in output.inputs if each.confirmed)
                pointing = pointing_of(output.keywords) if patterns else None
                throws += [
                    ConfirmedThrow(record.field, pointing, p) for p in patterns if pointing and p.has_throw
                ]
    return throws


def throw_candidates(field: SurveyField, confirmed: Sequence[ConfirmedThrow]) -> ThrowCandidates:
    """Return the patterns that this field's frames should try if they have none."""
    # The paper's methods only remove negative beams, and have nothing to do without any.
    last = (_UNKNOWN,) if field.options.settings.method == "joint" else ()
    with suppress(InputError):
        first, *others = map(pointing_of, field.headers())
        # One pattern in pixels must suit all of its frames.
        if first and all(each and each.coincides(first) and _same_pixels(each, first) for each in others):
            return ThrowCandidates((*_from_other_band(first, confirmed), *last))
    return ThrowCandidates(last)


def _from_other_band(own: ImagePointing, confirmed: Sequence[ConfirmedThrow]) -> list[Fallback]:
    """Return the throw of the nearest band at this pointing, if all fields there agree with it."""
    here = [_seen_from(own, other) for other in confirmed if own.coincides(other.pointing)]
    # Frames of one band often have different throws on purpose, so they can only object.
    bands = [each for each in here if _separation(own.band, each.pointing.band)]
    best = min(bands, key=lambda each: (_separation(own.band, each.pointing.band), each.name), default=None)
    if (
        not best
        or pattern_fault(best.pattern)
        or not all(_agree(best.pattern, each.pattern) for each in here)
    ):
        return []
    return [Fallback(best.pattern, f"{best.name}, another band of this pointing")]


def _separation(first: Band, second: Band) -> float:
    """Return the gap between two bands in µm. It is infinite if only their names differ, and else 0."""
    gap = abs(first.wavelength - second.wavelength)
    if gap > 0:
        return gap
    return math.inf if first.name and second.name and first.name != second.name else 0.0


def _same_pixels(first: ImagePointing, second: ImagePointing) -> bool:
    """Tell whether two images have pixels of one size and direction."""
    return np.allclose(np.linalg.solve(first.matrix, second.matrix), np.eye(2), atol=1e-3)


def _seen_from(own: ImagePointing, other: ConfirmedThrow) -> ConfirmedThrow:
    """Return another band's throw on the pixels of `own`, which may be turned or of another size."""

    def moved(offset: Offset) -> Offset:
        dx, dy = np.linalg.solve(own.matrix, other.pointing.matrix @ offset).round(6) + 0.0
        return float(dx), float(dy)

    chop, nod = other.pattern.chop, other.pattern.nod
    return other._replace(pattern=BeamPattern(moved(chop), nod and moved(nod)))


def _agree(first: BeamPattern, second: BeamPattern) -> bool:
    second = oriented(second, first)
    tolerance = max(_TOLERANCE_SHARE * math.hypot(*first.chop), _TOLERANCE_PIXELS)
    pairs = (first.chop, second.chop), (first.nod or (0, 0), second.nod or (0, 0))
    return len(first.beams) == len(second.beams) and all(math.dist(*pair) <= tolerance for pair in pairs)
