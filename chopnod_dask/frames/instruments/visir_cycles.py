"""The chop cycles in one raw file of VISIR, in each layout of its two detectors."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...imaging.robust import median
from ...io.hdus import Hdu
from ...io.images import InputFile
from .planes import plane_count, plane_difference, read_exposure, read_plane, subtracted, with_saturation
from .repeats import Reader

AQUARIUS = (1024, 1024)
"""The shape of the newer detector."""
_LIT = Box(15, 880, 20, 880)
"""The part of the newer detector that sees the sky."""
_OLD_RAIL = 32000.0
"""The older detector's counts end at 32767. Its planes are means of many reads, which near that slowly."""
_OLD_STUCK = 16384.0
"""A pixel that lies this far from the others in both chop positions hardly responds to light."""


def cycles_of(file: InputFile, chopped: bool, seconds: float) -> list[Reader]:
    """Return chop A minus chop B a second, for each cycle that the file holds; without chopping, each
    exposure.
    """
    return [partial(_rate, cycle, seconds) for cycle in _chop_cycles(file, chopped)]


def _rate(cycle: Reader, seconds: float) -> Array:
    image = cycle() / seconds
    if image.shape == AQUARIUS:
        lit = np.full(AQUARIUS, np.nan)
        lit[_LIT.slices] = image[_LIT.slices]
        return lit
    return image


def _chop_cycles(file: InputFile, chopped: bool) -> list[Reader]:
    images = images_of(file)
    sides = [
        [hdu for hdu in images if hdu.keywords.text("ESO DET FRAM TYPE") == f"HCYCLE{k}"] for k in (1, 2)
    ]
    burst = file.keywords_of(images[0]).text("ESO DET FRAM FORMAT") == "CUBE-EXT"
    if not chopped:
        if burst:
            return [partial(read_exposure, file, images[0], k) for k in range(plane_count(images[0]))]
        if any(sides):
            return [partial(read_exposure, file, hdu) for side in sides for hdu in side]
    elif burst:
        return _burst_cycles(file, images[0])
    elif any(sides):
        return [partial(_half_cycles, file, on, off) for on, off in zip(*sides, strict=False)]
    elif len(images) > 1:
        raise InputError(
            f"{file.name}: none of its extensions has ESO DET FRAM TYPE = HCYCLE1 or HCYCLE2",
            f"if it holds a finished difference, name the extension, as in FILE[{images[0].index}]",
            code="bad-raw-file",
        )
    elif _holds_running_means(file, images[0]):
        return [partial(_old_cycle, file, images[0], k) for k in range(plane_count(images[0]) // 2)]
    # The older detector's other cubes end with the mean difference, and some files hold nothing else.
    return [partial(read_plane, file, images[-1], plane_count(images[-1]) - 1)]


def _holds_running_means(file: InputFile, cube: Hdu) -> bool:
    """Return whether a cube is a CUBE2, which has chop A and the mean difference so far for each cycle, and
    then the last mean again.
    """
    count = plane_count(cube)
    if count < 3 or count % 2 == 0:
        return False
    return np.array_equal(
        read_plane(file, cube, count - 1), read_plane(file, cube, count - 2), equal_nan=True
    )


def _old_cycle(file: InputFile, cube: Hdu, cycle: int) -> Array:
    difference = (cycle + 1) * read_plane(file, cube, 2 * cycle + 1)
    if cycle:
        difference -= cycle * read_plane(file, cube, 2 * cycle - 1)
    on = read_plane(file, cube, 2 * cycle)
    sides = np.array([on, on - difference])
    difference = with_saturation(difference, *np.where(sides >= _OLD_RAIL, np.inf, sides))
    return np.where(np.abs(sides - median(on)).min(axis=0) > _OLD_STUCK, np.nan, difference)


def _half_cycles(file: InputFile, on: Hdu, off: Hdu) -> Array:
    return subtracted(read_exposure(file, on), read_exposure(file, off))


def _burst_cycles(file: InputFile, cube: Hdu) -> list[Reader]:
    keywords = file.keywords_of(cube)
    run = int((keywords.number("ESO DET NDIT") or 0) / (keywords.number("ESO DET NAVRG") or 1))
    if run < 1:
        raise InputError(
            f"{file.name}: a burst needs ESO DET NDIT and NAVRG to tell the chop sides apart",
            code="bad-raw-file",
        )
    # The chopper is still moving during the first plane of a side. Bursts are taken to start in chop B.
    moving = int(run >= 4)
    return [
        partial(plane_difference, file, cube, range(at + moving, at + run), range(at - run + moving, at))
        for at in range(run, plane_count(cube) - run + 1, 2 * run)
    ]


def images_of(file: InputFile) -> list[Hdu]:
    images = [hdu for hdu in file.hdus if len(hdu.shape) >= 2]
    if not images:
        raise InputError(f"{file.name}: holds no image", code="bad-raw-file")
    return images
