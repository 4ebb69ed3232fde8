"""Images that a caller of the library already holds: arrays, quantities and CCDData."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.limits import check_shape
from .images import UNCERTAINTY_TYPES, Image
from .keywords import Keywords
from .pixels import Masked, Variance
from .wcs import is_wcs, on_two_axes


def array_image(given: Any, name: str) -> Image:
    """An `Image` that refers to the caller's pixels without copying them."""
    is_nddata = hasattr(given, "uncertainty") and hasattr(given, "meta")
    values = given.data if is_nddata else given
    if isinstance(values, np.ndarray | list | tuple):
        values = _plain(values, name)
    elif not (hasattr(values, "shape") and hasattr(values, "__getitem__")):
        raise InputError(f"{name}: expected an array or CCDData, not {type(given).__name__}")
    keywords = _keywords(given) if is_nddata else Keywords()
    keywords = on_two_axes(keywords, tuple(values.shape))
    if unit := str(getattr(given, "unit", None) or ""):
        keywords["BUNIT"] = unit

    def squeezed(array: Any) -> Any:
        return array.squeeze() if len(array.shape) > 2 and hasattr(array, "squeeze") else array

    pixels, variance = squeezed(values), None
    check_shape(name, tuple(pixels.shape))
    mask = getattr(given, "mask", None) if is_nddata or isinstance(given, np.ndarray) else None
    if mask is not None and mask is not np.ma.nomask:
        pixels = Masked(pixels, squeezed(np.broadcast_to(mask, values.shape)))
    if is_nddata and (spread := given.uncertainty) is not None:
        if (holds := UNCERTAINTY_TYPES.get(type(spread).__name__.upper())) is None:
            raise InputError(f"{name}: its uncertainty is not a standard deviation or a variance")
        power = {"sigma": 1, "variance": 0.5, "weight": -0.5}[holds]
        factor = float((spread.unit**power).to(given.unit)) if spread.unit and given.unit else 1.0
        variance = Variance(squeezed(np.broadcast_to(spread.array, values.shape)), holds, factor)
    return Image(name, pixels, keywords, variance)


def _plain(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name}: holds {array.dtype} values, not real numbers")
    return array


def _keywords(ccd: Any) -> Keywords:
    keywords = Keywords.of(ccd.meta)
    if not hasattr(ccd.wcs, "to_header"):
        return keywords
    others = Keywords({key: value for key, value in keywords.items() if not is_wcs(key)})
    return others.updated(Keywords.of(ccd.wcs.to_header(relax=True)))
