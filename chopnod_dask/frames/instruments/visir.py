"""ESO's VISIR. A raw file holds one nod position, so the files of a run are paired with each other."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.beams import NO_THROW, BeamPattern
from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...core.problems import Problem, doubtful
from ...imaging.robust import median
from ...io.headers import Hdu, Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions
from .base import (
    Chopping,
    Instrument,
    check_same_size,
    is_in_beam,
    plane_count,
    plane_difference,
    read_exposure,
    read_plane,
    subtracted,
    with_saturation,
)
from .repeats import NodPair, Reader, pair_nods, same_jitter
from .stacking import Stack, stack

_SET_UP = (
    "OBJECT",
    "ESO OBS ID",
    "ESO INS FILT1 NAME",
    "ESO INS FILT2 NAME",
    "ESO INS PFOV",
    "ESO TEL CHOP THROW",
    "ESO TEL CHOP POSANG",
    "ESO SEQ CHOPNOD DIR",
)
"""Files that agree on these make one frame."""
_ANGLES = ("ESO ADA POSANG", "ESO TEL PARANG START", "ESO TEL PARANG END")
_STILL = 1.0
"""Degrees by which the field may rotate within one frame. That is a pixel, 60 pixels from the target."""
_COMBINED = re.compile(r"IMG_\w*COMBINED\w*")
_CHANNEL_WIDTH = 32
"""Each half of the newer detector is read through 32 channels of adjacent columns."""
_OWN_STACK = doubtful(
    "own-stack",
    "it has the header of one raw nod but a single image, and is read as a finished chop-nod difference",
    "give --halved if it is the mean of the two nods, or --nod none if it is one nod's chop difference",
)
_NODDED_PRODUCT = (
    "is taken to hold f/4 like the pipeline's products of three beams, which is unconfirmed without a chop; "
    "--no-halved takes it as it is"
)
AQUARIUS = (1024, 1024)
"""The shape of the newer detector."""
_LIT = Box(15, 880, 20, 880)
"""The part of the newer detector that sees the sky."""
_OLD_RAIL = 32000.0
"""The older detector's counts end at 32767. Its planes are means of many reads, which near that slowly."""
_OLD_STUCK = 16384.0
"""A pixel that lies this far from the others in both chop positions hardly responds to light."""


