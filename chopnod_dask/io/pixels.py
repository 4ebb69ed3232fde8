"""Images that are read or computed a section at a time. Those on disk hold a path, never an open file."""

from __future__ import annotations

import base64
import math
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.box import Box, section_box
from ..core.errors import InputError
from ..core.frame import Array, Pixels, read_box
from ..core.log import quietly
from .headers import Hdu, Keywords, without_unit_axes

Section = tuple[slice, slice]

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
"""The NumPy type for each value of BITPIX."""
_OFFSETS = {"i1": -(2**7), "u2": 2**15, "u4": 2**31, "u8": 2**63}
"""The BZERO by which FITS stores each type that it lacks. Values of such a type have had it added."""
_XARRAY_SCALING = {"SCALE_FACTOR": "BSCALE", "ADD_OFFSET": "BZERO"}
"""The FITS keyword for each attribute by which xarray scales an array."""

# Astropy's decoders release the GIL, but HCOMPRESS and the table for dithering keep their state in globals.
_DECODING = threading.Lock()


def read_part(pixels: Pixels, box: Box | None = None) -> Array:
    """Return a box of an image, or all of it, in double precision, with NaN outside it and for infinities."""
    extent = Box.of(pixels.shape)
    return read_box(pixels, extent, box or extent, np.float64)


class Pixelwise:
    """An image whose pixels a function computes from the same pixels of other images, when they are read.

    The function is given a section of each image, and then the `parameters`. To be sent to workers, it must
    stand at the top level of a module.
    """

    def __init__(self, function: Callable[..., Array], *images: Pixels, **parameters: Any) -> None:
        self.shape = images[0].shape
        self._function = partial(function, **parameters)
        self._images = images

    def __getitem__(self, section: Section, /) -> Array:
        return self._function(*(np.asarray(image[section]) for image in self._images))


def masked(values: Array, mask: Array) -> Array:
    """Return the values with NaN wherever the mask is not zero."""
    return np.where(mask == 0, values, np.nan)


def weighted_sum(*images: Array, weights: Sequence[float]) -> Array:
    """Return the sum of the images times their weights, in double precision so that counts cannot wrap."""
    terms = zip(images, weights, strict=True)
    with np.errstate(invalid="ignore"):
        return np.asarray(sum(weight * np.asarray(image, np.float64) for image, weight in terms))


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
            cause = f"was moved or cut short while in use: {error}"
            raise InputError(cause, code="input-changed", file=self.path) from None


@dataclass(frozen=True)
class _CompressedImage:
    """A tile-compressed image, or one plane of it. Only the tiles under a section are unpacked."""

    path: Path
    index: int
    shape: tuple[int, ...]
    plane: int

    def __getitem__(self, section: Section, /) -> Array:
        from astropy.io import fits

        spans = [slice(*part.indices(side)) for part, side in zip(section, self.shape, strict=True)]
        with _decoding(self.path, f"unpack the image in HDU {self.index}"), _DECODING, ExitStack() as stack:
            # Astropy warns of each sloppy card in the headers that it passes.
            with quietly():
                hdus = stack.enter_context(fits.open(self.path, ignore_missing_simple=True, uint=False))
                image = hdus[self.index].section
            values = _read_plane(image, self.plane, spans)
        return values if values.dtype.kind == "f" else values.astype(np.float64)


@dataclass(frozen=True)
class ZarrImage:
    """A Zarr array with two axes beside any of length 1, or one plane of a cube."""

    path: Path
    plane: int = 0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return without_unit_axes(self.open().shape)[-2:]

    def __getitem__(self, section: Section, /) -> Array:
        array = self.open()
        with _decoding(self.path, "read the Zarr array"):
            return _read_plane(array, self.plane, section)

    def open(self) -> Any:
        import zarr

        with _decoding(self.path, "open the Zarr array"):
            return zarr.open_array(self.path, mode="r")


@contextmanager
def _decoding(path: Path, action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each codec has its own exception.
        raise InputError(f"cannot {action}: {error}", code="damaged-file", file=path) from None


def _read_plane(array: Any, plane: int, section: Sequence[slice]) -> Array:
    """Read a section of an image, or of a cube's plane, which is counted through all the leading axes."""
    if len(array.shape) == 2:
        return np.asarray(array[*section])
    stacked = without_unit_axes(array.shape)[:-2]
    indices = iter([*map(int, np.unravel_index(plane, stacked)), *section])
    return np.asarray(array[*(0 if length == 1 else next(indices) for length in array.shape)])


def hdu_pixels(path: Path, hdu: Hdu, plane: int = 0) -> Pixels:
    """Return the image of an HDU, or one plane of a cube, counted from 0 through all the leading axes."""
    shape = hdu.shape[-2:]
    if hdu.tiled:
        return _CompressedImage(path, hdu.index, shape, plane)
    stored = np.dtype(_STORED[int(hdu.keywords.number("BITPIX") or 0)])
    start = hdu.start + plane * shape[0] * shape[1] * stored.itemsize
    return scaled(FitsImage(path, start, shape, stored.str), stored, hdu.keywords)


def scaled(pixels: Pixels, dtype: np.dtype, keywords: Keywords) -> Pixels:
    """Return pixels of this type in floating point, with BSCALE, BZERO and BLANK applied."""
    scale, zero = keywords.number("BSCALE") or 1.0, keywords.number("BZERO") or 0.0
    if dtype.kind == "f":
        return pixels if (scale, zero) == (1, 0) else Pixelwise(_physical, pixels, scale=scale, zero=zero)
    # A float would round a 64-bit BLANK.
    blank = keywords["BLANK"] if isinstance(keywords.get("BLANK"), int) else keywords.number("BLANK")
    if (scale, zero) == (1, _OFFSETS.get(f"{dtype.kind}{dtype.itemsize}")):
        blank = None if blank is None else blank + int(zero)
        zero = 0.0
    return Pixelwise(_physical, pixels, scale=scale, zero=zero, blank=blank)


def _physical(values: Array, scale: float, zero: float, blank: float | None = None) -> Array:
    if values.dtype.kind == "i" and values.dtype.itemsize == 8 and (scale, zero) == (1, 2**63):
        # Unsigned 64-bit integers: adding the offset in floating point would round away the counts.
        image = (values.astype(np.uint64) ^ np.uint64(2**63)).astype(np.float64)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            image = values * np.float64(scale) + zero
    if blank is not None:
        image[values == blank] = np.nan
    return image


def zarr_pixels(path: Path, keywords: Keywords, plane: int = 0) -> Pixels:
    """Return a Zarr array, scaled by the attributes of FITS or by those that xarray writes."""
    image = ZarrImage(path, plane)
    array = image.open()
    theirs = {ours: keywords[name] for name, ours in _XARRAY_SCALING.items() if name in keywords}
    pixels = scaled(image, array.dtype, Keywords(theirs).updated(keywords))
    try:
        missing = _missing_values(array)
    except (TypeError, ValueError, struct.error):
        cause = "its _FillValue or missing_value is not a number"
        raise InputError(cause, "correct or remove that attribute", code="damaged-file", file=path) from None
    return Pixelwise(_without_missing, pixels, image, missing=missing) if missing else pixels


def _without_missing(values: Array, stored: Array, missing: Sequence[float]) -> Array:
    # A Python number is compared in the array's own precision, in which it was stored.
    with np.errstate(over="ignore"):
        return masked(values, np.any([stored == value for value in missing], axis=0))


def _missing_values(array: Any) -> list[float]:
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
    return [value for value in numbers if not math.isnan(value)]
