"""ESO's VISIR. A raw file holds one nod position, so the files of a run are paired with each other."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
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
    mean_exposure,
    plane_difference,
    read_plane,
    subtracted,
)
from .repeats import NodPair, Reader, pair_nods, same_jitter
from .stacking import Stack, stack

_Group = tuple[InputFile, ...]
"""The files of a nod A and of its nod B, or that of one nod alone."""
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
_PARALLACTIC = ("ESO TEL PARANG START", "ESO TEL PARANG END")
_FRAME_TYPE = "ESO DET FRAM TYPE"
_STILL = 1.0
"""Degrees by which the field may rotate within one frame. That is a pixel, 60 pixels from the target."""
_COMBINED = re.compile(r"IMG_\w*COMBINED\w*")
_NODDED_PRODUCT = (
    "is taken to hold f/4 like the pipeline's products of three beams, which is unconfirmed without a chop; "
    "--no-halved takes it as it is"
)
_OWN_STACK = doubtful(
    "own-stack",
    "it has the header of one raw nod but a single image, and is read as a finished chop-nod difference",
    "give --halved if it is the mean of the two nods, or --nod none if it is one nod's chop difference",
)
_AQUARIUS = (1024, 1024)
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
    columns = _AQUARIUS[1]
    channel_period = 32
    """Each half of the newer detector is read through 32 channels of adjacent columns."""
    pairs_files = True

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
        halves = any(hdu.keywords.text(_FRAME_TYPE).startswith("HCYCLE") for hdu in file.hdus[1:])
        return "ESO PRO CATG" not in file.keywords and ("ESO SEQ NODPOS" in file.keywords or halves)

    def reduce(self, files: dict[int, InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        groups: dict[tuple[str, ...], dict[int, InputFile]] = {}
        for index, file in files.items():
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
    turn = math.radians(angle - rotator)
    sin, cos = (round(arcsec / scale * part(turn), 6) for part in (math.sin, math.cos))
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


def _may_be_a_stack(file: InputFile) -> bool:
    """Return whether a file may be a user's stack. The detector writes cubes, or extensions with a type."""
    typed = any(_FRAME_TYPE in hdu.keywords for hdu in file.hdus[1:])
    return not typed and all(len(hdu.shape) <= 2 for hdu in file.hdus)


def _nod(file: InputFile) -> str:
    position = file.keywords.text("ESO SEQ NODPOS") or "A"
    if position not in ("A", "B"):
        raise InputError(f"{file.name}: ESO SEQ NODPOS is {position!r}, not A or B", code="bad-raw-file")
    return position


def _stacks(
    files: dict[int, InputFile], nodded: bool, options: ReadOptions, scratch: Path
) -> dict[int, Stack]:
    """Return one frame on the pixels of the first nod A, or of a rotating field one for each degree or so."""
    listed = list(files.values())
    nodded = nodded and any("ESO SEQ NODPOS" in file.keywords for file in listed)
    origin, groups = _groups(listed, nodded)
    used = [file for group in groups for file in group]
    check_same_size(_name(used), (hdu for file in used for hdu in _images(file)))
    timed = all(map(_seconds, used))
    chopped = _was_chopped(origin.keywords)

    def cycles(file: InputFile) -> list[Reader]:
        return [partial(_rate, cycle, _seconds(file) if timed else 1) for cycle in _cycles(file, chopped)]

    def pair(group: _Group) -> NodPair:
        dx, dy = map(float, _jitter(group[0]) - _jitter(origin))
        return NodPair(" and ".join(file.name for file in group), list(map(cycles, group)), (dx, dy))

    reason = "has no partner at its jitter position and time" if nodded else "holds nod B"
    paired = set(map(id, used))
    causes = [f"{file.name} {reason}, and is left out" for file in listed if id(file) not in paired]
    warnings = [doubtful("nods-left-out", cause, count=1) for cause in causes] + _rotation_warnings(groups)
    cards = {"BUNIT": "adu/s" if timed else "adu", "NODDING": nodded}
    stacks = {}
    # The frames take the places of the first files, so that they stay in order of time.
    for index, part in zip(files, _by_orientation(groups), strict=False):
        own = [file for group in part for file in group]
        keywords = origin.keywords_of(_images(origin)[0]).updated(cards)
        for key in "ESO ADA POSANG", *_PARALLACTIC:
            angles = _angles((file.keywords for file in own), [key])
            if angles.size:
                keywords[key] = float(angles.mean())
        stacks[index] = stack(_name(own), list(map(pair, part)), keywords, options, scratch, warnings)
        warnings = []
    return stacks


