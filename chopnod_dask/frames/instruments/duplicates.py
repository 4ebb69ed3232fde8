"""Refusing data that are given twice, whose noise would count as independent and shrink every error."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Pixels, read_box
from ...imaging.sample import strips


def check_distinct(
    images: Sequence[tuple[str, Pixels]], coincide: Callable[[int, int], bool] = lambda first, second: True
) -> None:
    """Refuse an image that equals an earlier one, under whatever name. Constant images are let through.

    `coincide` tells, by their indices, whether two images would be laid on the same sky.
    """

    @cache
    def whole(index: int) -> bytes:
        return _digest(images[index][1], strips(Box.of(images[index][1].shape)))

    # An image is read whole only if its middle row is like another's.
    by_middle: dict[bytes, list[int]] = {}
    for index, (name, pixels) in enumerate(images):
        rows, columns = pixels.shape
        alike = by_middle.setdefault(_digest(pixels, [Box(rows // 2, rows // 2 + 1, 0, columns)]), [])
        for earlier in alike:
            if coincide(earlier, index) and whole(earlier) == whole(index) and _varies(pixels):
                other = images[earlier][0]
                cause = "is given twice" if other == name else f"holds the same data as {other}"
                raise InputError(
                    f"{cause}, and data that count twice would make the errors too small",
                    "give it once",
                    code="duplicate-frame",
                    file=name,
                    other=other,
                )
        alike.append(index)


def _digest(pixels: Pixels, boxes: Iterable[Box]) -> bytes:
    digest = hashlib.sha256()
    for box in boxes:
        digest.update(np.nan_to_num(read_box(pixels, Box.of(pixels.shape), box, np.float64)).tobytes())
    return digest.digest()


def _varies(pixels: Pixels) -> bool:
    extent = Box.of(pixels.shape)
    parts = (read_box(pixels, extent, strip, np.float64) for strip in strips(extent))
    return any(np.fmin.reduce(part, axis=None) < np.fmax.reduce(part, axis=None) for part in parts)
