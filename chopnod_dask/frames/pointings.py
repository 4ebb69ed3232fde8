"""Refusing frames that share a grid but show different pointings, by their headers or by their pixels.

The pixels of two frames are compared in two ways. Their cross-correlation shows whether they match best where
they lie, far from there, or with opposite signs. If it shows no match at all, the clear sources of one are
looked for on the other, which tells another target from a frame that is merely faint.
"""

from __future__ import annotations

import enum
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap, tee
from typing import NamedTuple

import numpy as np

from ..core.beams import NO_THROW, BeamPattern
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Frame, read_box
from ..core.limits import MAX_OFFSET
from ..core.tiling import ParallelMap
from ..imaging.binning import Binned
from ..imaging.cosmic_rays import despiked
from ..imaging.peaks import cross_correlation
from ..io.headers import Keywords
from ..io.images import Image
from ..io.wcs import is_celestial
from .throws import constants
from .throws.detection import peaks, square
from .throws.octaves import RESOLUTION, Octave, octaves
from .throws.search import window_for

_SAME_POINTING = 1.0
"""The distance in arcseconds up to which two headers' positions count as one pointing."""
_SAME_FIELD = 60.0
"""The distance in arcseconds up to which matching sources overrule the headers' positions."""
_OFFSET_CARDS = (
    *("ESO SEQ CUMOFFSETX", "ESO SEQ CUMOFFSETY", "ESO OBS NODPOS"),
    *("XOFFSET", "YOFFSET", "RAOFFSET", "DECOFFSE", "DITHERX", "DITHERY"),
)
"""The keywords in which telescopes record a dither."""
_CORRELATED = 0.4
"""The least correlation coefficient of two frames that match."""
_BETTER = 1.2
"""The factor by which another shift or sign must match better, for the frames to be refused."""
_BRIGHTEST = 12
"""The number of sources that are looked for."""
_EXPECTED = 1.5 * constants.CLEAR
"""The height in σ that a source must be expected to have on the other frame, to be looked for there."""
_SEEN = constants.CLEAR / 2
"""The height in σ at which a source counts as found."""
_ALIKE = 3.0
"""The factor within which a source keeps its height. Twice chopped, it has copies of a quarter of that."""
_FOUND_SHARE = 1 / 3
"""The least share of the sources that must be found. Some may be artefacts, or may have moved."""


class Agreement(enum.Enum):
    """What the pixels of two frames say of their pointings."""

    UNKNOWN = enum.auto()
    """They are too faint to tell."""
    SAME = enum.auto()
    """They show the same sources within `MAX_OFFSET` pixels."""
    DIFFERENT = enum.auto()
    """They show their sources farther apart, or show other sources."""
    OPPOSITE = enum.auto()
    """They show the same sources with opposite signs."""


class Overlay(NamedTuple):
    """The outcome of comparing the pixels of two frames."""

    agreement: Agreement
    displacement: float = 0.0
    """The distance in pixels by which the sources have moved, or 0 if they still cover their places."""


def check_pointings(
    images: Sequence[Image], frames: Sequence[Frame], confirmed: Sequence[bool], parallel_map: ParallelMap
) -> list[Frame]:
    """Return frames on one grid with their displacements, or refuse one whose header or pixels disagree.

    `confirmed` tells which frames show their negative beams, so that their peaks are known to be sources.
    """
    checked = list(frames)
    lead = confirmed.index(True) if any(confirmed) else 0
    other = images[lead].name
    indices = [index for index in range(len(frames)) if index != lead]
    overlays = [Overlay(Agreement.UNKNOWN)] * len(indices)
    if frames[lead].register and indices:
        compare = partial(_overlay, frames[lead], trusted=confirmed[lead])
        overlays = parallel_map(compare, [frames[index] for index in indices])
    for index, (agreement, displacement) in zip(indices, overlays, strict=True):
        name = images[index].name
        if agreement is Agreement.OPPOSITE:
            cause = f"shows the sources of {other} with the opposite sign, so they would cancel"
            remedy = "give --sign once for each frame, as reversed for those whose sources are negative"
            cells = {"sign": "VALUE"}
            raise InputError(cause, remedy, code="wrong-sign", file=name, other=other, options=cells)
        cause = _header_conflict(images[index], images[lead], sources_agree=agreement is Agreement.SAME)
        if not cause and agreement is Agreement.DIFFERENT:
            cause = f"does not show the sources of {other} in their places, and no WCS explains that"
        if cause:
            raise InputError(
                cause,
                "reconstruct them apart, give each a true WCS, "
                "or pass --aligned if they match pixel for pixel",
                code="pointings-differ",
                file=name,
                other=other,
                options={"aligned": "yes"},
            )
        checked[index] = replace(frames[index], displacement=displacement)
    return checked


