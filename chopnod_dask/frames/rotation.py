"""A field that turns about its brightest source, as it does while a telescope tracks the pupil."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from ..core.beams import BeamPattern, Offset
from ..core.frame import Array
from ..core.problems import Problem, doubtful
from ..imaging.peaks import highest_pixel
from ..imaging.registration import band_pass, signal_to_noise
from ..imaging.robust import robust_std
from ..imaging.subpixel import translated

_CLEAR = 7.0
"""In σ of a band-passed image, a source that is no noise."""
_GONE = 0.3
"""A source has moved away if under this share of it is left. Changes of seeing leave more."""
_CORE = 8.0
"""Pixels. Nearer to the brightest source, its own speckles come and go."""
_RING = 33
"""The side, in pixels, of the square in which the band-pass filter answers to a source."""
_SAME_RADIUS = 1.5
"""Pixels by which a companion's distance may seem to change."""


def brightest_source(band: Array, pattern: BeamPattern) -> Offset | None:
    """The (x, y) of the undisplaced beam of a band-passed frame's brightest source, if that is clear."""
    total = sum(
        beam.weight * np.nan_to_num(translated(band, (-round(beam.dx), -round(beam.dy))))
        for beam in pattern.beams
    )
    total = np.where(band > 0, total, 0)
    if signal_to_noise(np.maximum(band, 0), robust_std(band)) < _CLEAR or not total.any():
        return None
    return _centre(band, highest_pixel(total))


def shared_sky(first: Array, second: Array, pivot: Offset) -> float:
    """In σ, how well the companions of two band-passed frames coincide. Negative beams do not count."""
    first, second = (_companions(band, pivot) for band in (first, second))
    return math.sqrt(np.sum(first * second))


def turn_between(early: Array, late: Array) -> float | None:
    """The degrees by which a companion has moved around the brightest source of two images, if one has."""
    bands: Sequence[Array] = [band_pass(image) for image in (early, late)]
    total = np.nan_to_num(bands[0] + bands[1])
    (x, y), places = highest_pixel(total), []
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
    """The peaks away from the pivot, in σ, and 0 elsewhere."""
    rows, columns = np.indices(band.shape)
    z = band / (robust_std(band) or np.inf)
    # The filter puts a faint positive ring around each negative beam.
    ringing = scipy.ndimage.maximum_filter(np.nan_to_num(-z), _RING) > 4 * z
    return np.where(
        (z > _CLEAR / 2) & ~ringing & (np.hypot(columns - pivot[0], rows - pivot[1]) > _CORE), z, 0
    )


def _centre(band: Array, peak: tuple[int, int]) -> Offset:
    """The centroid of the upper half of a peak."""
    rows, columns = np.indices(band.shape)
    near = np.hypot(columns - peak[0], rows - peak[1]) < _CORE / 2
    weights = np.where(near, np.fmax(band - band[peak[1], peak[0]] / 2, 0), 0)
    if not weights.sum() > 0:
        return peak
    return float(np.average(columns, weights=weights)), float(np.average(rows, weights=weights))
