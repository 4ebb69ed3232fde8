"""Images on disk that are read a section at a time. Each holds a path, never an open file."""

from __future__ import annotations

import base64
import math
import struct
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..core.box import Box, section_box
from ..core.errors import InputError
from ..core.frame import Array, Pixels
from ..core.log import quietly
from .headers import Hdu, Keywords
from .units import conversion, parse_unit
from .wcs import pixel_area

Section = tuple[slice, slice]

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
"""The NumPy type for each value of BITPIX."""
_OFFSETS = {"i1": -(2**7), "u2": 2**15, "u4": 2**31, "u8": 2**63}
"""The BZERO by which FITS stores each type that it lacks. Values of such a type have had it added."""
_XARRAY_SCALING = {"SCALE_FACTOR": "BSCALE", "ADD_OFFSET": "BZERO"}
"""The FITS keyword for each attribute by which xarray scales an array."""

# Astropy's decoders release the GIL, but HCOMPRESS and the table for dithering keep their state in globals.
_DECODING = threading.Lock()
ErrorKind = Literal["sigma", "variance", "weight"]
UNCERTAINTY_TYPES: dict[str, ErrorKind] = {
    "STDDEVUNCERTAINTY": "sigma",
    "VARIANCEUNCERTAINTY": "variance",
    "INVERSEVARIANCE": "weight",
}
"""The kind of error that each of Astropy's classes holds, by the name that CCDData writes in UTYPE."""
_POWER_OF_SIGMA = {"sigma": 1, "variance": 2, "weight": -2}


@dataclass(frozen=True)
class FitsImage:
    """The stored values of an uncompressed image. Sections are read-only views of the file.

    Astropy's own sections would parse the headers again at each read, and cannot be sent to a worker.
    """

    path: Path
    start: int
    """The byte of the file at which the pixels begin."""
    shape: tuple[int, ...]
    stored: str
    """The NumPy type of the pixels in the file."""

    def __getitem__(self, section: Section, /) -> Array:
        try:
            return np.asarray(np.memmap(self.path, self.stored, "r", self.start, self.shape)[section])
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.path}: was moved or cut short while in use: {error}", code="input-changed"
            ) from None


@dataclass(frozen=True)
class CompressedImage:
    """A tile-compressed image, or one plane of it. Only the tiles under a section are unpacked."""

    path: Path
    index: int
    shape: tuple[int, ...]
    plane: tuple[int | None, ...]
    """An index for each axis of the HDU, with None for the two that the image spans."""

    def __getitem__(self, section: Section, /) -> Array:
        from astropy.io import fits

        spans = iter(slice(*part.indices(side)) for part, side in zip(section, self.shape, strict=True))
        where = tuple(next(spans) if at is None else at for at in self.plane)
        try:
            with _DECODING, ExitStack() as stack:
                # Astropy warns of each sloppy card in the headers that it passes.
                with quietly():
                    hdus = stack.enter_context(fits.open(self.path, ignore_missing_simple=True, uint=False))
                    image = hdus[self.index].section
                values = np.asarray(image[where])
        except Exception as error:  # Each codec has its own exception.
            raise InputError(
                f"{self.path}: cannot unpack the image in HDU {self.index}: {error}", code="damaged-file"
            ) from None
        return values if values.dtype.kind == "f" else values.astype(np.float64)


@dataclass(frozen=True)
class ZarrImage:
    """A Zarr array with two axes beside any of length 1, or one plane of a cube."""

    path: Path
    plane: int = 0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        axes = self.open().shape
        return axes if len(axes) <= 2 else tuple(length for length in axes if length != 1)[-2:]

    def __getitem__(self, section: Section, /) -> Array:
        array = self.open()
        spans = iter(section)
        axes = _plane_indices(array.shape, self.plane) if array.ndim > 2 else (None, None)
        where = tuple(next(spans) if at is None else at for at in axes)
        try:
            return np.asarray(array[where])
        except Exception as error:  # Each codec has its own exception.
            raise InputError(
                f"{self.path}: cannot read the Zarr array: {error}", code="damaged-file"
            ) from None

    def open(self) -> Any:
        import zarr

        try:
            return zarr.open_array(self.path, mode="r")
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.path}: cannot open the Zarr array: {error}", code="damaged-file"
            ) from None


@dataclass(frozen=True)
class Derived:
    """The base of images that are computed, a section at a time, from another of the same shape."""

    pixels: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape


@dataclass(frozen=True)
class Masked(Derived):
    """An image with NaN wherever its mask is not zero, or has any of `bad_bits` if those are given."""

    mask: Pixels
    bad_bits: int | None = None

    def __getitem__(self, section: Section, /) -> Array:
        mask = np.asarray(self.mask[section])
        if self.bad_bits is not None:
            mask = np.nan_to_num(mask, nan=self.bad_bits).astype(np.int64) & self.bad_bits
        return np.where(mask == 0, np.asarray(self.pixels[section]), np.nan)


@dataclass(frozen=True)
class WeightedSum:
    """A sum of images of one shape, each times its weight, in double precision so that counts cannot wrap."""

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
        return self.pixels[section_box(section, self.shape).placed_in(self.box).slices]


@dataclass(frozen=True)
class Scaled(Derived):
    """The physical values that BSCALE, BZERO and BLANK make of an image's stored ones."""

    scale: float
    zero: float
    blank: float | None

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section])
        if values.dtype.kind == "i" and values.dtype.itemsize == 8 and (self.scale, self.zero) == (1, 2**63):
            # Unsigned 64-bit integers: adding the offset in floating point would round away the counts.
            image = (values.astype(np.uint64) ^ np.uint64(2**63)).astype(np.float64)
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                image = values * np.float64(self.scale) + self.zero
        if self.blank is not None:
            image[values == self.blank] = np.nan
        return image


