"""Putting bands on one pointing, which is the first one's or that of an outside map."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, read_box
from ..core.problems import Problem, doubtful
from ..imaging.binning import binned
from ..imaging.filters import gaussian_mean
from ..imaging.peaks import SIGMA_TO_FWHM
from ..imaging.sample import windows
from ..io.images import Image
from .offsets import Shift, detail, measure_shift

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
        images = [(each.fwhm, each.read(part)) for each in (view, reference)]
        for size in _SIZES:
            if size > 1 and _LEAST_FIELD * size * beam > min(part.shape):
                break
            cell = max(int(size * beam / _SAMPLES), 1)
            own, other = (_detail(planes, fwhm, beam, size * beam, cell) for fwhm, planes in images)
            shift = measure_shift(own, other, size * beam / cell, reach / cell)
            if shift and shift.error * cell < _MOST_ERROR * beam:
                found.append(Shift(*(cell * value for value in shift)))
                # The larger a source is, the more its colour can move its centre.
                break
    return min(found, key=lambda shift: shift.error, default=None)


def _detail(planes: Any, own: float, beam: float, size: float, cell: int) -> tuple[Array, Array]:
    """Return the `detail` of this size, in bins, of an image whose `own` FWHM is first widened to `beam`."""
    image, noise = binned(planes[0], cell), planes[1]
    valid = np.isfinite(image)
    smoothed = gaussian_mean(image, valid, math.sqrt(beam**2 - own**2) / SIGMA_TO_FWHM / cell)
    return detail(
        np.where(valid, smoothed, np.nan), size / cell, None if noise is None else binned(noise, cell)
    )
