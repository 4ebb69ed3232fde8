"""Refusing data that are given twice, whose noise would count as independent and shrink every error."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import numpy as np

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Pixels, read_box
from ..measure.sample import strips


def check_distinct(images: Iterable[tuple[str, Pixels]]) -> None:
    """Refuse an image that equals an earlier one, under whatever name. Constant images are let through."""
    by_middle: dict[tuple[tuple[int, ...], bytes], list[tuple[str, Pixels]]] = {}
    whole: dict[bytes, str] = {}
    for name, pixels in images:
        rows, columns = pixels.shape
        middle = _digest(pixels, [Box(rows // 2, rows // 2 + 1, 0, columns)])
        alike = by_middle.setdefault((tuple(pixels.shape), middle), [])
        alike.append((name, pixels))
        # An image is read whole, and only once, when its middle row is like another's.
        for own_name, own in alike if len(alike) == 2 else alike[2:][-1:]:
            digest = _digest(own, strips(Box.of(own.shape)))
            if digest in whole and _varies(own):
                other = whole[digest]
                cause = "is given twice" if other == own_name else f"holds the same data twice, with {other}"
                raise InputError(
                    f"{cause}, which would make the errors too small",
                    "give it once",
                    code="duplicate-frame",
                    file=own_name,
                    other=other,
                )
            whole[digest] = own_name


def _digest(pixels: Pixels, boxes: Iterable[Box]) -> bytes:
    digest = hashlib.sha256()
    for box in boxes:
        digest.update(np.nan_to_num(read_box(pixels, Box.of(pixels.shape), box, np.float64)).tobytes())
    return digest.digest()


def _varies(pixels: Pixels) -> bool:
    extent = Box.of(pixels.shape)
    parts = (read_box(pixels, extent, strip, np.float64) for strip in strips(extent))
    return any(np.fmin.reduce(part, axis=None) < np.fmax.reduce(part, axis=None) for part in parts)
