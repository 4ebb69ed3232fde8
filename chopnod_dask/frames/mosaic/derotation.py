"""Turning the frames of a rotating field back onto the first, about their brightest source.

The chop stays fixed on the detector while the sky turns, so each frame gets a throw of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.beams import Offset
from ...core.frame import Array, Frame
from ...core.problems import Problem, doubtful, note
from ...imaging.registration import band_pass
from ...io.keywords import Keywords
from ..rotation import brightest_source, rotation_warning, shared_sky, turn_between
from .layout import resampled
from .resampling import Resampling

_LARGEST = 1024
"""Pixels along a side of VISIR, the largest camera whose frames come without a WCS that turns them."""
_NEGLIGIBLE = 0.2
"""Degrees. They move a source 100 pixels from the target by a third of a pixel."""
_SURE = 7.0
"""In σ, by how much better the companions must coincide for one sense of rotation than for the other."""


class Turn(NamedTuple):
    """About `pivot`, which then moves to `target`."""

    degrees: float
    """Anticlockwise, with y upwards."""
    pivot: Offset
    target: Offset

    @property
    def matrix(self) -> Array:
        cos, sin = math.cos(math.radians(self.degrees)), math.sin(math.radians(self.degrees))
        return np.array([[cos, -sin], [sin, cos]])

    def carry(self, place: Offset) -> Offset:
        x, y = self.matrix @ np.subtract(place, self.pivot) + self.target
        return float(x), float(y)


class Derotation(NamedTuple):
    turns: Sequence[Turn | None]
    """One for each frame."""
    problems: Sequence[Problem] = ()


def plan_derotation(frames: Sequence[Frame], orientations: Sequence[float | None]) -> Derotation:
    """`orientations` are the position angles of the frames' y axes, but for a constant, where known."""
    still = Derotation([None] * len(frames))
    known = [angle for angle in orientations if angle is not None]
    if len({frame.box for frame in frames}) > 1 or max(frames[0].box.shape) > _LARGEST:
        return still
    if len(known) < len(frames):
        return still._replace(problems=_unexplained_rotation(frames[0], frames[-1]))
    angles = (np.subtract(known, known[0]) + 180) % 360 - 180
    if np.abs(angles).max() < _NEGLIGIBLE:
        return still
    name, degrees = frames[0].name, float(np.ptp(angles))
    fact = f"the field rotates by {degrees:.1f}° between the frames"
    pivots = [pivot for frame in frames if (pivot := brightest_source(_band(frame), frame.pattern))]
    if len(pivots) < len(frames):
        cause = f"{fact}, which show no source clear enough to turn them about, so the sky is smeared"
        return still._replace(problems=[doubtful("field-rotates", cause, file=name, degrees=degrees)])
    senses = [
        [Turn(sense * angle, pivot, pivots[0]) for angle, pivot in zip(angles, pivots, strict=True)]
        for sense in (1, -1)
    ]
    farthest, first = int(np.abs(angles).argmax()), _band(frames[0])
    stated, opposite = (
        shared_sky(first, _band(turned(frames[farthest], turns[farthest])), pivots[0]) for turns in senses
    )
    chosen = [None, *senses[opposite - stated > _SURE][1:]]
    if abs(opposite - stated) > _SURE:
        cause = f"{fact}, which were turned back in the sense that their sources show"
        return Derotation(chosen, [note("derotated", cause, degrees=degrees)])
    cause = f"{fact}, which were turned back, but no companion confirms the sense of that rotation"
    return Derotation(chosen, [doubtful("field-rotates", cause, file=name, degrees=degrees)])


def _unexplained_rotation(first: Frame, last: Frame) -> list[Problem]:
    """Only repeats of one throw are compared, which spares other runs the time."""
    if first is last or math.dist(first.pattern.chop, last.pattern.chop) > 1:
        return []
    degrees = turn_between(first.read(first.box), last.read(last.box))
    return [rotation_warning(degrees).about(last.name)] if degrees else []


def turned(frame: Frame, turn: Turn | None) -> Frame:
    """On its own box, whose corners lose their data."""
    if turn is None:
        return frame
    own, grid = _cards(turn.pivot, turn.matrix), _cards(turn.target, np.eye(2))
    return resampled(frame, Resampling(frame.pixels, frame.variance, own, grid, frame.box, 1.0), turn.matrix)


def _band(frame: Frame) -> Array:
    return band_pass(frame.read(frame.box))


def _cards(centre: Offset, matrix: Array) -> Keywords:
    """A made-up WCS, so that the mosaics' resampling can do the work."""
    cards = Keywords(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=180.0, CRVAL2=0.0)
    cards.update(CRPIX1=centre[0] + 1.0, CRPIX2=centre[1] + 1.0)
    return cards.updated(
        {f"CD{i + 1}_{j + 1}": float(value) * 1e-5 for (i, j), value in np.ndenumerate(matrix)}
    )
