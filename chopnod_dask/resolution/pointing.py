"""Putting bands on one pointing, which is the first one's or that of an outside map."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, read_box
from ..core.problems import Problem, doubtful
from ..imaging.filters import gaussian_mean
from ..imaging.peaks import SIGMA_TO_FWHM
from ..imaging.sample import windows
from ..io.images import Image
from .offsets import Shift, detail, measure_shift

_REACH = 4.0
"""The largest offset that is looked for, in arcseconds, unless the beam is wider."""
_WINDOW = 512
"""The side, in pixels, of each part of a large field in which offsets are measured."""


class View(NamedTuple):
    """An image that offsets can be measured on."""

    name: str
    box: Box
    """The part of the grid that it covers."""
    fwhm: float
    """The width of its beam, in pixels of the grid."""
    read: Callable[[Box], Sequence[Array | None]]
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
        f"shares no clear source with {references[0].name} within {max(_REACH, view.fwhm * scale):.3g}″, "
        "so its pointing is that of its header",
        "check it, or give --no-register if all headers are right",
        file=view.name,
    )


def _shift(view: View, reference: View, scale: float) -> Shift | None:
    """Return the weighted mean of the offsets in up to nine parts of the images' overlap."""
    shared = view.box.overlap(reference.box)
    if not shared.area:
        return None
    fwhm = max(view.fwhm, reference.fwhm)
    parts = [part.placed_in(shared) for part in windows(shared, max(_WINDOW, math.ceil(20 * fwhm)))]
    found = [
        measure_shift(
            _detail(view, part, fwhm), _detail(reference, part, fwhm), fwhm, max(_REACH / scale, fwhm)
        )
        for part in parts
    ]
    shifts = np.array([shift for shift in found if shift])
    if not shifts.size:
        return None
    errors = np.maximum(shifts[:, 2], 1e-6)
    dx, dy = np.average(shifts[:, :2], axis=0, weights=errors**-2)
    # The parts may overlap, so their mean is taken to be no better than the best of them.
    return Shift(float(dx), float(dy), float(errors.min()))


def _detail(view: View, box: Box, fwhm: float) -> tuple[Array, Array]:
    """Return the `detail` of a view once it is smoothed to this FWHM."""
    image, noise = view.read(box)[:2]
    assert image is not None
    valid = np.isfinite(image)
    smoothed = gaussian_mean(image, valid, math.sqrt(fwhm**2 - view.fwhm**2) / SIGMA_TO_FWHM)
    return detail(np.where(valid, smoothed, np.nan), fwhm, noise)
