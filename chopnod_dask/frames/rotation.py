"""Noticing and undoing a field's rotation about its brightest source, as happens while a telescope tracks the
pupil."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..core.beams import BeamPattern, Offset
from ..core.frame import Array, Frame
from ..core.problems import Problem, doubtful, note
from ..imaging.peaks import highest_pixel
from ..imaging.registration import band_pass, signal_to_noise
from ..imaging.robust import robust_std
from ..imaging.subpixel import translated
from ..io.headers import Keywords
from .mosaic import Resampling, resampled

_LARGEST = 1024
"""Pixels along a side of VISIR, the largest camera whose frames come without a WCS that turns them."""
_NEGLIGIBLE = 0.2
"""The largest rotation that is ignored, in degrees.

It moves a source 100 pixels from the target by a third of a pixel."""
_SURE = 7.0
"""The margin in σ by which the companions must coincide better for one sense of rotation."""

_CLEAR = 7.0
"""The height, in σ of a band-passed image, of a source that is no noise."""
_GONE = 0.3
"""A source has moved away if under this share of it is left. Changes of seeing leave more."""
_CORE = 8.0
"""The distance in pixels from the brightest source within which its own speckles come and go."""
_RING = 33
"""The side, in pixels, of the square in which the band-pass filter answers to a source."""
_SAME_RADIUS = 1.5
"""Pixels by which a companion's distance may seem to change."""


class Turn(NamedTuple):
    """A rotation about `pivot`, which then moves to `target`."""

    degrees: float
    """The angle of the rotation, anticlockwise with y upwards."""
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
    """How the frames of a rotating field are to be turned back."""

    turns: Sequence[Turn | None]
    """The turn of each frame, or None for one that stays as it is."""
    problems: Sequence[Problem] = ()


def plan_derotation(frames: Sequence[Frame], orientations: Sequence[float | None]) -> Derotation:
    """Plan each frame's turn.

    `orientations` are the position angles of the frames' y axes, but for a constant, where known.
    """
    still = Derotation([None] * len(frames))
    known = [angle for angle in orientations if angle is not None]
    if len({frame.box for frame in frames}) > 1 or max(frames[0].box.shape) > _LARGEST:
        return still
    if len(known) < len(frames):
        return still._replace(problems=_unexplained_rotation(frames[0], frames[-1]))
    angles = (np.subtract(known, known[0]) + 180) % 360 - 180
    if np.abs(angles).max() < _NEGLIGIBLE:
        return still
    name = frames[0].name
    degrees = float(np.ptp(angles))
    fact = f"the field rotates by {degrees:.1f}° between the frames"
    pivots = list(filter(None, (brightest_source(_band(frame), frame.pattern) for frame in frames)))
    if len(pivots) < len(frames):
        cause = f"{fact}, which show no source clear enough to turn them about, so the sky is smeared"
        return still._replace(problems=[doubtful("field-rotates", cause, file=name, degrees=degrees)])
    senses = [
        [Turn(sense * angle, pivot, pivots[0]) for angle, pivot in zip(angles, pivots, strict=True)]
        for sense in (1, -1)
    ]
    farthest = int(np.abs(angles).argmax())
    first = _band(frames[0])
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
    """Warn if a companion moves between two frames.

    Only repeats of one throw are compared, which spares other runs the time.
    """
    if first is last or math.dist(first.pattern.chop, last.pattern.chop) > 1:
        return []
    degrees = turn_between(first.read(first.box), last.read(last.box))
    return [rotation_warning(degrees).about(last.name)] if degrees else []


def turned(frame: Frame, turn: Turn | None) -> Frame:
    """Return a frame turned within its own box, whose corners lose their data."""
    if turn is None:
        return frame
    own, grid = _cards(turn.pivot, turn.matrix), _cards(turn.target, np.eye(2))
    return resampled(frame, Resampling(frame.pixels, frame.variance, own, grid, frame.box, 1.0), turn.matrix)


