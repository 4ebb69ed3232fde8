"""Reading the planes of raw files."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.errors import InputError
from ..core.frame import Array
from ..core.limits import MAX_RAW_SIDE, check_shape
from ..files.hdus import Hdu
from ..files.images import InputFile


def plane_count(hdu: Hdu) -> int:
    return math.prod(hdu.shape[:-2])


def read_plane(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """In double precision: the background is far brighter than the sources, and unsigned counts wrap."""
    check_shape(file.name, hdu.shape[-2:], MAX_RAW_SIDE)
    plane = np.array(file.plane(hdu, index)[:, :], np.float64)
    plane[np.isinf(plane)] = np.nan
    return plane


def mean_plane(file: InputFile, hdu: Hdu, indices: Sequence[int]) -> Array:
    return np.asarray(sum(read_plane(file, hdu, index) for index in indices)) / len(indices)


def plane_difference(file: InputFile, hdu: Hdu, on: Sequence[int], off: Sequence[int]) -> Array:
    return mean_plane(file, hdu, on) - mean_plane(file, hdu, off)


def check_same_size(name: str, hdus: Iterable[Hdu]) -> None:
    if len(sizes := sorted({hdu.shape[-2:] for hdu in hdus})) > 1:
        listed = ", ".join(" × ".join(map(str, reversed(size))) for size in sizes)
        raise InputError(f"{name}: its exposures differ in size: {listed}")
