"""Refusing frames that do not belong in one sky: other bands, other exposure times and other pointings."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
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
from ..io.wcs import is_celestial
from ..options.reading import ReadOptions
from .instruments.base import SAME_TIME, DifferenceImage
from .pointing import Overlay, overlay

_SAME_POINTING, _SAME_FIELD = 1.0, 60.0
"""Arcseconds between two headers' positions. Between these limits, the frames' sources must agree."""
_OFFSET_CARDS = (
    *("ESO SEQ CUMOFFSETX", "ESO SEQ CUMOFFSETY", "ESO OBS NODPOS"),
    *("XOFFSET", "YOFFSET", "RAOFFSET", "DECOFFSE", "DITHERX", "DITHERY"),
)
_POINTING_REMEDY = (
    "reconstruct them apart, give each a true WCS, or pass --aligned if they match pixel for pixel"
)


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
        seen.setdefault(repr((band.wavelength, band.filters)), (name, band))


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
    if options.per_second:
        for each in counted:
            if each.exposure is None:
                cause = "its header has no exposure time for --per-second"
                raise InputError(cause, "add the card EXPTIME", code="no-exposure-time", file=each.image.name)
        return [
            each.exposure.seconds if each.exposure and is_counts(each.image.unit) else None
            for each in differences
        ]
    timed = [(each.image.name, each.exposure) for each in counted if each.exposure]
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


def check_pointings(
    images: Sequence[Image], frames: Sequence[Frame], confirmed: Sequence[bool], options: ReadOptions
) -> list[Frame]:
    """Refuse frames that would be stacked pixel for pixel although their headers or pixels disagree.

    `confirmed` tells which frames show their negative beams, so that their peaks are known to be sources.
    The frames are returned with their displacements.
    """
    if options.aligned:
        return list(frames)
    lead = confirmed.index(True) if any(confirmed) else 0
    checked = list(frames)
    for index, (image, frame) in enumerate(zip(images, frames, strict=True)):
        if index == lead:
            continue
        seen = _overlay(frames[lead], frame, confirmed[lead]) if options.register else None
        cause = None if is_celestial(image.keywords) else _header_conflict(image, images[lead], seen)
        if not cause and seen and not seen.found:
            cause = (
                f"does not show the sources of {images[lead].name} in their places, and no WCS explains that"
            )
        if cause:
            raise InputError(
                cause, _POINTING_REMEDY, code="pointings-differ", file=image.name, other=images[lead].name
            )
        if seen:
            checked[index] = replace(frame, displacement=seen.displacement)
    return checked


def _overlay(lead: Frame, other: Frame, trusted: bool) -> Overlay | None:
    """Compare two frames. Peaks that may be artefacts count only if each frame lacks those of the other."""
    seen = overlay(lead, other)
    return seen if trusted or seen is None or seen.found else overlay(other, lead)


def _header_conflict(image: Image, lead: Image, seen: Overlay | None) -> str | None:
    """Say why the headers of two frames without a WCS rule out that they are aligned, if they do."""
    own, other = image.keywords, lead.keywords
    targets = [re.sub(r"[\W_]", "", each.text("OBJECT")) for each in (own, other)]
    apart = _separation(own, other)
    moved = [key for key in _OFFSET_CARDS if _differ(own.number(key), other.number(key))]
    if all(targets) and targets[0] != targets[1]:
        return (
            f"has no WCS, and its OBJECT, {own['OBJECT']!r}, is not that of {lead.name}, {other['OBJECT']!r}"
        )
    # Any two centred stars look alike, so the pixels can excuse only a small offset.
    sources_agree = seen is not None and seen.found
    if apart > (_SAME_FIELD if sources_agree else _SAME_POINTING):
        return f"has no WCS, and by its header it is pointed {apart:.3g}″ away from {lead.name}"
    if moved and not sources_agree:
        return f"has no WCS, and its {moved[0]} shows another pointing than that of {lead.name}"
    return None


def _differ(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and abs(first - second) > 0.1


def _separation(first: Keywords, second: Keywords) -> float:
    """Return the arcseconds between two headers' pointings; 0 unless both state theirs."""
    for ra_key, dec_key, ra_unit in ("RA", "DEC", 1), ("TELRA", "TELDEC", 15), ("OBJCTRA", "OBJCTDEC", 1):
        places = [
            (_degrees(each, ra_key, ra_unit, 15), _degrees(each, dec_key, 1, 1)) for each in (first, second)
        ]
        (ra, dec), (other_ra, other_dec) = places
        # Cards that were never filled in hold such values as -999.
        if abs(dec) <= 90 and abs(other_dec) <= 90 and math.isfinite(ra + other_ra):
            east = ((ra - other_ra + 180) % 360 - 180) * math.cos(math.radians(dec))
            return 3600 * math.hypot(east, dec - other_dec)
    return 0.0


def _degrees(keywords: Keywords, key: str, decimal_unit: float, sexagesimal_unit: float) -> float:
    """Read an angle, given the degrees in one unit of each notation. It is NaN if the card has none."""
    number = keywords.number(key)
    if number is not None:
        return number * decimal_unit
    parts = re.fullmatch(r"([+-]?)(\d+)[: ]+(\d+)[: ]+(\d+\.?\d*)", keywords.text(key))
    if not parts:
        return math.nan
    size = int(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600
    return sexagesimal_unit * (-size if parts[1] == "-" else size)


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