def _overlay(reference: Frame, other: Frame, *, trusted: bool) -> Overlay:
    """Compare the pixels of two frames on one grid.

    Unless the reference is `trusted`, its peaks may be artefacts, so it must also lack those of the other.
    """
    factor = round(max(reference.oversampling, other.oversampling))
    if factor > 1:
        in_bins = (
            Frame(each.name, Binned(each.pixels, factor), each.pattern.scaled(1 / factor), scale=each.scale)
            for each in (reference, other)
        )
        seen = _overlay(*in_bins, trusted=trusted)
        return seen._replace(displacement=seen.displacement * factor)
    box = window_for(reference.pixels, reference.pattern)

    def compare(first: BeamPattern, second: BeamPattern, *, despike: bool) -> Overlay:
        images = _chopped(reference, first, box, despike), _chopped(other, second, box, despike)
        return _compare(*images, trusted=trusted)

    one, two = reference.pattern, other.pattern
    if one == two or (one.symmetric and two.symmetric and math.dist(one.chop, two.chop) < 1):
        return compare(NO_THROW, NO_THROW, despike=True)
    # Chopping commutes, so each frame under the other's pattern gives the same image. Undersampled stars pass
    # for cosmic rays, and which of them do depends on the beams around them, so they first stay in.
    whole = compare(two, one, despike=False)
    if whole == Overlay(Agreement.SAME):
        return whole
    seen = compare(two, one, despike=True)
    objects = seen.agreement in (Agreement.DIFFERENT, Agreement.OPPOSITE) or seen.displacement
    return whole if objects and whole.agreement is Agreement.SAME else seen


def _compare(reference: Array, other: Array, *, trusted: bool) -> Overlay:
    # Most frames are settled by their finest octave, so the others are made only when they are needed.
    to_correlate, to_search = tee(zip(octaves(reference), octaves(other), strict=False))
    correlated, in_place = _correlate(to_correlate)
    if in_place or correlated in (Agreement.DIFFERENT, Agreement.OPPOSITE):
        return Overlay(correlated)
    pairs = list(to_search)
    seen = _find_sources(pairs)
    if seen.agreement is Agreement.DIFFERENT and not trusted:
        seen = _find_sources([(second, first) for first, second in pairs])
    if correlated is Agreement.SAME and seen.agreement is not Agreement.SAME:
        return Overlay(correlated)
    return seen


def _chopped(frame: Frame, pattern: BeamPattern, box: Box, despike: bool) -> Array:
    """Apply a pattern, rounded to whole pixels, to a box of a frame, with or without its cosmic rays."""
    extent = box.grown(pattern.reach).overlap(frame.box)
    image = frame.read(extent)
    if despike:
        image = np.where(np.isnan(image), np.nan, despiked(image))
    total = np.zeros(box.shape)
    for dx, dy, weight in pattern.beams:
        moved = Box.of(box.shape, (box.top - round(dy), box.left - round(dx)))
        total += weight * read_box(image, extent, moved, np.float64)
    return total


def _correlate(pairs: Iterable[tuple[Octave, Octave]]) -> tuple[Agreement, bool]:
    """Return what the finest significant cross-correlation shows, and whether it peaks at no shift."""
    for one, other in pairs:
        # The arcsinh keeps one bright source, which may have left the frame, from outweighing all others.
        images = [np.arcsinh(each.detail / each.noise / constants.CLEAR) for each in (one, other)]
        power = math.sqrt(float(np.sum(images[0] ** 2)) * float(np.sum(images[1] ** 2)))
        near_reach = math.ceil(MAX_OFFSET / one.binning)
        reach = min(one.detail.shape) // 2
        if not power or reach <= 2 * near_reach:
            continue
        correlation = cross_correlation(images[0], images[1], reach)[0] / power
        near = correlation[(slice(reach - near_reach, reach + near_reach + 1),) * 2]
        matches = {
            Agreement.SAME: _BETTER * near.max(),
            Agreement.OPPOSITE: -near.min(),
            Agreement.DIFFERENT: correlation.max(),
        }
        places = np.isfinite(one.noise + other.noise).sum() / RESOLUTION**2
        if np.abs(correlation).max() > max(_CORRELATED, constants.CLEAR / math.sqrt(places + 1)):
            agreement = max(matches, key=matches.__getitem__)
            return agreement, agreement is Agreement.SAME and correlation[reach, reach] == correlation.max()
    return Agreement.UNKNOWN, False


