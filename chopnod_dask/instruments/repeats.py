"""Averaging the repeated chop-nod differences of a raw file, whose scatter gives the variance."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.frame import Array
from ..core.limits import MAX_RAW_SIDE, check_shape
from ..files.atomic import replacing
from ..files.hdus import Hdu
from ..files.images import Image, InputFile
from ..files.keywords import Keywords
from ..files.pixels import FitsImage

_FREEDOM = 100
"""Degrees of freedom behind each variance, which makes it good to 14%."""


def plane_count(hdu: Hdu) -> int:
    return math.prod(hdu.shape[:-2])


def read_plane(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """In double precision: the background is far brighter than the sources, and unsigned counts wrap."""
    check_shape(file.name, hdu.shape[-2:], MAX_RAW_SIDE)
    plane = np.array(file.plane(hdu, index)[:, :], np.float64)
    plane[np.isinf(plane)] = np.nan
    return plane


def mean_plane(file: InputFile, hdu: Hdu, indices: range) -> Array:
    return np.asarray(sum(read_plane(file, hdu, index) for index in indices)) / len(indices)


def check_same_size(name: str, hdus: Iterable[Hdu]) -> None:
    if len(sizes := sorted({hdu.shape[-2:] for hdu in hdus})) > 1:
        listed = ", ".join(" × ".join(map(str, reversed(size))) for size in sizes)
        raise InputError(f"{name}: its exposures differ in size: {listed}")


def average(
    name: str, repeats: Iterable[Array], keywords: Keywords, scratch: Path, warnings: Iterable[str] = ()
) -> Image:
    """The mean of the repeats, with its variance if there are several. One repeat is held at a time."""
    total = count = centred = squares = np.zeros(())
    for repeat in repeats:
        seen = np.isfinite(repeat)
        # A level that changes between repeats is sky which chopping missed, not noise of the pixels.
        detail = np.where(seen, repeat - np.median(repeat[seen]), 0) if seen.any() else np.zeros(seen.shape)
        total, count = total + np.where(seen, repeat, 0), count + seen
        centred, squares = centred + detail, squares + detail**2
    if not count.any():
        raise InputError(f"{name}: holds no complete chop-nod cycle with data")
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = None
        if count.max() > 1:
            scatter = np.where(count > 1, np.maximum(squares - centred**2 / count, 0), 0)
            pooled = _pooled(scatter, np.maximum(count - 1, 0))
            # Copies of one exposure, as in a simulation without noise, say nothing of the noise.
            if np.nanmedian(pooled) > 1e-12 * np.mean(squares):
                variance = _staged(np.where(np.isnan(pooled), np.nanmedian(pooled), pooled) / count, scratch)
        return Image(name, _staged(total / count, scratch), keywords, variance, tuple(warnings))


def _pooled(scatter: Array, freedom: Array) -> Array:
    """The variance of one repeat, over enough neighbours that it can serve as a weight."""
    from scipy.ndimage import uniform_filter

    side = math.ceil(math.sqrt(_FREEDOM / freedom.max())) | 1
    around = uniform_filter(freedom, side)
    return np.where(around > 1e-6, np.maximum(uniform_filter(scatter, side), 0) / around, np.nan)


def _staged(image: Array, scratch: Path) -> FitsImage:
    """On disk, so that workers are sent a path and not the pixels."""
    data = image.astype(">f8").tobytes()
    path = scratch.absolute() / "inputs" / f"{hashlib.sha256(data).hexdigest()[:24]}.raw"
    with replacing(path) as draft:
        draft.write_bytes(data)
    return FitsImage(path, 0, image.shape, ">f8")
