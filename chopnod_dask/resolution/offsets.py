"""Measuring a band's offset from another band or an outside map, on the sources that both show.

`imaging/registration.py` compares frames of one band at a star's usual size. Here the beam may have any
width, and a source may be bright in one band and absent from the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core.box import Box
from ..core.frame import Array, read_box
from ..core.problems import Problem, doubtful
from ..imaging.binning import binned
from ..imaging.filters import gaussian_mean, gaussian_mean_and_cover
from ..imaging.peaks import SIGMA_TO_FWHM, cross_correlation, highest_pixel
from ..imaging.robust import median, robust_std
from ..imaging.sample import windows
from ..io.images import Image

_REACH = 4.0
"""The largest offset that is looked for, in arcseconds, unless the beam is wider."""
_SIZES = 1, 2, 4
"""The sizes of the sources that are compared, in FWHM of the beam. A faint nebula shows only the larger."""
_LEAST_FIELD = 10
"""The least side of a field, over such a larger size. In a smaller one, any two skies may look alike."""
_SAMPLES = 4
"""The pixels that binning leaves across a source."""
_MOST_ERROR = 0.2
"""The largest error of a useful offset, in FWHM of the beam."""
_PRECISE = 0.005
"""The error, in FWHM of the beam, at which no further part of a field is looked at."""
_WINDOW = 512
"""The side, in pixels, of each part of a large field in which offsets are measured."""
_FINE, _COARSE = 0.25, 0.75
"""The σ of the band-pass filter's two Gaussians, in FWHM of the beam."""
_COVERED = 0.9
"""The least share of the wider Gaussian that must lie on data. With less, a slope looks like a source."""
_SIGNIFICANT = 5.0
"""The height, in standard deviations, that a source must have in both images."""
_LEAST_CORRELATION = 0.7
"""The least correlation between the two images around their common sources."""
_RIVAL = 0.7
"""The share of the sources' overlap with which a wrong shift counts as a rival."""
_MOST_CHANCE = 0.1
"""The greatest probability that unrelated sources would overlap as much."""
_CORRELATION_LENGTH = 0.9
"""The side, in FWHM, of the squares whose residuals count as independent.

`benchmarks/accuracy/sharpening.py` gives the pulls by which to refit it.
"""
_STEPS = 6
"""The number of steps that refine a shift. Each gains about a digit."""


class Shift(NamedTuple):
    """Where an image's sources lie, less where a reference has them, in pixels."""

    dx: float
    dy: float
    error: float
    """The standard error along each axis. It includes that from sources whose shapes differ."""


class View(NamedTuple):
    """An image that offsets can be measured on."""

    name: str
    box: Box
    """The part of the grid that it covers."""
    fwhm: float
    """The width of its beam, in pixels of the grid."""
    read: Callable[[Box], Any]
    """The function that gives its values over a box, and their noise if that is known."""

    @classmethod
    def of_map(cls, image: Image, scale: float, fwhm: float) -> View:
        """Return the map that gives the grid. Its beam is `fwhm`, unless its header states it."""
        box = Box.of(image.pixels.shape)
        stated = 3600 * (image.keywords.number("BMAJ") or 0) / scale
        fwhm = stated if 0 < stated < max(box.shape) else fwhm
        return cls(image.name, box, fwhm, lambda part: (read_box(image.pixels, box, part, float), None))


def offset_of(view: View, references: Sequence[View], scale: float) -> tuple[Shift, str] | Problem:
    """Return a band's offset from the first reference that shares sources with it, and that one's name."""
    for reference in references:
        shift = _shift(view, reference, scale)
        if shift:
            return shift, reference.name
    return doubtful(
        "offset-unmeasured",
        f"shares no source with {references[0].name} within {max(_REACH, view.fwhm * scale):.3g}″ "
        "that is clear enough to align them, so its pointing is that of its header",
        "check it, or give --no-register if all headers are right",
        file=view.name,
    )


def _shift(view: View, reference: View, scale: float) -> Shift | None:
    """Return the most precise of the offsets in up to nine parts of the overlap."""
    shared = view.box.overlap(reference.box)
    if not shared.area:
        return None
    beam = max(view.fwhm, reference.fwhm)
    reach = max(_REACH / scale, beam)
    side = max(_WINDOW, math.ceil(20 * beam))
    parts = [shared]
    if shared.area > 2 * side**2:
        parts = [part.placed_in(shared) for part in windows(np.broadcast_to(0, shared.shape), side)]
    found: list[Shift] = []
    for part in parts:
        if found and found[-1].error < _PRECISE * beam:
            break
        images = [(math.sqrt(beam**2 - each.fwhm**2), each.read(part)) for each in (view, reference)]
        for size in _SIZES:
            if size > 1 and _LEAST_FIELD * size * beam > min(part.shape):
                break
            cell = max(int(size * beam / _SAMPLES), 1)
            own, other = (_detail(planes, widening, size * beam, cell) for widening, planes in images)
            shift = _measure_shift(own, other, size * beam / cell, reach / cell)
            if shift and shift.error * cell < _MOST_ERROR * beam:
                found.append(Shift(*(cell * value for value in shift)))
                # The larger a source is, the more its colour can move its centre.
                break
    return min(found, key=lambda shift: shift.error, default=None)