class Visir(Instrument):
    """The reader of VISIR's raw files and of its pipeline's products."""

    name = "VISIR"
    pairs_files = True

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME") == "VISIR"

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == AQUARIUS[1] else None

    def disperser(self, keywords: Keywords) -> str | None:
        if keywords.text("ESO PRO CATG").startswith(("SPC_", "SPEC_")):
            return "ESO PRO CATG"
        # An imaging product keeps no DPR cards, and still names the spectrograph's slit.
        if keywords.text("ESO PRO CATG").startswith("IMG_") or keywords.text("ESO INS MODE") == "IMG":
            return None
        technique = keywords.text("ESO DPR TECH")
        if technique:
            return "ESO DPR TECH" if "SPECTRUM" in technique or "ECHELLE" in technique else None
        path = keywords.text("ESO INS PATH")
        if path:
            return None if path.endswith("IMAG") else "ESO INS PATH"
        wheels = ("ESO INS GRAT1 NAME", "ESO INS SLIT1 NAME")
        return next((key for key in wheels if is_in_beam(keywords, key)), None)

    def orientation(self, keywords: Keywords) -> float | None:
        return _orientation(keywords)

    def is_raw(self, file: InputFile) -> bool:
        keywords = file.keywords
        return "ESO PRO CATG" not in keywords and ("ESO SEQ NODPOS" in keywords or _has_half_cycles(file))

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        groups: dict[tuple[str, ...], dict[int, InputFile]] = {}
        for index, file in enumerate(files):
            groups.setdefault(tuple(map(file.keywords.text, _SET_UP)), {})[index] = file
        stacks: dict[int, Stack] = {}
        for group in groups.values():
            keywords = group[min(group)].keywords
            # Nodding alone gives two beams too, so there `--nod none` does not mean that nod B is to go.
            nodded = not _was_chopped(keywords) or (_was_nodded(keywords) and options.nod != ("none",))
            lone = nodded and len({_nod(file) for file in group.values()}) == 1
            if lone and all(map(_may_be_a_stack, group.values())):
                doubt = (_OWN_STACK,) if options.halved is None else ()
                stacks |= {k: Stack(replace(file.image(), problems=doubt)) for k, file in group.items()}
            else:
                stacks |= _stacks(group, nodded, options, scratch)
        return stacks

    def read(self, file: InputFile) -> Image:
        image = file.image()
        if image.unit or not _COMBINED.fullmatch(image.keywords.text("ESO PRO CATG")):
            return image
        return replace(image, keywords=image.keywords.updated({"BUNIT": "adu/s"}))

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        product = keywords.text("ESO PRO CATG")
        if "ONEBEAM" in product:
            return Chopping(
                fault=f"the pipeline has shifted and added its beams ({product}), which leaves ghosts that "
                "no throw describes; use the raw files or the IMG_OBS_COMBINED product"
            )
        if "COADDED_IMAGE" in product or product.endswith("_DJ"):
            return Chopping(NO_THROW, f"ESO PRO CATG = {product}")
        scaled = Chopping()
        if _COMBINED.fullmatch(product):
            # The pipeline averages the two chop positions, and then the two nods (`benchmarks/esorex.py`).
            caveat = _NODDED_PRODUCT if product.endswith("_NJ") else ""
            scaled = Chopping(divisor=2 if product.endswith("_CJ") else 4, divisor_caveat=caveat)
        pattern = _pattern(keywords)
        if pattern is None:
            return replace(scaled, nodded=_was_nodded(keywords) and _was_chopped(keywords))
        caveat = "" if pattern.symmetric else "the sign of the nod is unconfirmed"
        if not _was_nodded(keywords):
            pattern = BeamPattern(pattern.chop, None)
            caveat = ""
        elif not _was_chopped(keywords):
            pattern = BeamPattern(pattern.nod or pattern.chop, None)
            caveat = "the nod is taken to follow those keywords without a chop"
        return replace(scaled, pattern=pattern, source="ESO TEL CHOP THROW and POSANG", caveat=caveat)


def _pattern(keywords: Keywords) -> BeamPattern | None:
    arcsec = keywords.number("ESO TEL CHOP THROW")
    scale = keywords.number("ESO INS PFOV")
    angle = keywords.number("ESO TEL CHOP POSANG")
    rotator = keywords.number("ESO ADA POSANG") or 0
    if not arcsec or not scale or angle is None:
        return None
    if keywords.logical("ESO TEL ROT ALTAZTRACK"):
        rotator -= 92.5
    sin, cos = (
        round(arcsec / scale * part(math.radians(angle - rotator)), 6) for part in (math.sin, math.cos)
    )
    if keywords.text("ESO SEQ CHOPNOD DIR") == "PERPENDICULAR":
        return BeamPattern((-sin, -cos), (cos, -sin))
    return BeamPattern.parallel((-sin, -cos))


def _was_chopped(keywords: Keywords) -> bool:
    if keywords.text("ESO PRO CATG").endswith("_NJ"):
        return False
    return keywords.logical("ESO TEL CHOP ST") is not False and "NODDING" not in keywords.text("ESO DPR TECH")


def _was_nodded(keywords: Keywords) -> bool:
    if keywords.text("ESO PRO CATG").endswith("_CJ"):
        return False
    return "CHOPPING" not in keywords.text("ESO DPR TECH") and keywords.logical("NODDING") is not False


def _has_half_cycles(file: InputFile) -> bool:
    return any(hdu.keywords.text("ESO DET FRAM TYPE").startswith("HCYCLE") for hdu in file.hdus[1:])


