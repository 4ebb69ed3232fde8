"""Moving an image by a fraction of a pixel without changing its flux or its noise."""

from __future__ import annotations

import numpy as np
import scipy

from ..core.beams import Offset
from ..core.box import Box
from ..core.frame import Array, read_box
from .filters import filled_from_nearest

_TAPER = 10
"""The power by which the phase returns. At half the Nyquist frequency, the shift is 0.1% short."""
_PADDING = 16
"""The pixels that are mirrored beyond each edge, so that the opposite edge does not wrap around."""
_NEGLIGIBLE = 1e-3
"""The fraction of a pixel below which a shift counts as whole."""


def translated(image: Array, shift: Offset) -> Array:
    """Return the image moved by (dx, dy), with NaN where its holes land and where nothing moves in.

    The flux and the white noise stay as they are. SciPy's splines would smooth the noise, by an amount that
    depends on the fraction of a pixel, and a plain Fourier shift would ring across the whole image. This is
    an all-pass filter, whose phase returns to zero at the Nyquist frequency, so it rings for a few pixels.
    """
    seen = np.isfinite(image)
    if not seen.any():
        return image
    box = bounding_box(seen)
    part = image[box.slices]
    holes = ~seen[box.slices]
    dx, dy = round(shift[0]), round(shift[1])
    if max(abs(shift[0] - dx), abs(shift[1] - dy)) > _NEGLIGIBLE:
        part = np.where(holes, np.nan, _all_pass(_filled(part, holes), shift[0] - dx, shift[1] - dy))
    return read_box(part, Box.of(box.shape, (box.top + dy, box.left + dx)), Box.of(image.shape), np.float64)


def bounding_box(mask: Array) -> Box:
    """Return the smallest box around the true pixels, of which there must be one."""
    rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    return Box(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)


def _all_pass(image: Array, dx: float, dy: float) -> Array:
    sides = [scipy.fft.next_fast_len(side + 2 * _PADDING, real=True) for side in image.shape]
    padding = [(_PADDING, side - length - _PADDING) for side, length in zip(sides, image.shape, strict=True)]
    spectrum = scipy.fft.rfft2(np.pad(image, padding, mode="symmetric"))
    for frequency, by in (np.fft.fftfreq(sides[0])[:, None], dy), (np.fft.rfftfreq(sides[1]), dx):
        spectrum *= np.exp(-2j * np.pi * by * frequency * (1 - (2 * frequency) ** _TAPER))
    return np.asarray(scipy.fft.irfft2(spectrum, sides))[Box.of(image.shape, (_PADDING, _PADDING)).slices]


def _filled(image: Array, holes: Array) -> Array:
    """Return the image with its holes filled smoothly, since steps would ring into the pixels beside them."""
    if not holes.any():
        return image
    filled = filled_from_nearest(image)
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
    return np.where(holes, scipy.ndimage.convolve(filled, cross, mode="nearest"), image)
