"""Images that a caller of the library already holds: arrays, quantities, CCDData and Astropy's HDUs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.frame import Pixels
from ..core.limits import check_plane, check_shape
from .hdus import Hdu
from .images import Image, InputFile, table_columns
from .keywords import Keywords
from .pixels import Masked, scaled
from .uncertainty import UNCERTAINTY_TYPES, Variance, error_factor
from .wcs import is_wcs, on_two_axes


def opened_file(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> InputFile | None:
    """Return an HDUList or an HDU as a file, and None for anything else."""
    if hasattr(given, "index_of"):
        return _opened(list(given), name, hdu, plane)
    if hasattr(given, "header") and hasattr(given, "is_image"):
        return _opened([given], name, None, plane)
    return None


def array_image(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> Image:
    """Return an `Image` that refers to the caller's pixels without copying them.

    `hdu` chooses in an HDUList, and `plane`, from 1, in a cube.
    """
    if isinstance(given, Image):
        return given
    file = opened_file(given, name, hdu, plane)
    if file:
        return file.image()
    is_nddata = hasattr(given, "uncertainty") and hasattr(given, "meta")
    values = given.data if is_nddata else given
    if isinstance(values, np.ndarray | list | tuple):
        values = _plain(values, name)
    elif not (hasattr(values, "shape") and hasattr(values, "__getitem__")):
        raise InputError(
            f"{name}: expected an array, CCDData or HDU, not {type(given).__name__}", code="not-an-image"
        )
    keywords = on_two_axes(_keywords(given) if is_nddata else Keywords(), tuple(values.shape))
    unit = str(getattr(given, "unit", None) or "")
    if unit:
        keywords["BUNIT"] = unit
    if plane:
        check_plane(name, plane, math.prod(_squeezed(values).shape[:-2]))

    def chosen(array: Any) -> Any:
        return _plane_of(array, plane - 1) if plane else _squeezed(array)

    pixels = chosen(values)
    check_shape(name, tuple(pixels.shape))
    keywords["NAXIS2"], keywords["NAXIS1"] = pixels.shape
    mask = getattr(given, "mask", None) if is_nddata or isinstance(given, np.ndarray) else None
    if mask is not None and mask is not np.ma.nomask:
        pixels = Masked(pixels, chosen(np.broadcast_to(mask, values.shape)))
    errors = given.uncertainty if is_nddata else None
    if errors is None:
        return Image(name, pixels, keywords)
    holds = UNCERTAINTY_TYPES.get(type(errors).__name__.upper())
    if holds is None:
        raise InputError(
            f"{name}: its uncertainty is not a standard deviation or a variance", code="bad-uncertainty"
        )
    factor = error_factor(str(errors.unit or ""), holds, unit, keywords)
    if factor is None:
        raise InputError(
            f"{name}: its uncertainty, in {errors.unit}, cannot be converted to {unit}",
            code="bad-uncertainty",
        )
    variance = Variance(chosen(np.broadcast_to(errors.array, values.shape)), holds, factor)
    return Image(name, pixels, keywords, variance)


@dataclass(frozen=True, kw_only=True)
class _OpenedFile(InputFile):
    """HDUs that Astropy has opened or made, which are chosen among as those of a file are."""

    originals: list[Any]

    def table(self, name: str) -> dict[str, list[Any]] | None:
        return next((table_columns(each.data) for each in self.originals if each.name == name), None)

    def plane(self, hdu: Hdu, index: int = 0) -> Pixels:
        original = self.originals[hdu.index]
        try:
            values = original.data
        except (ValueError, OSError, TypeError) as error:
            raise InputError(
                f"{self.name}: cannot read its pixels; is its file closed? ({error})", code="unreadable-file"
            ) from None
        # Astropy takes BSCALE and BZERO out of the header when it applies them, so that is read afterwards.
        return scaled(_plane_of(values, index), values.dtype, Keywords.of(original.header))


def _opened(originals: list[Any], name: str, wanted: str | None, plane: int | None) -> _OpenedFile:
    hdus = [
        Hdu(index, Keywords.of(original.header), tuple(original.shape) if original.is_image else ())
        for index, original in enumerate(originals)
    ]
    return _OpenedFile(name, Path(name), hdus, wanted, wanted_plane=plane, originals=originals)


def _squeezed(array: Any) -> Any:
    return array.squeeze() if len(array.shape) > 2 and hasattr(array, "squeeze") else array


def _plane_of(array: Any, index: int) -> Any:
    array = _squeezed(array)
    return array[np.unravel_index(index, array.shape[:-2])] if len(array.shape) > 2 else array


def _plain(values: Any, name: str) -> np.ndarray:
    """Return the values as a NumPy array of real numbers, or refuse them."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length", code="not-an-image") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name}: holds {array.dtype} values, not real numbers", code="not-an-image")
    return array


def _keywords(ccd: Any) -> Keywords:
    """Return the header of a CCDData, with the cards of its own WCS if it has one."""
    keywords = Keywords.of(ccd.meta)
    if not hasattr(ccd.wcs, "to_header"):
        return keywords
    return keywords.without(is_wcs).updated(Keywords.of(ccd.wcs.to_header(relax=True)))
