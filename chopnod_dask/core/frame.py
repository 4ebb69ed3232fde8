"""The images that a method is given, whose pixels are read on demand: frames, and an unchopped map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .beams import BeamPattern
from .box import Box, Shape
from .problems import Problem

Array = NDArray[Any]


class Pixels(Protocol):
    """An image that can be read a section at a time, from any thread or process.

    A NumPy array qualifies. Images on disk hold only a path, so they are cheap to send to a worker.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, section: tuple[slice, slice], /) -> Array: ...


def read_box(pixels: Pixels, extent: Box, box: Box, dtype: DTypeLike) -> Array:
    """Return a copy of `box` from an image that fills `extent`, with NaN outside it and for infinities."""
    shared = box.overlap(extent)
    image = np.empty(box.shape, dtype) if shared == box else np.full(box.shape, np.nan, dtype)
    if shared.area:
        image[shared.within(box).slices] = pixels[shared.within(extent).slices]
        image[np.isinf(image)] = np.nan
    return image


@dataclass(frozen=True)
class Frame:
    """One chop-nod difference image, placed on the grid, which is the array of the output's pixels.

    Its data f are the plain difference that `BeamPattern` defines, in the output's unit.
    """

    name: str
    """The name that messages use, which is usually that of the frame's file."""
    pixels: Pixels
    """The image, in which NaN marks missing data."""
    pattern: BeamPattern
    variance: Pixels | None = None
    """The variance of `pixels`, if the file gives it."""
    scale: float = 1.0
    """The factor that turns `pixels` into the data f in the output's unit: 2 for a file that holds f/2."""
    origin: Shape = (0, 0)
    """The row and column of the first pixel on the grid."""
    noise: float = 0.0
    """The typical standard deviation of f, or 0 for flat data. It is set before a method sees the frame."""
    channel_period: int | None = None
    """The distance between columns that are read out together, and so share an offset within a row.

    It is None if the readout is unknown, or the image was rotated or rescaled. A shift keeps the period.
    """
    register: bool = True
    """Whether a method may measure the frame's offset and gain against the others."""
    displacement: float = 0.0
    """The distance, in pixels, at which its sources were seen from those of the other frames."""
    saturated: tuple[tuple[float, float, float], ...] = ()
    """Circles on the grid, as (x, y, radius), in which a source is missing and its other beams stand in."""
    auxiliary: bool = False
    """Whether it is a piece of an unchopped map, which helps the fit but does not count as coverage."""
    oversampling: float = 1.0
    """The number of pixels along an axis that share a sample of the noise, because of a resampling."""
    binning: int = 1
    """The side of a pixel in those of the output, by which a length is multiplied for a message."""

    @property
    def box(self) -> Box:
        return Box.of(self.pixels.shape, self.origin)

    def read(self, box: Box, dtype: DTypeLike = np.float64) -> Array:
        """Return the data f over any box of the grid, with NaN where there are none."""
        image = read_box(self.pixels, self.box, box, dtype)
        if self.scale != 1:
            image *= self.scale
        return image

    def loaded(self, box: Box) -> Frame:
        """Return the part of the frame that lies in a box, decoded once for all further reads."""
        part = box.overlap(self.box)
        section = part.within(self.box).slices
        variance = None if self.variance is None else np.asarray(self.variance[section])
        return replace(
            self, pixels=np.asarray(self.pixels[section]), variance=variance, origin=(part.top, part.left)
        )

    def read_variance(self, box: Box) -> Array | None:
        """Return the variance of f over any box, in float64 because faint units underflow when squared."""
        if self.variance is None:
            return None
        return read_box(self.variance, self.box, box, np.float64) * self.scale**2


Covariance = tuple[float, float, float]
"""The covariance (xx, yy, xy) of a Gaussian on the grid, in square pixels."""


class Sampler(Protocol):
    """A function that interpolates an unchopped map."""

    def __call__(self, x: Array, y: Array, smoothing: float, /) -> tuple[Array, Array]:
        """Return the map at these places of the grid, and its variance over the typical one.

        The map is first smoothed by a Gaussian whose standard deviation is `smoothing`, in the grid's pixels.
        Places without data are NaN.
        """


@dataclass(frozen=True)
class Unchopped:
    """A map of the field that was not chopped. Its values and its noise are in its own unit."""

    name: str
    sample: Sampler
    beam: Covariance
    """The map's beam, including the width that its pixels add."""
    pixel: float
    """The side of its pixels, in those of the grid."""
    noise: float
    """The typical standard deviation of one of its pixels."""
    unit: str = ""
    conversion: float | None = None
    """The factor from the map's unit to the sky's, if both are known."""
    problems: tuple[Problem, ...] = ()
    """The notes and warnings from reading the map."""