def scaled(pixels: Pixels, dtype: np.dtype, keywords: Keywords) -> Pixels:
    """Return pixels of this type with their header's scaling applied, in floating point."""
    scale, zero = keywords.number("BSCALE") or 1.0, keywords.number("BZERO") or 0.0
    if dtype.kind == "f":
        return pixels if (scale, zero) == (1, 0) else Scaled(pixels, scale, zero, None)
    # A float would round a 64-bit BLANK.
    blank = keywords["BLANK"] if isinstance(keywords.get("BLANK"), int) else keywords.number("BLANK")
    if (scale, zero) == (1, _OFFSETS.get(f"{dtype.kind}{dtype.itemsize}")):
        return Scaled(pixels, 1.0, 0.0, None if blank is None else blank + int(zero))
    return Scaled(pixels, scale, zero, blank)


def hdu_pixels(path: Path, hdu: Hdu, plane: int = 0) -> Pixels:
    """Return the image of an HDU, or one plane of a cube, counted from 0 through all the leading axes."""
    shape = hdu.shape[-2:]
    if hdu.tiled:
        return CompressedImage(path, hdu.index, shape, _plane_indices(hdu.axes, plane))
    stored = np.dtype(_STORED[int(hdu.keywords.number("BITPIX") or 0)])
    start = hdu.start + plane * shape[0] * shape[1] * stored.itemsize
    return scaled(FitsImage(path, start, shape, stored.str), stored, hdu.keywords)


def zarr_pixels(path: Path, keywords: Keywords, plane: int = 0) -> Pixels:
    """Return a Zarr array, scaled by the attributes of FITS or by those that xarray writes."""
    image = ZarrImage(path, plane)
    array = image.open()
    theirs = {ours: keywords[name] for name, ours in _XARRAY_SCALING.items() if name in keywords}
    pixels = scaled(image, array.dtype, Keywords(theirs).updated(keywords))
    try:
        missing = _missing_values(array)
    except (TypeError, ValueError, struct.error):
        raise InputError(
            "its _FillValue or missing_value is not a number",
            "correct or remove that attribute",
            code="damaged-file",
            file=path,
        ) from None
    return Masked(pixels, _Equal(image, missing)) if missing else pixels


@dataclass(frozen=True)
class _Equal(Derived):
    """A mask of the pixels that hold any of these values."""

    values: tuple[float, ...]

    def __getitem__(self, section: Section, /) -> Array:
        stored = np.asarray(self.pixels[section])
        # A Python number is compared in the array's own precision, in which it was stored.
        with np.errstate(over="ignore"):
            return np.any([stored == value for value in self.values], axis=0)


def _missing_values(array: Any) -> tuple[float, ...]:
    """Return the stored values, other than NaN, by which xarray marks missing pixels."""
    fill = array.attrs.get("_FillValue")
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs and fill is None:
        fill = None if array.fill_value is None else array.fill_value.item()
    elif isinstance(fill, str) and fill.endswith("="):
        # In Zarr 3 xarray writes a float as its eight bytes, since JSON has no NaN.
        (fill,) = struct.unpack("<d", base64.b64decode(fill))
    given = [fill, *np.ravel(array.attrs.get("missing_value")).tolist()]
    # A float would round a 64-bit integer.
    numbers = [value if isinstance(value, int) else float(value) for value in given if value is not None]
    return tuple(value for value in numbers if not math.isnan(value))


def _plane_indices(axes: tuple[int, ...], plane: int) -> tuple[int | None, ...]:
    """Return a plane's index along each axis of a cube, with None for the two that it spans."""
    stacked = [length for length in axes if length != 1][:-2]
    leading = map(int, np.unravel_index(plane, stacked) if stacked else ())
    return tuple(0 if length == 1 else next(leading, None) for length in axes)


@dataclass(frozen=True)
class Variance(Derived):
    """The variance that an error plane gives: positive and finite, or else NaN."""

    holds: ErrorKind
    factor: float = 1.0
    """The factor that turns the standard deviation into the unit of the image."""

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section], np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            variance = values ** (2 // _POWER_OF_SIGMA[self.holds]) * self.factor**2
        return np.where((values > 0) & (variance > 0) & (variance < np.inf), variance, np.nan)

    def uninformative(self, section: Section) -> Array:
        """Return a mask of the pixels that, by the error plane, hold no information."""
        values = np.asarray(self.pixels[section])
        return values <= 0 if self.holds == "weight" else (values < 0) | (values == np.inf)


@dataclass(frozen=True)
class Informative(Derived):
    """An image with NaN wherever its error plane says that it holds no information."""

    variance: Variance

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section])
        missing = self.variance.uninformative(section)
        return np.where(missing, np.nan, values) if missing.any() else values


def error_factor(unit: str, holds: ErrorKind, image_unit: str, keywords: Keywords) -> float | None:
    """Return `Variance.factor` for a plane in `unit`, or None if that cannot be converted to the image's."""
    if not unit or not image_unit or unit == image_unit:
        return 1.0
    own, wanted = parse_unit(unit), parse_unit(image_unit)
    if wanted is None:
        # Such as `(net counts)^2` beside `net counts`.
        return 1.0 if image_unit.lower() in unit.lower() and own is None else None
    if own is None:
        return None
    area = pixel_area(keywords)
    # Many pipelines label a variance with the unit of its square root.
    readings = own ** (1 / _POWER_OF_SIGMA[holds]), own
    return next(filter(None, (conversion(reading, wanted, area, area) for reading in readings)), None)