def _find_sources(pairs: Sequence[tuple[Octave, Octave]]) -> Overlay:
    """Look for the clear sources of one frame on another, in the finest two octaves that have any."""
    results = (each for each in starmap(_find_in_octave, pairs) if each.agreement is not Agreement.UNKNOWN)
    finest = next(results, Overlay(Agreement.UNKNOWN))
    # Worse seeing lowers a source's finest detail far more than that of the next octave.
    return finest if finest.agreement is Agreement.SAME else next(results, finest)


def _find_in_octave(first: Octave, second: Octave) -> Overlay:
    x, y = peaks(first.detail, first.detail / first.noise - _EXPECTED).T
    expected = first.detail[y, x] * (first.unit / second.unit)
    chosen = np.flatnonzero(expected > _EXPECTED * second.noise[y, x])[:_BRIGHTEST]
    steps = square(math.ceil(MAX_OFFSET / first.binning))
    # These arrays have a row for each step, and a column for each source.
    rows = np.clip(y[chosen] + steps[:, 1:], 0, second.detail.shape[0] - 1)
    columns = np.clip(x[chosen] + steps[:, :1], 0, second.detail.shape[1] - 1)
    heights = second.detail[rows, columns]
    noise = second.noise[rows, columns]
    expected = expected[chosen]
    found = (expected < _ALIKE * heights) & (heights < _ALIKE * expected) & (heights > _SEEN * noise)
    if not chosen.size:
        return Overlay(Agreement.UNKNOWN)
    if found.mean(axis=1).max() < _FOUND_SHARE:
        # An offset that is allowed may have carried the sources off the data.
        may_have_left = (found | np.isinf(noise)).mean(axis=1).max() >= _FOUND_SHARE
        return Overlay(Agreement.UNKNOWN if may_have_left else Agreement.DIFFERENT)
    shares = np.clip(heights / expected, 0, 1).sum(axis=1)
    best = int(shares.argmax())
    # Rounding the beams to whole pixels can itself move a peak to a neighbouring pixel.
    has_moved = shares[len(steps) // 2] < shares[best] / 2 and np.abs(steps[best]).max() > 1
    return Overlay(Agreement.SAME, first.binning * math.hypot(*steps[best]) if has_moved else 0.0)


def _header_conflict(image: Image, lead: Image, *, sources_agree: bool) -> str:
    """Say why the headers of two frames without a WCS rule out that they are aligned, if they do."""
    own, other = image.keywords, lead.keywords
    if is_celestial(own):
        return ""
    targets = [re.sub(r"[\W_]", "", each.text("OBJECT")) for each in (own, other)]
    apart = _separation(own, other)
    offsets = {key: (own.number(key), other.number(key)) for key in _OFFSET_CARDS}
    moved = [key for key, (a, b) in offsets.items() if a is not None and b is not None and abs(a - b) > 0.1]
    if all(targets) and targets[0] != targets[1]:
        return (
            f"has no WCS, and its OBJECT, {own['OBJECT']!r}, is not that of {lead.name}, {other['OBJECT']!r}"
        )
    # Any two centred stars look alike, so the pixels can excuse only a small offset.
    if apart > (_SAME_FIELD if sources_agree else _SAME_POINTING):
        return f"has no WCS, and by its header it is pointed {apart:.3g}″ away from {lead.name}"
    if moved and not sources_agree:
        return f"has no WCS, and its {moved[0]} shows another pointing than that of {lead.name}"
    return ""


def _separation(first: Keywords, second: Keywords) -> float:
    """Return the arcseconds between two headers' pointings; 0 unless both state theirs."""
    for ra_key, dec_key, ra_unit in ("RA", "DEC", 1), ("TELRA", "TELDEC", 15), ("OBJCTRA", "OBJCTDEC", 1):
        ra, other_ra = (_degrees(each, ra_key, ra_unit, 15) for each in (first, second))
        dec, other_dec = (_degrees(each, dec_key, 1, 1) for each in (first, second))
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
