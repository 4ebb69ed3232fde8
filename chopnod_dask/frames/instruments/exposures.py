"""Plain exposures from any instrument, as `--exposures` takes them.

The order is chop A and B of nod A, then chop A and B of nod B. A cube may also hold the chop cycles of one
nod, as A, B, A, B. With `--nod none` there is no nod B. Where the sources show that some of these were
taken the other way round, as in the order ABBA, their differences are turned over.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_FRAMES, MAX_RAW_SIDE, check_frame_count, check_shape
from ...core.problems import Problem, doubtful, note
from ...imaging.registration import band_pass, peak, signal_to_noise
from ...imaging.robust import robust_std
from ...io.images import Image, InputFile
from ...io.pixels import Pixelwise, read_part, weighted_sum
from ...io.units import is_counts
from ...options.reading import ReadOptions
from ..defects.saturation import saturation_marked
from .base import SAME_TIME, check_same_size, plane_difference, stated_exposure
from .repeats import NodPair, Reader
from .stacking import Stack, stack

_Item = TypeVar("_Item")
_UNSURE = doubtful(
    "cube-layout-unknown",
    "no source shows whether each cube holds both nods, as is assumed, or the chop cycles of one nod",
    "for the latter, set INSTRUME = 'COMICS' in its header",
)
_TURNED = note("order-reversed", "its exposures are in the opposite order, as in ABBA, so it was turned over")

SEEN = 7.0
"""The signal-to-noise ratio at which a source tells how exposures are arranged."""
_BETTER = 1.15
"""The factor by which another order must raise the source, so that noise does not choose it."""


def read_exposures(files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> list[Stack]:
    """Return the differences that files of exposures make."""
    counts = [_plane_count(file) for file in files]
    nods = nod_count(options)
    cycles = all(count > 2 and count % 2 == 0 for count in counts) and (nods == 1 or _hold_cycles(files))
    if cycles:
        return _in_one_sense([_averaged(group, options, scratch) for group in _groups(files, nods)])
    check_frame_count(max(sum(counts) // (2 * nods), 1))
    images = [image for file, count in zip(files, counts, strict=True) for image in _planes(file, count)]
    return differences(images, options, (_UNSURE,) if cycles is None else ())


def differences(
    exposures: Sequence[Image], options: ReadOptions, warnings: tuple[Problem, ...] = ()
) -> list[Stack]:
    """Return (A₁ − B₁) − (A₂ − B₂) of each four, or A − B of each two, with the keywords of the first."""
    size = 2 * nod_count(options)
    if len(exposures) % size:
        fours = "in fours (chop A and B of nod A, then of nod B), or " if size == 4 else ""
        raise InputError(
            f"{exposures[-1].name}: --exposures takes images {fours}in twos with --nod none, "
            f"and there are {len(exposures)}",
            code="incomplete-observation",
            options={"nod": "none"},
        )
    return _in_one_sense([_difference(group, warnings) for group in _groups(exposures, size)])


def _in_one_sense(stacks: list[Stack]) -> list[Stack]:
    """Turn over those differences whose sources have the opposite sign to the first one's."""
    signs = _signs([partial(read_part, each.image.pixels) for each in stacks])
    for k in np.flatnonzero(np.less(signs, 0)):
        image = stacks[k].image
        stacks[k] = stacks[k]._replace(image=image.corrected(image.negated().pixels, _TURNED))
    return stacks


def nod_count(options: ReadOptions) -> int:
    return 1 if set(options.nod or ()) == {"none"} else 2