def _detail(planes: Any, widening: float, fwhm: float, cell: int) -> tuple[Array, Array]:
    """Return in bins the structure of this FWHM in a view's planes, and the same in standard deviations.

    The image is first blurred by a Gaussian whose FWHM is `widening`. Both widths are in pixels.
    """
    image = binned(planes[0], cell)
    noise = None if planes[1] is None else binned(planes[1], cell)
    valid = np.isfinite(image)
    image = gaussian_mean(image, valid, widening / SIGMA_TO_FWHM / cell)
    fwhm /= cell
    coarse, cover = gaussian_mean_and_cover(image, valid, _COARSE * fwhm, truncate=4)
    band = gaussian_mean(image, valid, _FINE * fwhm, truncate=4) - coarse
    band[~valid | (cover < _COVERED)] = np.nan
    typical = 0.0 if noise is None else median(noise)
    # A noisy rim has peaks that would pass for sources elsewhere.
    weighted = band / np.fmax(noise / typical, 1) if noise is not None and typical else band
    # In a filled field the scatter is that of the sky, and a pixel's noise is a closer bound.
    scatter = min(robust_std(weighted), typical or math.inf)
    # Simulations may have no noise at all.
    scatter = max(scatter, 1e-4 * np.nanmax(np.abs(weighted), initial=0))
    return band, np.nan_to_num(weighted / scatter) if scatter else np.zeros(image.shape)


def _measure_shift(
    own: tuple[Array, Array], reference: tuple[Array, Array], fwhm: float, reach: float
) -> Shift | None:
    """Compare the `_detail` of two images. Return None if they share no source within `reach` pixels."""
    (band, significance), (template, template_significance) = own, reference
    # The root lets many faint sources outvote a bright one that only one band has.
    sources = [np.sqrt(np.maximum(each - _SIGNIFICANT, 0)) for each in (significance, template_significance)]
    if not all(each.any() for each in sources):
        return None
    lags = math.ceil(reach)
    correlation, _ = cross_correlation(sources[0], sources[1], lags)
    shift = np.array(highest_pixel(correlation), float) - lags
    common = ndimage.shift(sources[1], shift[::-1], order=0) * sources[0] > 0
    overlap = int(common.sum())
    if not overlap or _chance(sources[0] > 0, sources[1] > 0, overlap, lags) > _MOST_CHANCE:
        return None
    near = (ndimage.distance_transform_edt(~common) <= fwhm) & np.isfinite(band)
    for _ in range(_STEPS):
        # This is the Gauss–Newton method for band = gain × template(x − shift).
        moved = ndimage.shift(np.nan_to_num(template), shift[::-1], order=5)
        used = near & (ndimage.shift(np.isfinite(template) * 1.0, shift[::-1], order=1) > 0.99)
        slopes = np.gradient(moved)
        design = np.column_stack([moved[used], -slopes[1][used], -slopes[0][used]])
        inverse = np.linalg.pinv(design)
        gain, *step = solution = inverse @ band[used]
        if not gain > 0:
            return None
        shift += np.clip(np.array(step) / gain, -fwhm / 2, fwhm / 2)
    residual = band[used] - design @ solution
    error = _CORRELATION_LENGTH * fwhm * np.linalg.norm(inverse[1:] * residual) / gain / math.sqrt(2)
    is_alike = np.sum(residual**2) < (1 - _LEAST_CORRELATION**2) * np.sum(band[used] ** 2)
    if is_alike and math.hypot(*shift) <= reach:
        return Shift(float(shift[0]), float(shift[1]), float(error))
    return None


def _chance(own: Array, reference: Array, overlap: int, lags: int) -> float:
    """Return the probability that a search over these lags would make two unrelated masks overlap as much.

    It is the share of such searches that succeed when one mask is first rolled far from its place.
    """
    overlaps = fft.irfft2(fft.rfft2(own) * fft.rfft2(reference).conj(), own.shape)
    is_rival = fft.fftshift(overlaps >= _RIVAL * overlap)
    islands, _ = ndimage.label(is_rival)
    near = islands[tuple(slice(max(side // 2 - lags, 0), side // 2 + lags + 1) for side in own.shape)]
    is_rival &= ~np.isin(islands, near)
    return float(ndimage.maximum_filter(is_rival, 2 * lags + 1, mode="wrap").mean())
