"""Refusing frames that cannot be combined: those of other bands or exposure times, and duplicates."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Frame, Pixels
from ..core.limits import MAX_OFFSET
from ..imaging.sample import strips
from ..io.bands import Band, band_difference, band_of
from ..io.headers import Keywords
from ..io.images import Image
from ..io.pixels import read_part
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
        check_not_duplicated([(image.name, image.pixels) for image in images], coincide)


def exposure_divisors(differences: Sequence[DifferenceImage], options: ReadOptions) -> dict[int, float]:
    """Return the seconds by which frames are to be divided, each under its frame's index.

    Counts of different exposure times may be sums, which grow with the time, or means, which do not. The
    header does not tell, so the user must.
    """
    if options.per_second is False:
        return {}
    counted = {k: each for k, each in enumerate(differences) if is_counts(each.image.unit)}
    timed = {k: each.exposure for k, each in counted.items() if each.exposure}
    for k, own in timed.items():
        first = next(iter(timed))
        name, other, lead = counted[k].image.name, counted[first].image.name, timed[first]
        if own.coadds != lead.coadds:
            raise InputError(
                f"its counts are of {own.coadds:g} coadds, and those of {other} of {lead.coadds:g}",
                "pass --no-per-second if they are means; "
                "divide sums by their whole time, and give BUNIT as a rate",
                code="exposures-differ",
                file=name,
                options={"per_second": "no"},
            )
        if not options.per_second and not math.isclose(own.seconds, lead.seconds, rel_tol=SAME_TIME):
            raise InputError(
                f"its counts are of {own.seconds:g} s ({own.source}), "
                f"and those of {other} of {lead.seconds:g} s",
                "pass --per-second to divide each by its time, or --no-per-second if they are on one scale",
                code="exposures-differ",
                file=name,
                seconds=[own.seconds, lead.seconds],
                options={"per_second": "YES_OR_NO"},
            )
    untimed = [each.image.name for each in counted.values() if not each.exposure]
    if options.per_second and untimed:
        cause = "its header has no exposure time for --per-second"
        raise InputError(cause, "add the card EXPTIME", code="no-exposure-time", file=untimed[0])
    return {k: exposure.seconds for k, exposure in timed.items()} if options.per_second else {}


def check_not_duplicated(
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
                cause += ", and data that count twice would make the errors too small"
                raise InputError(cause, "give it once", code="duplicate-frame", file=name, other=other)
        alike.append(index)


def _digest(pixels: Pixels, boxes: Iterable[Box]) -> bytes:
    """Hash where an image rises and falls along its rows, which a change of unit leaves as it is."""
    digest = hashlib.sha256()
    for box in boxes:
        values = read_part(pixels, box)
        digest.update(np.packbits(values[:, 1:] > values[:, :-1]).tobytes())
    return digest.digest()


def _varies(pixels: Pixels) -> bool:
    parts = (read_part(pixels, strip) for strip in strips(Box.of(pixels.shape)))
    return any(np.fmin.reduce(part, axis=None) < np.fmax.reduce(part, axis=None) for part in parts)
