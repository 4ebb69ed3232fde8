"""Finding and undoing a field's rotation about its brightest source, as when a telescope tracks the pupil."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ..core.beams import Offset
from ..core.frame import Array, Frame
from ..core.problems import Problem, doubtful, note
from ..imaging.binning import binned
from ..imaging.peaks import highest_pixel
from ..imaging.registration import band_pass, signal_to_noise
from ..imaging.robust import robust_std
from ..imaging.translation import translated
from ..io.headers import Keywords
from ..io.wcs import wcs_cards
from .mosaic import resampled

if TYPE_CHECKING:
    from .instruments.base import DifferenceImage

_LARGEST = 1024
"""Pixels along a side of VISIR, the largest camera whose frames come without a WCS that turns them."""
_NEGLIGIBLE = 0.2
"""The largest rotation that is ignored, in degrees. It is a third of a pixel, 100 pixels from the target."""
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


def derotated(
    differences: Sequence[DifferenceImage], frames: list[Frame]
) -> tuple[list[Frame], list[Problem]]:
    """Turn back the frames of a rotating field, unless their WCS places them, and say what was done."""
    first, last = frames[0], frames[-1]
    if first is last or len({frame.box for frame in frames}) > 1 or max(first.box.shape) > _LARGEST:
        return frames, []
    cards = wcs_cards(differences[0].image.keywords)
    if any(wcs_cards(each.image.keywords) != cards for each in differences[1:]):
        return frames, []
    known = [each.orientation for each in differences if each.orientation is not None]
    if len(known) < len(frames):
        # Only repeats of one throw are compared, which spares other runs the time.
        if math.dist(first.pattern.chop, last.pattern.chop) > 1:
            return frames, []
        # On resampled pixels, the flank of a star that was merely dithered would pass for a companion.
        side = round(max(first.oversampling, last.oversampling))
        turn = turn_between(*(binned(frame.read(frame.box), side) for frame in (first, last)))
        return frames, [rotation_warning(turn).about(last.name)] if turn else []
    angles = (np.subtract(known, known[0]) + 180) % 360 - 180
    if np.abs(angles).max() < _NEGLIGIBLE:
        return frames, []
    degrees = float(np.ptp(angles))
    fact = f"the field rotates by {degrees:.1f}° between the frames"
    pivots = list(filter(None, map(_brightest_source, frames)))
    if len(pivots) < len(frames):
        cause = f"{fact}, which show no source clear enough to turn them about, so the sky is smeared"
        return frames, [doubtful("field-rotates", cause, file=first.name, degrees=degrees)]

    def turned(index: int, sense: int) -> Frame:
        return _turned(frames[index], sense * angles[index], pivots[index], pivots[0])

    # The right sense lays the companions of the farthest frame on those of the first.
    farthest = int(np.abs(angles).argmax())
    compared = first, turned(farthest, 1), turned(farthest, -1)
    own, *theirs = (_companions(_band(each), pivots[0]) for each in compared)
    stated, opposite = (math.sqrt(np.sum(own * each)) for each in theirs)
    sense = -1 if opposite - stated > _SURE else 1
    result = [first, *(turned(index, sense) for index in range(1, len(frames)))]
    if abs(opposite - stated) > _SURE:
        cause = f"{fact}, which were turned back in the sense that their sources show"
        return result, [note("derotated", cause, degrees=degrees)]
    cause = f"{fact}, which were turned back, but no companion confirms the sense of that rotation"
    return result, [doubtful("field-rotates", cause, file=first.name, degrees=degrees)]


def _turned(frame: Frame, degrees: float, pivot: Offset, target: Offset) -> Frame:
    """Turn a frame anticlockwise about `pivot`, which then moves to `target`. Its corners lose their data."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]])
    cores = []
    for *centre, radius in frame.saturated:
        x, y = (turn @ np.subtract(centre, pivot) + target).tolist()
        cores.append((x, y, radius))
    frame = resampled(frame, _cards(pivot, turn), _cards(target, np.eye(2)), frame.box, turn, 1.0)
    return replace(frame, saturated=tuple(cores))


def _band(frame: Frame) -> Array:
    return band_pass(frame.read(frame.box))


def _cards(centre: Offset, matrix: Array) -> Keywords:
    """Return a made-up WCS, so that the mosaics' resampling can do the work."""
    cards = Keywords(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=180.0, CRVAL2=0.0)
    cards.update(CRPIX1=centre[0] + 1.0, CRPIX2=centre[1] + 1.0)
    cards.update({f"CD{i + 1}_{j + 1}": float(value) * 1e-5 for (i, j), value in np.ndenumerate(matrix)})
    return cards


def _brightest_source(frame: Frame) -> Offset | None:
    """Return the (x, y) of the undisplaced beam of a frame's brightest source, if it is clear."""
    band = _band(frame)
    total = sum(
        beam.weight * np.nan_to_num(translated(band, (-round(beam.dx), -round(beam.dy))))
        for beam in frame.pattern.beams
    )
    total = np.where(band > 0, total, 0)
    if signal_to_noise(np.maximum(band, 0), robust_std(band)) < _CLEAR or not total.any():
        return None
    return _centre(band, highest_pixel(total))


def turn_between(early: Array, late: Array) -> float | None:
    """Return the degrees by which a companion has moved around the brightest source, if one has."""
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
    cause = (
        f"the field seems to rotate: a companion moves {degrees:.0f}° around the brightest source during "
        "the exposures. No keyword gives the angles, so companions are smeared or repeated"
    )
    return doubtful("field-rotates", cause, degrees=float(degrees))


def _companions(band: Array, pivot: Offset) -> Array:
    """Return the peaks away from the pivot, in σ, and 0 elsewhere."""
    rows, columns = np.indices(band.shape)
    z = band / (robust_std(band) or np.inf)
    # The filter puts a faint positive ring around each negative beam.
    ringing = scipy.ndimage.maximum_filter(np.nan_to_num(-z), _RING) > 4 * z
    is_away = np.hypot(columns - pivot[0], rows - pivot[1]) > _CORE
    return np.where((z > _CLEAR / 2) & ~ringing & is_away, z, 0)


def _centre(band: Array, peak: tuple[int, int]) -> Offset:
    """Return the centroid of the upper half of a peak."""
    rows, columns = np.indices(band.shape)
    near = np.hypot(columns - peak[0], rows - peak[1]) < _CORE / 2
    weights = np.where(near, np.fmax(band - band[peak[1], peak[0]] / 2, 0), 0)
    if not weights.sum() > 0:
        return peak
    return float(np.average(columns, weights=weights)), float(np.average(rows, weights=weights))