def _groups(items: Sequence[_Item], size: int) -> list[Sequence[_Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _plane_count(file: InputFile) -> int:
    hdu = file.science()
    if len(hdu.shape) != 3 or file.wanted_plane:
        return 1
    check_shape(file.name, hdu.shape[1:], MAX_RAW_SIDE)
    if hdu.shape[0] > 4 * MAX_FRAMES:
        cause = f"{hdu.shape[0]} planes are past the limit of {4 * MAX_FRAMES}"
        raise InputError(cause, code="past-limit", file=file.name)
    return hdu.shape[0]


def _planes(file: InputFile, count: int) -> list[Image]:
    if count == 1:
        return [file.image()]
    hdu = file.science()
    keywords = file.keywords_of(hdu)
    return [Image(f"{file.name} plane {k + 1}", file.plane(hdu, k), keywords) for k in range(count)]


def _hold_cycles(cubes: Sequence[InputFile]) -> bool | None:
    """Return whether each cube holds the chop cycles of one nod, and not whole fours; None if unclear."""
    stated = cubes[0].keywords.text("INSTRUME") == "COMICS" or any(_plane_count(cube) % 4 for cube in cubes)
    if stated and len(cubes) % 2:
        raise InputError(
            f"{cubes[-1].name}: holds the chop cycles of one nod, and no cube of the other nod follows it; "
            "give the cubes as nod A, nod B, or --nod none for chopping alone",
            code="incomplete-observation",
            options={"nod": "none"},
        )
    if stated or len(cubes) % 2 or len({cube.science().shape[1:] for cube in cubes}) > 1:
        return stated
    # Sources cancel in the wrong difference.
    halves = []
    for cube in cubes[:2]:
        planes = range(_plane_count(cube))
        for k in 0, 2:
            halves.append(read_part(plane_difference(cube, cube.science(), planes[k::4], planes[k + 1 :: 4])))
    within = max((band_pass(halves[k] - halves[k + 1]) for k in (0, 2)), key=peak)
    between = band_pass(halves[0] + halves[1] - halves[2] - halves[3]) / 2
    if signal_to_noise(between) > SEEN and peak(between) > 1.5 * peak(within):
        return True
    return False if signal_to_noise(within) > SEEN else None


def _averaged(cubes: Sequence[InputFile], options: ReadOptions, scratch: Path) -> Stack:
    name = " and ".join(cube.name for cube in cubes)
    check_same_size(name, (cube.science() for cube in cubes))
    firsts = [_planes(cube, 2)[0] for cube in cubes]
    _check_alike(firsts)

    def cycles(cube: InputFile) -> list[Reader]:
        hdu = cube.science()
        pairs = [[[k], [k + 1]] for k in range(0, hdu.shape[0], 2)]
        # A chopper alternates, but the planes of a lone cube may be nods, and so in the order ABBA.
        if len(cubes) == 1:
            signs = _signs([partial(plane_difference, cube, hdu, *pair) for pair in pairs])
            pairs = [pair[::sign] for pair, sign in zip(pairs, signs, strict=True)]
        return [partial(plane_difference, cube, hdu, *pair) for pair in pairs]

    return stack(name, [NodPair(name, list(map(cycles, cubes)))], firsts[0].keywords, options, scratch)


def _difference(group: Sequence[Image], warnings: tuple[Problem, ...]) -> Stack:
    _check_alike(group)
    exposures = (saturation_marked(image.pixels) for image in group)
    pixels = Pixelwise(weighted_sum, *exposures, weights=(1, -1, -1, 1)[: len(group)])
    image = Image(f"{group[0].name} and {len(group) - 1} more", pixels, group[0].keywords, problems=warnings)
    variances = [each.variance for each in group if each.variance is not None]
    if len(variances) == len(group):
        image = image.with_errors(Pixelwise(weighted_sum, *variances, weights=[1] * len(group)))
    return Stack(image)


def _check_alike(exposures: Sequence[Image]) -> None:
    first = exposures[0]
    check_shape(first.name, tuple(first.pixels.shape), MAX_RAW_SIDE)
    lead = stated_exposure(first.keywords) if is_counts(first.unit) else None
    for other in exposures[1:]:
        if tuple(other.pixels.shape) != tuple(first.pixels.shape):
            cause = f"its shape differs from that of {first.name}"
            raise InputError(cause, code="shapes-differ", file=other.name)
        own = stated_exposure(other.keywords)
        if own and lead and not math.isclose(own.seconds, lead.seconds, rel_tol=SAME_TIME):
            raise InputError(
                f"was exposed for {own.seconds:g} s and {first.name} for {lead.seconds:g} s, "
                "so the sky would not cancel",
                "divide each by its time, and give BUNIT as a rate",
                code="exposures-differ",
                file=other.name,
                seconds=[own.seconds, lead.seconds],
            )
        if other.unit != first.unit:
            cause = f"its unit {other.unit!r} differs from {first.unit!r} of {first.name}"
            raise InputError(cause, code="units-differ", file=other.name)


def _signs(differences: Sequence[Reader]) -> list[int]:
    """Return the sign, 1 or -1, that gives each difference the sense of the first.

    Sources cancel in a sum with wrong signs. The sum of the differences as they are is therefore compared
    with that under alternating signs, which is ABBA, and with that under each one's own likeliest sign.
    """
    count = len(differences)
    as_given = [1] * count
    if count == 1:
        return as_given
    alternating = [(-1) ** k for k in range(count)]
    # Saturated pixels are infinite, and `read_part` makes them NaN.
    bands = (band_pass(read_part(read())) for read in differences)
    first = next(bands)
    sources = np.nan_to_num(first) * (np.abs(first) > SEEN * robust_std(first))
    matched = []
    totals = np.zeros((3, *first.shape))
    for k, band in enumerate(chain([first], bands)):
        if band.shape != first.shape:
            return as_given
        matched.append(-1 if np.nansum(band * sources) < 0 else 1)
        totals += np.multiply.outer([1, alternating[k], matched[k]], band)
    signs, total = max(zip((alternating, matched), totals[1:], strict=True), key=lambda each: peak(each[1]))
    is_better = signal_to_noise(total) > SEEN and peak(total) > _BETTER * peak(totals[0])
    return signs if is_better else as_given
