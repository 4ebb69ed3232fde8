"""Transfer functions on the frequencies of a real FFT, and the coarse lattices that smooth images need."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from ..core.box import Shape
from ..core.frame import Array


def transfer_function(kernel: Array, shape: Shape) -> Array:
    """Return the transform of a centred square of odd side. What does not fit in `shape` wraps around."""
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    wrapped = np.zeros(shape)
    np.add.at(wrapped, (offsets[:, None] % shape[0], offsets % shape[1]), kernel)
    return np.asarray(fft.rfft2(wrapped))


def frequencies(shape: Shape) -> tuple[Array, Array]:
    """Return the frequencies along y and x in radians per pixel, as a column and a row."""
    return 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])


def gaussian_transfer(sigma: float, shape: Shape) -> Array:
    """Return the transform of a Gaussian of unit sum with this standard deviation in pixels."""
    y, x = frequencies(shape)
    return np.asarray(np.exp(-((sigma * y) ** 2) / 2) * np.exp(-((sigma * x) ** 2) / 2))


class Lattice:
    """Evenly spaced places on a periodic image, which need not lie a whole number of pixels apart.

    Points at those places have a periodic transform. If a filter passes only its first period, the filtered
    image can be computed with FFTs of the lattice's size.
    """

    def __init__(self, shape: Shape, image_shape: Shape) -> None:
        self.shape = shape
        self._image_shape = image_shape
        self.cell_area = math.prod(image_shape) / math.prod(shape)
        """The number of pixels for each place."""
        self._period = np.s_[:, :] if shape == image_shape else np.s_[_waves(shape[0]), : shape[1] // 2 + 1]

    @classmethod
    def passing(cls, transfer: Array, image_shape: Shape, least: float) -> Lattice:
        """Return the coarsest lattice that holds each frequency of which a filter passes `least` or more."""
        y, x = np.nonzero(np.abs(transfer) >= least)
        highest = int(np.abs(_waves(len(transfer))[y]).max()), int(x.max())
        rows, columns = np.minimum([fft.next_fast_len(2 * k + 2, real=True) for k in highest], image_shape)
        return cls((int(rows), int(columns)), image_shape)

    def cropped(self, spectrum: Array) -> Array:
        """Return the part of an image's transform that the lattice holds."""
        return spectrum[self._period]

    def add(self, cropped: Array, spectrum: Array) -> None:
        """Add a cropped transform to that of an image."""
        spectrum[self._period] += cropped

    def filtered(self, spectrum: Array, cropped: Array) -> Array:
        """Return the values at the lattice's places of an image under a filter, given their transforms."""
        values = fft.irfft2(self.cropped(spectrum) * cropped, self.shape, overwrite_x=True)
        values /= self.cell_area
        return np.asarray(values)

    def nearest(self, image: Array) -> Array:
        """Return the pixel of an image that is nearest to each place."""
        sides = zip(self._image_shape, self.shape, strict=True)
        return image[np.ix_(*((np.arange(count) * side + count // 2) // count for side, count in sides))]

    def transform(self, fluxes: Array) -> Array:
        """Return the transform of the image of points with these fluxes, at all its frequencies."""
        rows, columns = _waves(self._image_shape[0]), np.arange(self._image_shape[1] // 2 + 1)
        return np.asarray(
            fft.fft2(fluxes.astype(float))[np.ix_(rows % self.shape[0], columns % self.shape[1])]
        )


def _waves(side: int) -> Array:
    """Return the signed number of waves along a side, for each frequency of an FFT."""
    return np.asarray(fft.ifftshift(np.arange(side) - side // 2))