def _may_be_a_stack(file: InputFile) -> bool:
    """Return whether a file may be a user's stack.

    The detector writes cubes, or extensions that name their type.
    """
    typed = any("ESO DET FRAM TYPE" in hdu.keywords for hdu in file.hdus[1:])
    return not typed and all(len(hdu.shape) <= 2 for hdu in file.hdus)


def _nod(file: InputFile) -> str:
    position = file.keywords.text("ESO SEQ NODPOS") or "A"
    if position not in ("A", "B"):
        raise InputError(f"{file.name}: ESO SEQ NODPOS is {position!r}, not A or B", code="bad-raw-file")
    return position


def _stacks(
    files: dict[int, InputFile], nodded: bool, options: ReadOptions, scratch: Path
) -> dict[int, Stack]:
    """Return one frame on the pixels of the first nod A; or, of a field that rotates, one for each degree or
    so.
    """
    listed = list(files.values())
    nodded = nodded and any("ESO SEQ NODPOS" in file.keywords for file in listed)
    origin, groups = _groups(listed, nodded)
    used = [file for group in groups for file in group]
    check_same_size(_name(used), (hdu for file in used for hdu in images_of(file)))
    timed = all(map(_seconds, used))
    chopped = _was_chopped(origin.keywords)

    def pair(group: tuple[InputFile, ...]) -> NodPair:
        dx, dy = map(float, _jitter(group[0]) - _jitter(origin))
        nods = [cycles_of(file, chopped, _seconds(file) if timed else 1) for file in group]
        return NodPair(" and ".join(file.name for file in group), nods, (dx, dy))

    reason = "has no partner at its jitter position and time" if nodded else "holds nod B"
    paired = set(map(id, used))
    stacks = {}
    warnings = [
        doubtful("nods-left-out", f"{file.name} {reason}, and is left out", count=1)
        for file in listed
        if id(file) not in paired
    ]
    warnings += _rotation_warnings(groups)
    keywords = origin.keywords_of(images_of(origin)[0]).updated(
        {"BUNIT": "adu/s" if timed else "adu", "NODDING": nodded}
    )
    # The frames take the places of the first files, so that they stay in order of time.
    for index, part in zip(files, _by_orientation(groups), strict=False):
        own = [file for group in part for file in group]
        means = {key: _mean_angle(own, key) for key in _ANGLES}
        angles = {key: mean for key, mean in means.items() if mean is not None}
        stacks[index] = stack(
            _name(own), list(map(pair, part)), keywords.updated(angles), options, scratch, warnings
        )
        warnings = []
    return stacks


def _name(files: Sequence[InputFile]) -> str:
    return f"{files[0].name} and {len(files) - 1} more" if len(files) > 1 else files[0].name


def _groups(files: list[InputFile], nodded: bool) -> tuple[InputFile, list[tuple[InputFile, ...]]]:
    """Return the first nod A, and each with its nod B in order of time; for chopping alone, the files of one
    nod.
    """
    chopped = _was_chopped(files[0].keywords)
    if not (nodded or chopped):
        raise InputError(
            f"{files[0].name}: was neither chopped nor nodded (it has no ESO SEQ NODPOS)", code="not-chopped"
        )
    times = [file.keywords.number("MJD-OBS") or 0 for file in files]
    times = times if all(times) and len(set(times)) == len(times) else list(range(len(files)))
    first, second = (
        {t: f for t, f in sorted(zip(times, files, strict=True)) if _nod(f) == nod} for nod in "AB"
    )
    if not nodded:
        alone = list((first or second).values())
        return alone[0], [(file,) for file in alone]
    if not (first and second):
        have, lack = "AB" if first else "BA"
        raise InputError(
            f"holds nod {have} and no file of its set-up holds nod {lack}",
            ("give both, or --nod none for chopping alone" if chopped else "give both")
            + _own_stack_remedy(files[0]),
            code="incomplete-observation",
            file=files[0].name,
        )
    return first[min(first)], _paired(first, second)


