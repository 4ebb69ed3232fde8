"""Reading the planes of raw files."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.errors import InputError
from ...core.frame import Array
from ...core.limits import MAX_RAW_SIDE, check_shape
from ...io.hdus import Hdu
from ...io.images import InputFile
from ..defects.saturation import SaturationMasked, saturation_level


def plane_count(hdu: Hdu) -> int:
    return math.prod(hdu.shape[:-2])


def read_plane(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """Read a plane in double precision, since the background is far brighter than the sources, and unsigned
    counts wrap.
    """
    check_shape(file.name, hdu.shape[-2:], MAX_RAW_SIDE)
    plane = np.array(file.plane(hdu, index)[:, :], np.float64)
    plane[np.isinf(plane)] = np.nan
    return plane


def read_exposure(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """Return a plane that is not a difference yet, with infinity where it is saturated."""
    plane = read_plane(file, hdu, index)
    rail = saturation_level(plane)
    return plane if rail is None else SaturationMasked(plane, rail)[:, :]


def subtracted(on: Array, off: Array) -> Array:
    """Subtract two exposures, with infinity where one exposure is saturated, and NaN where both are, as at a
    dead pixel.
    """
    with np.errstate(invalid="ignore"):
        return np.asarray(on - off)


def with_saturation(difference: Array, on: Array, off: Array) -> Array:
    """Return a difference that the instrument has formed, marked as `subtracted` would mark it."""
    ours = subtracted(on, off)
    return np.where(np.isinf(on) | np.isinf(off), ours, difference)


def mean_plane(file: InputFile, hdu: Hdu, indices: Sequence[int]) -> Array:
    return np.asarray(sum(read_exposure(file, hdu, index) for index in indices)) / len(indices)


def plane_difference(file: InputFile, hdu: Hdu, on: Sequence[int], off: Sequence[int]) -> Array:
    return subtracted(mean_plane(file, hdu, on), mean_plane(file, hdu, off))


def check_same_size(name: str, hdus: Iterable[Hdu]) -> None:
    sizes = sorted({hdu.shape[-2:] for hdu in hdus})
    if len(sizes) > 1:
        listed = ", ".join(" × ".join(map(str, reversed(size))) for size in sizes)
        raise InputError(f"{name}: its exposures differ in size: {listed}", code="shapes-differ")