def _name(files: Sequence[InputFile]) -> str:
    return f"{files[0].name} and {len(files) - 1} more" if len(files) > 1 else files[0].name


def _groups(files: list[InputFile], nodded: bool) -> tuple[InputFile, list[_Group]]:
    """Return the first nod A, and the groups in order of time. Without nodding, they are all of one nod."""
    name = files[0].name
    chopped = _was_chopped(files[0].keywords)
    if not (nodded or chopped):
        cause = "was neither chopped nor nodded (it has no ESO SEQ NODPOS)"
        raise InputError(cause, code="not-chopped", file=name)
    times = [file.keywords.number("MJD-OBS") or 0 for file in files]
    times = times if all(times) and len(set(times)) == len(times) else list(range(len(files)))
    in_order = sorted(zip(times, files, strict=True))
    first, second = ({time: file for time, file in in_order if _nod(file) == nod} for nod in "AB")
    origin = next(iter((first or second).values()))
    if not nodded:
        return origin, [(file,) for file in (first or second).values()]
    if not (first and second):
        have, lack = "AB" if first else "BA"
        hdu = _images(files[0])[0]
        how = (
            f"name the extension, as in FILE[{hdu.index}]" if len(hdu.shape) == 2 else "name it with --plane"
        )
        remedy = "give both, or --nod none for chopping alone" if chopped else "give both"
        remedy += f"; if it holds a finished difference, {how}"
        cause = f"holds nod {have} and no file of its set-up holds nod {lack}"
        options = {"nod": "none"} if chopped else {"plane": "VALUE"} if len(hdu.shape) > 2 else {}
        raise InputError(cause, remedy, code="incomplete-observation", file=name, options=options)
    pattern = _pattern(origin.keywords)
    offsets_a, offsets_b = (np.array(list(map(_jitter, nods.values()))) for nods in (first, second))
    groups = pair_nods(first, second, same_jitter(offsets_a, offsets_b, pattern.nod if pattern else None))
    if not groups:
        raise InputError(
            f"{origin.name}: no two nods of its set-up were taken at one jitter position "
            "(ESO SEQ CUMOFFSETX and CUMOFFSETY), so they cannot be subtracted",
            code="incomplete-observation",
        )
    return origin, groups


def _orientation(keywords: Keywords) -> float | None:
    if not keywords.logical("ESO TEL ROT ALTAZTRACK"):
        rotator = keywords.number("ESO ADA POSANG")
        return None if rotator is None else -rotator
    angles = _angles([keywords], _PARALLACTIC)
    return float(angles.mean()) if angles.size else None


def _angles(headers: Iterable[Keywords], keys: Sequence[str]) -> Array:
    """Return the degrees that these keywords hold in some headers, without any jump of a whole turn."""
    angles = [header.number(key) for header in headers for key in keys]
    return np.unwrap([angle for angle in angles if angle is not None], period=360)


def _by_orientation(groups: list[_Group]) -> list[list[_Group]]:
    """Cut a sequence into parts within which the field stands still."""
    angles = [_orientation(group[0].keywords) for group in groups]
    if None in angles:
        return [groups]
    parts: list[list[_Group]] = []
    start = math.inf
    for group, angle in zip(groups, np.unwrap(np.array(angles), period=360), strict=True):
        if abs(angle - start) > _STILL:
            parts.append([])
            start = angle
        parts[-1].append(group)
    return parts


def _rotation_warnings(groups: list[_Group]) -> list[Problem]:
    """Return the warnings of any rotation that turning whole frames back cannot undo."""
    if not groups[0][0].keywords.logical("ESO TEL ROT ALTAZTRACK"):
        return []
    angles = [_angles((file.keywords for file in group), _PARALLACTIC) for group in groups]
    if not all(map(len, angles)):
        cause = (
            "its field rotates (ESO TEL ROT ALTAZTRACK), and no ESO TEL PARANG START gives the angles, "
            "so all but the target is smeared or repeated"
        )
        return [doubtful("field-rotates", cause)]
    most = max(map(np.ptp, angles))
    if most <= 2 * _STILL:
        return []
    cause = f"its field rotates by up to {most:.1f}° within a pair of nods, which smears all but the target"
    return [doubtful("field-rotates", cause, degrees=float(most))]