def _own_stack_remedy(file: InputFile) -> str:
    """Say how to name the image in a file that may be a user's own stack under a raw header."""
    image = images_of(file)[0]
    how = (
        f"name the extension, as in FILE[{image.index}]" if len(image.shape) == 2 else "name it with --plane"
    )
    return f"; if it holds a finished difference, {how}"


def _orientation(keywords: Keywords) -> float | None:
    if not keywords.logical("ESO TEL ROT ALTAZTRACK"):
        rotator = keywords.number("ESO ADA POSANG")
        return None if rotator is None else -rotator
    return _mean(_parallactic_angles(keywords))


def _parallactic_angles(keywords: Keywords) -> list[float]:
    return [angle for angle in map(keywords.number, _ANGLES[1:]) if angle is not None]


def _mean_angle(files: Sequence[InputFile], key: str) -> float | None:
    angles = [file.keywords.number(key) for file in files]
    return _mean([angle for angle in angles if angle is not None])


def _mean(angles: Sequence[float]) -> float | None:
    return float(np.unwrap(angles, period=360).mean()) if angles else None


def _by_orientation(groups: list[tuple[InputFile, ...]]) -> list[list[tuple[InputFile, ...]]]:
    angles = [_orientation(group[0].keywords) for group in groups]
    if None in angles:
        return [groups]
    parts: list[list[tuple[InputFile, ...]]] = []
    start = math.inf
    for group, angle in zip(groups, np.unwrap(np.array(angles), period=360), strict=True):
        if abs(angle - start) > _STILL:
            parts = [*parts, []]
            start = angle
        parts[-1].append(group)
    return parts


def _rotation_warnings(groups: list[tuple[InputFile, ...]]) -> list[Problem]:
    """Return the warnings of any rotation that turning whole frames back cannot undo."""
    if not groups[0][0].keywords.logical("ESO TEL ROT ALTAZTRACK"):
        return []
    angles = [[angle for file in group for angle in _parallactic_angles(file.keywords)] for group in groups]
    if not all(angles):
        cause = (
            "its field rotates (ESO TEL ROT ALTAZTRACK), and no ESO TEL PARANG START gives the angles, "
            "so all but the target is smeared or repeated"
        )
        return [doubtful("field-rotates", cause)]
    most = max(np.ptp(np.unwrap(each, period=360)) for each in angles)
    if most <= 2 * _STILL:
        return []
    cause = f"its field rotates by up to {most:.1f}° within a pair of nods, which smears all but the target"
    return [doubtful("field-rotates", cause, degrees=float(most))]


def _paired(first: dict[float, InputFile], second: dict[float, InputFile]) -> list[tuple[InputFile, ...]]:
    """Pair the nods, given the files of each under their times."""
    nods_a = list(first.values())
    nods_b = list(second.values())
    pattern = _pattern(nods_a[0].keywords)
    offsets_a, offsets_b = (np.array(list(map(_jitter, nods))) for nods in (nods_a, nods_b))
    allowed = same_jitter(offsets_a, offsets_b, pattern.nod if pattern else None)
    found = pair_nods(list(first), list(second), allowed)
    if not found:
        raise InputError(
            f"{nods_a[0].name}: no two nods of its set-up were taken at one jitter position "
            "(ESO SEQ CUMOFFSETX and CUMOFFSETY), so they cannot be subtracted",
            code="incomplete-observation",
        )
    return [(nods_a[a], nods_b[b]) for a, b in found]


def _seconds(file: InputFile) -> float:
    return max(file.keywords.number("ESO DET SEQ1 DIT", "ESO DET DIT") or 0, 0)


def _jitter(file: InputFile) -> Array:
    """Return how far the sources have been moved on the detector, as (dx, dy)."""
    return np.array([file.keywords.number(f"ESO SEQ CUMOFFSET{axis}") or 0 for axis in "XY"])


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
