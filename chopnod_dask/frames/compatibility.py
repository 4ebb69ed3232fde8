"""Refusing frames that do not belong in one sky: other bands, other exposure times and other pointings."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Frame, Pixels, read_box
from ..core.limits import MAX_OFFSET
from ..imaging.sample import strips
from ..io.bands import Band, band_difference, band_of
from ..io.images import Image
from ..io.keywords import Keywords
from ..io.units import is_counts
from ..options.reading import ReadOptions
from .instruments.base import SAME_TIME, DifferenceImage


def check_headers(names: Sequence[str], headers: Sequence[Keywords], options: ReadOptions) -> None:
    """Refuse files whose headers name different bands, unless the options ask to mix them."""
    if options.mix_bands:
        return
    seen: dict[str, tuple[str, Band]] = {}
    for name, header in zip(names, headers, strict=True):
        band = band_of(header)
        for other_name, other in seen.values():
            difference = band_difference(band, other)
            if difference:
                raise InputError(
                    f"differs from {other_name} in {difference}, so one sky would have the fluxes of neither",
                    "reconstruct each band alone, or pass --mix-bands to average them",
                    code="mixed-bands",
                    file=name,
                    other=other_name,
                )
        seen.setdefault(band.key, (name, band))


def check_repeats(images: Sequence[Image], frames: Sequence[Frame]) -> None:
    """Refuse equal images whose frames lie in one place on the grid, even if their WCS differ a little."""

    def coincide(first: int, second: int) -> bool:
        one, other = frames[first], frames[second]
        same_throw = math.dist(one.pattern.chop, other.pattern.chop) < 1
        return same_throw and math.dist(one.origin, other.origin) <= MAX_OFFSET

    if len(images) > 1:
        check_distinct([(image.name, image.pixels) for image in images], coincide)


def exposure_divisors(differences: Sequence[DifferenceImage], options: ReadOptions) -> list[float | None]:
    """Return the seconds by which each frame is to be divided, or None for one that stays as it is.

    Counts of different exposure times may be sums, which grow with the time, or means, which do not. The
    header does not tell, so the user must.
    """
    counted = [each for each in differences if is_counts(each.image.unit)]
    timed = [(each.image.name, each.exposure) for each in counted if each.exposure]
    for name, exposure in timed if options.per_second is not False else ():
        first_name, first = timed[0]
        if exposure.coadds != first.coadds:
            raise InputError(
                f"its counts are of {exposure.coadds:g} coadds, "
                f"and those of {first_name} of {first.coadds:g}",
                "pass --no-per-second if they are means; "
                "divide sums by their whole time, and give BUNIT as a rate",
                code="exposures-differ",
                file=name,
            )
    if options.per_second:
        for each in counted:
            if each.exposure is None:
                cause = "its header has no exposure time for --per-second"
                raise InputError(cause, "add the card EXPTIME", code="no-exposure-time", file=each.image.name)
        return [
            each.exposure.seconds if each.exposure and is_counts(each.image.unit) else None
            for each in differences
        ]
    for name, exposure in timed if options.per_second is None else ():
        first_name, first = timed[0]
        if not math.isclose(exposure.seconds, first.seconds, rel_tol=SAME_TIME):
            raise InputError(
                f"its counts are of {exposure.seconds:g} s ({exposure.source}), "
                f"and those of {first_name} of {first.seconds:g} s",
                "pass --per-second to divide each by its time, or --no-per-second if they are on one scale",
                code="exposures-differ",
                file=name,
                seconds=[exposure.seconds, first.seconds],
            )
    return [None] * len(differences)


def check_distinct(
    images: Sequence[tuple[str, Pixels]], coincide: Callable[[int, int], bool] = lambda first, second: True
) -> None:
    """Refuse an image that equals an earlier one, under whatever name or unit, unless it is constant.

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
    """Hash where an image rises and falls along its rows, which a change of unit leaves as it is."""
    digest = hashlib.sha256()
    for box in boxes:
        values = read_box(pixels, Box.of(pixels.shape), box, np.float64)
        digest.update(np.packbits(values[:, 1:] > values[:, :-1]).tobytes())
    return digest.digest()


def _varies(pixels: Pixels) -> bool:
    extent = Box.of(pixels.shape)
    parts = (read_box(pixels, extent, strip, np.float64) for strip in strips(extent))
    return any(np.fmin.reduce(part, axis=None) < np.fmax.reduce(part, axis=None) for part in parts)
