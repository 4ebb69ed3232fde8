"""Drawing the PSF at any place between pixels, blurred by a Gaussian, with its derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.box import Box
from ...core.frame import Array, read_box
from ..psf.shape import Psf

_MOST_SHARPENING = 1.0
"""The logarithm of the most by which a negative variance raises a wave. More would amplify a star's noise."""


class Figure(NamedTuple):
    """A source's place, and the covariance in pixels² of the Gaussian that the PSF blurs into it."""

    x: float
    y: float
    variance: float = 0.0
    """The mean of the variances along x and y. It is negative for a source that is sharper than the PSF."""
    plus: float = 0.0
    """Half of the variance along x less that along y."""
    cross: float = 0.0
    """The covariance of x and y."""


class Stamp(NamedTuple):
    """One or more images of a source of unit flux, and the pixels that they cover."""

    images: Array
    box: Box


def part_of(images: Array, covered: Box, box: Box) -> Array:
    """Return a box from images that fill the box `covered`, with 0 beyond them. It may be a view."""
    top, bottom, left, right = covered
    if top <= box.top and box.bottom <= bottom and left <= box.left and box.right <= right:
        return images[..., box.top - top : box.bottom - top, box.left - left : box.right - left]
    part = np.zeros((*images.shape[:-2], *box.shape))
    shared = box.overlap(covered)
    if shared.area:
        part[..., *shared.within(box).slices] = images[..., *shared.within(covered).slices]
    return part


class Renderer:
    """Draws sources to at least `half` pixels from their centres, by Fourier transforms."""

    def __init__(self, psf: Psf, half: int) -> None:
        self._side = side = fft.next_fast_len(2 * half + 1, real=True)
        box = Box.of((side, side), (psf.half - side // 2,) * 2)
        image = np.nan_to_num(read_box(psf.image, Box.of(psf.image.shape), box, np.float64))
        self._transfer = fft.rfft2(image)
        self._down = 2 * np.pi * fft.fftfreq(side)[:, None]
        self._across = 2 * np.pi * fft.rfftfreq(side)
        u, v = np.broadcast_arrays(self._across, self._down)
        self._derivatives = np.array(
            [u**0, -1j * u, -1j * v, -(u * u + v * v) / 2, (v * v - u * u) / 2, -u * v]
        )
        beyond = np.abs(psf.image)
        beyond[box.overlap(Box.of(beyond.shape)).slices] = 0
        self.left_out = float(beyond.max())
        """The highest pixel of the PSF that is not drawn."""

    def draw(self, figure: Figure, count: int = 1) -> Stamp:
        """Return `count` images: the source, and its derivatives by the first fields of its figure."""
        column, row = round(figure.x), round(figure.y)
        spectrum = self._transfer * np.exp(-1j * (figure.y - row) * self._down)
        spectrum *= np.exp(-1j * (figure.x - column) * self._across)
        if any(figure[2:]):
            exponent = np.tensordot(figure[2:], self._derivatives[3:].real, 1)
            spectrum *= np.exp(np.minimum(exponent, _MOST_SHARPENING))
        side = self._side
        images = fft.irfft2(self._derivatives[:count] * spectrum, (side, side), overwrite_x=True)
        return Stamp(images, Box.of((side, side), (row - side // 2, column - side // 2)))