def _seconds(file: InputFile) -> float:
    return max(file.keywords.number("ESO DET SEQ1 DIT", "ESO DET DIT") or 0, 0)


def _jitter(file: InputFile) -> Array:
    """Return how far the sources have been moved on the detector, as (dx, dy)."""
    return np.array([file.keywords.number(f"ESO SEQ CUMOFFSET{axis}") or 0 for axis in "XY"])


def _rate(cycle: Reader, seconds: float) -> Array:
    """Return a cycle's counts a second, on the part of the detector that sees the sky."""
    image = cycle() / seconds
    if image.shape == _AQUARIUS:
        lit = np.full(_AQUARIUS, np.nan)
        lit[_LIT.slices] = image[_LIT.slices]
        return lit
    return image


def _cycles(file: InputFile, chopped: bool) -> list[Reader]:
    """Return chop A minus chop B for each cycle that a file holds, or without chopping each exposure."""
    images = _images(file)
    cube = images[0]
    ons, offs = ([hdu for hdu in images if hdu.keywords.text(_FRAME_TYPE) == f"HCYCLE{k}"] for k in (1, 2))

    def half_cycles(on: Hdu, off: Hdu) -> Array:
        return subtracted(mean_exposure(file, on), mean_exposure(file, off))

    if file.keywords_of(cube).text("ESO DET FRAM FORMAT") == "CUBE-EXT":
        if chopped:
            return _burst_cycles(file, cube)
        return [partial(mean_exposure, file, cube, [k]) for k in range(cube.plane_count)]
    if ons or offs:
        if chopped:
            return [partial(half_cycles, on, off) for on, off in zip(ons, offs, strict=False)]
        return [partial(mean_exposure, file, hdu) for hdu in ons + offs]
    if chopped and len(images) > 1:
        raise InputError(
            f"{file.name}: none of its extensions has {_FRAME_TYPE} = HCYCLE1 or HCYCLE2",
            f"if it holds a finished difference, name the extension, as in FILE[{cube.index}]",
            code="bad-raw-file",
        )
    if chopped and _holds_running_means(file, cube):
        return [partial(_old_cycle, file, cube, k) for k in range(cube.plane_count // 2)]
    # The older detector's other cubes end with the mean difference, and some files hold nothing else.
    return [partial(read_plane, file, images[-1], images[-1].plane_count - 1)]


def _holds_running_means(file: InputFile, cube: Hdu) -> bool:
    """Return whether a cube has chop A and the mean difference so far for each cycle, and that mean again."""
    count = cube.plane_count
    if count < 3 or count % 2 == 0:
        return False
    last, before = (read_plane(file, cube, count - k) for k in (1, 2))
    return np.array_equal(last, before, equal_nan=True)


def _old_cycle(file: InputFile, cube: Hdu, cycle: int) -> Array:
    difference = (cycle + 1) * read_plane(file, cube, 2 * cycle + 1)
    if cycle:
        difference -= cycle * read_plane(file, cube, 2 * cycle - 1)
    on = read_plane(file, cube, 2 * cycle)
    sides = np.array([on, on - difference])
    marked = np.where(sides >= _OLD_RAIL, np.inf, sides)
    difference = subtracted(marked[0], marked[1], difference)
    return np.where(np.abs(sides - median(on)).min(axis=0) > _OLD_STUCK, np.nan, difference)


def _burst_cycles(file: InputFile, cube: Hdu) -> list[Reader]:
    keywords = file.keywords_of(cube)
    run = int((keywords.number("ESO DET NDIT") or 0) / (keywords.number("ESO DET NAVRG") or 1))
    if run < 1:
        cause = "a burst needs ESO DET NDIT and NAVRG to tell the chop sides apart"
        raise InputError(cause, code="bad-raw-file", file=file.name)
    # The chopper is still moving during the first plane of a side. Bursts are taken to start in chop B.
    moving = int(run >= 4)
    return [
        partial(plane_difference, file, cube, range(at + moving, at + run), range(at - run + moving, at))
        for at in range(run, cube.plane_count - run + 1, 2 * run)
    ]


def _images(file: InputFile) -> list[Hdu]:
    images = [hdu for hdu in file.hdus if len(hdu.shape) >= 2]
    if not images:
        raise InputError(f"{file.name}: holds no image", code="bad-raw-file")
    return images