def _band(frame: Frame) -> Array:
    return band_pass(frame.read(frame.box))


def _cards(centre: Offset, matrix: Array) -> Keywords:
    """Return a made-up WCS, so that the mosaics' resampling can do the work."""
    cards = Keywords(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=180.0, CRVAL2=0.0)
    cards.update(CRPIX1=centre[0] + 1.0, CRPIX2=centre[1] + 1.0)
    return cards.updated(
        {f"CD{i + 1}_{j + 1}": float(value) * 1e-5 for (i, j), value in np.ndenumerate(matrix)}
    )


def brightest_source(band: Array, pattern: BeamPattern) -> Offset | None:
    """Return the (x, y) of the undisplaced beam of a band-passed frame's brightest source, if clear."""
    total = sum(
        beam.weight * np.nan_to_num(translated(band, (-round(beam.dx), -round(beam.dy))))
        for beam in pattern.beams
    )
    total = np.where(band > 0, total, 0)
    if signal_to_noise(np.maximum(band, 0), robust_std(band)) < _CLEAR or not total.any():
        return None
    return _centre(band, highest_pixel(total))


def shared_sky(first: Array, second: Array, pivot: Offset) -> float:
    """Return how well, in σ, the companions of two band-passed frames coincide.

    Negative beams do not count.
    """
    first, second = (_companions(band, pivot) for band in (first, second))
    return math.sqrt(np.sum(first * second))


def turn_between(early: Array, late: Array) -> float | None:
    """Return the degrees by which a companion has moved around the brightest source of two images, if one
    has.
    """
    bands: Sequence[Array] = [band_pass(image) for image in (early, late)]
    total = np.nan_to_num(bands[0] + bands[1])
    x, y = highest_pixel(total)
    places = []
    # If the brightest source has moved too, it is the pointing that changed.
    if not all(band[y, x] > _GONE * total[y, x] for band in bands):
        return None
    pivot = _centre(total, (x, y))
    for here, there in bands, bands[::-1]:
        moved = np.where(there < _GONE * here, _companions(here, pivot), 0)
        if moved.max() < _CLEAR:
            return None
        places.append(complex(*np.subtract(_centre(here, highest_pixel(moved)), pivot)))
    if abs(abs(places[0]) - abs(places[1])) > _SAME_RADIUS or abs(places[0] - places[1]) < _SAME_RADIUS:
        return None
    return abs(float(np.angle(places[1] / places[0], deg=True)))


def rotation_warning(degrees: float) -> Problem:
    """Return the warning for a field that is seen to turn by this angle."""
    return doubtful(
        "field-rotates",
        f"the field seems to rotate: a companion moves {degrees:.0f}° around the brightest source during "
        "the exposures. No keyword gives the angles, so companions are smeared or repeated",
        degrees=float(degrees),
    )


def _companions(band: Array, pivot: Offset) -> Array:
    """Return the peaks away from the pivot, in σ, and 0 elsewhere."""
    rows, columns = np.indices(band.shape)
    z = band / (robust_std(band) or np.inf)
    # The filter puts a faint positive ring around each negative beam.
    ringing = scipy.ndimage.maximum_filter(np.nan_to_num(-z), _RING) > 4 * z
    return np.where(
        (z > _CLEAR / 2) & ~ringing & (np.hypot(columns - pivot[0], rows - pivot[1]) > _CORE), z, 0
    )


def _centre(band: Array, peak: tuple[int, int]) -> Offset:
    """Return the centroid of the upper half of a peak."""
    rows, columns = np.indices(band.shape)
    near = np.hypot(columns - peak[0], rows - peak[1]) < _CORE / 2
    weights = np.where(near, np.fmax(band - band[peak[1], peak[0]] / 2, 0), 0)
    if not weights.sum() > 0:
        return peak
    return float(np.average(columns, weights=weights)), float(np.average(rows, weights=weights))
