"""Images on disk that are read a section at a time. Each holds a path, never an open file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Pixels
from .hdus import Hdu

Section = tuple[slice, slice]
Spread = Literal["sigma", "variance", "weight"]

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class FitsImage:
    """An uncompressed image. Sections of unscaled floats are read-only views of the file."""

    path: Path
    start: int
    shape: tuple[int, ...]
    stored: str
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None

    def __getitem__(self, section: Section, /) -> Array:
        try:
            values = np.asarray(np.memmap(self.path, self.stored, "r", self.start, self.shape)[section])
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: was moved or cut short while in use: {error}") from None
        if values.dtype.kind == "f" and (self.scale, self.zero) == (1, 0):
            return values
        if values.dtype.itemsize == 8 and (self.scale, self.zero) == (1, 2**63):
            # Unsigned 64-bit integers: adding the offset in floating point would round away the counts.
            image = (values.view(">u8") ^ np.uint64(2**63)).astype(np.float64)
        else:
            image = values * np.float64(self.scale) + self.zero
        if self.blank is not None:
            image[values == self.blank] = np.nan
        return image


@dataclass(frozen=True)
class CompressedImage:
    """A tile-compressed image, or one plane of it. Only the tiles under a section are unpacked."""

    path: Path
    index: int
    shape: tuple[int, ...]
    plane: tuple[int | None, ...]
    """An index for each axis of the HDU; None for the two that the image spans."""

    def __getitem__(self, section: Section, /) -> Array:
        from astropy.io import fits

        spans = iter(slice(*part.indices(side)) for part, side in zip(section, self.shape, strict=True))
        where = tuple(next(spans) if at is None else at for at in self.plane)
        try:
            with fits.open(self.path, ignore_missing_simple=True, uint=False) as hdus:
                values = np.asarray(hdus[self.index].section[where])
        except Exception as error:  # Each codec has its own exception.
            raise InputError(f"{self.path}: cannot unpack the image in HDU {self.index}: {error}") from None
        return values if values.dtype.kind == "f" else values.astype(np.float64)


@dataclass(frozen=True)
class ZarrImage:
    """A Zarr array with two axes, beside any of length 1."""

    path: Path

    @cached_property
    def shape(self) -> tuple[int, ...]:
        axes = self._open().shape
        return axes if len(axes) <= 2 else tuple(length for length in axes if length != 1)

    def __getitem__(self, section: Section, /) -> Array:
        array, spans = self._open(), iter(section)
        where = tuple(0 if length == 1 and array.ndim > 2 else next(spans) for length in array.shape)
        try:
            return np.asarray(array[where])
        except Exception as error:  # Each codec has its own exception.
            raise InputError(f"{self.path}: cannot read the Zarr array: {error}") from None

    def _open(self) -> Any:
        import zarr

        try:
            return zarr.open_array(self.path, mode="r")
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: cannot open the Zarr array: {error}") from None


@dataclass(frozen=True)
class Masked:
    """An image with NaN wherever its mask is not zero."""

    pixels: Pixels
    mask: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: Section, /) -> Array:
        return np.where(np.asarray(self.mask[section]) == 0, np.asarray(self.pixels[section]), np.nan)


@dataclass(frozen=True)
class WeightedSum:
    """Images of one shape, multiplied and added in double precision so that counts cannot wrap."""

    images: tuple[Pixels, ...]
    weights: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.images[0].shape

    def __getitem__(self, section: Section, /) -> Array:
        terms = zip(self.images, self.weights, strict=True)
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(weight * np.asarray(image[section], np.float64) for image, weight in terms))


@dataclass(frozen=True)
class Cropped:
    """The part of an image that lies in `box`."""

    pixels: Pixels
    box: Box

    @property
    def shape(self) -> tuple[int, ...]:
        return self.box.shape

    def __getitem__(self, section: Section, /) -> Array:
        part = section_box(section, self.shape)
        return self.pixels[Box.of(part.shape, (self.box.top + part.top, self.box.left + part.left)).slices]


@dataclass(frozen=True)
class Variance:
    """The variance, from standard deviations, variances or inverse variances; NaN where they are negative."""

    pixels: Pixels
    holds: Spread
    factor: float = 1.0
    """What turns the standard deviation into the unit of the image."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section], np.float64)
        with np.errstate(divide="ignore", over="ignore"):
            variance = values ** {"sigma": 2, "variance": 1, "weight": -1}[self.holds]
        return np.where(values >= 0, variance * self.factor**2, np.nan)


def section_box(section: Section, shape: tuple[int, ...]) -> Box:
    (top, bottom, down), (left, right, across) = map(slice.indices, section, shape)
    if (down, across) != (1, 1):
        raise IndexError("sections of this image cannot skip pixels")
    return Box(top, bottom, left, right)


def hdu_pixels(path: Path, hdu: Hdu, plane: int = 0) -> Pixels:
    """The image of an HDU; of a cube, one plane, counted through all the leading axes."""
    shape = hdu.shape[-2:]
    if hdu.tiled:
        leading = iter(np.unravel_index(plane, hdu.shape[:-2]) if len(hdu.shape) > 2 else ())
        where = [0 if length == 1 else next(leading, None) for length in hdu.axes]
        return CompressedImage(path, hdu.index, shape, tuple(None if at is None else int(at) for at in where))
    number = hdu.keywords.number
    bits = int(number("BITPIX") or 0)
    blank = hdu.keywords.get("BLANK")
    if not isinstance(blank, int):
        blank = None if (value := number("BLANK")) is None else int(value)
    start = hdu.start + plane * shape[0] * shape[1] * abs(bits) // 8
    scale, zero = number("BSCALE") or 1.0, number("BZERO") or 0.0
    return FitsImage(path, start, shape, _STORED[bits], scale, zero, blank if bits > 0 else None)
