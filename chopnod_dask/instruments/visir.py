"""ESO's VISIR. A raw file holds one nod position, so the files of a run are paired with each other."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, read_box
from ..files.hdus import Hdu
from ..files.images import Image, InputFile
from ..files.keywords import Keywords
from ..options.reading import ReadOptions
from .base import Chopping, Instrument, is_in_beam
from .pairing import pair_nods, same_jitter
from .planes import check_same_size, plane_count, plane_difference, read_plane
from .repeats import NodPair, Reader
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
_AQUARIUS, _LIT = (1024, 1024), Box(15, 880, 20, 880)
"""The whole of the newer detector, and the part of it that sees the sky."""
_CHANNEL_WIDTH = 32
"""Each half of the newer detector is read through 32 channels of adjacent columns."""
_OWN_STACK = (
    "it has the header of one raw nod but a single image, and is read as a finished chop-nod difference; "
    "give --halved if it is the mean of the two nods, or --nod none if it is one nod's chop difference"
)


class Visir(Instrument):
    name = "VISIR"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME") == "VISIR"

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == _AQUARIUS[1] else None

    def disperser(self, keywords: Keywords) -> str | None:
        if keywords.text("ESO PRO CATG").startswith(("SPC_", "SPEC_")):
            return "ESO PRO CATG"
        if technique := keywords.text("ESO DPR TECH"):
            return "ESO DPR TECH" if "SPECTRUM" in technique or "ECHELLE" in technique else None
        if path := keywords.text("ESO INS PATH"):
            return None if path.endswith("IMAG") else "ESO INS PATH"
        wheels = ("ESO INS GRAT1 NAME", "ESO INS SLIT1 NAME")
        return next((key for key in wheels if is_in_beam(keywords, key)), None)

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
                stacks |= {
                    k: Stack(replace(file.image(), warnings=(_OWN_STACK,))) for k, file in group.items()
                }
            else:
                stacks[min(group)] = _stack(list(group.values()), nodded, options, scratch)
        return stacks

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        product = keywords.text("ESO PRO CATG")
        if "ONEBEAM" in product or "COADDED_IMAGE" in product:
            raise InputError(
                f"{image.name}: the pipeline has shifted and added its beams ({product}), "
                "so no negative beams are left to remove; use the raw files or IMG_OBS_COMBINED_CNJ"
            )
        if (pattern := _pattern(keywords)) is None:
            return Chopping()
        caveat = "" if pattern.symmetric else "the sign of the nod is unconfirmed"
        if not _was_nodded(keywords):
            pattern, caveat = BeamPattern(pattern.chop, None), ""
        elif not _was_chopped(keywords):
            pattern = BeamPattern(pattern.nod or pattern.chop, None)
            caveat = "the nod is taken to follow those keywords without a chop"
        return Chopping(pattern, "ESO TEL CHOP THROW and POSANG", caveat)


def _pattern(keywords: Keywords) -> BeamPattern | None:
    arcsec, scale = keywords.number("ESO TEL CHOP THROW"), keywords.number("ESO INS PFOV")
    angle, rotator = keywords.number("ESO TEL CHOP POSANG"), keywords.number("ESO ADA POSANG") or 0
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
    return keywords.logical("ESO TEL CHOP ST") is not False and "NODDING" not in keywords.text("ESO DPR TECH")


def _was_nodded(keywords: Keywords) -> bool:
    return "CHOPPING" not in keywords.text("ESO DPR TECH") and keywords.logical("NODDING") is not False


def _has_half_cycles(file: InputFile) -> bool:
    return any(hdu.keywords.text("ESO DET FRAM TYPE").startswith("HCYCLE") for hdu in file.hdus[1:])


def _may_be_a_stack(file: InputFile) -> bool:
    """The detector writes cubes, or extensions that name their type."""
    typed = any("ESO DET FRAM TYPE" in hdu.keywords for hdu in file.hdus[1:])
    return not typed and all(len(hdu.shape) <= 2 for hdu in file.hdus)


def _nod(file: InputFile) -> str:
    if (position := file.keywords.text("ESO SEQ NODPOS") or "A") not in ("A", "B"):
        raise InputError(f"{file.name}: ESO SEQ NODPOS is {position!r}, not A or B")
    return position


def _stack(files: list[InputFile], nodded: bool, options: ReadOptions, scratch: Path) -> Stack:
    """One frame on the grid of the first nod A."""
    nodded = nodded and any("ESO SEQ NODPOS" in file.keywords for file in files)
    if not (nodded or _was_chopped(files[0].keywords)):
        raise InputError(f"{files[0].name}: was neither chopped nor nodded (it has no ESO SEQ NODPOS)")
    times = [file.keywords.number("MJD-OBS") or 0 for file in files]
    times = times if all(times) and len(set(times)) == len(times) else list(range(len(files)))
    first, second = (
        {t: f for t, f in sorted(zip(times, files, strict=True)) if _nod(f) == nod} for nod in "AB"
    )
    if not first or (nodded and not second):
        have, lack = "AB" if first else "BA"
        raise InputError(
            f"{files[0].name}: holds nod {have} and no file of its set-up holds nod {lack}; give both"
            + ", or --nod none for chopping alone" * bool(first)
            + ", or name the extension, as in FILE[1], if it holds a finished difference"
        )
    groups = _paired(first, second) if nodded else [(file,) for file in first.values()]
    used = [file for group in groups for file in group]
    name = f"{used[0].name} and {len(used) - 1} more" if len(used) > 1 else used[0].name
    check_same_size(name, (hdu for file in used for hdu in _images(file)))
    timed, origin = all(_seconds(file) for file in used), first[min(first)]

    def pair(group: tuple[InputFile, ...]) -> NodPair:
        dx, dy = map(float, _jitter(group[0]) - _jitter(origin))
        nods = [
            [partial(_rate, cycle, _seconds(f) if timed else 1) for cycle in _chop_cycles(f)] for f in group
        ]
        return NodPair(" and ".join(file.name for file in group), nods, (dx, dy))

    cards = {"BUNIT": "adu/s" if timed else "adu", "NODDING": nodded}
    paired = set(map(id, used))
    reason = "has no partner at its jitter position and time" if nodded else "holds nod B"
    left_out = [f"{file.name} {reason}, and is left out" for file in files if id(file) not in paired]
    keywords = origin.keywords_of(_images(origin)[0]).updated(cards)
    return stack(name, list(map(pair, groups)), keywords, options, scratch, left_out)


def _paired(first: dict[float, InputFile], second: dict[float, InputFile]) -> list[tuple[InputFile, ...]]:
    """From the files of each nod under their times."""
    nods_a, nods_b = list(first.values()), list(second.values())
    pattern = _pattern(nods_a[0].keywords)
    offsets_a, offsets_b = (np.array(list(map(_jitter, nods))) for nods in (nods_a, nods_b))
    allowed = same_jitter(offsets_a, offsets_b, pattern.nod if pattern else None)
    if not (found := pair_nods(list(first), list(second), allowed)):
        raise InputError(
            f"{nods_a[0].name}: no two nods of its set-up were taken at one jitter position "
            "(ESO SEQ CUMOFFSETX and CUMOFFSETY), so they cannot be subtracted"
        )
    return [(nods_a[a], nods_b[b]) for a, b in found]


def _rate(cycle: Reader, seconds: float) -> Array:
    image = cycle() / seconds
    if image.shape == _AQUARIUS:
        return read_box(image[_LIT.slices], _LIT, Box.of(_AQUARIUS), np.float64)
    return image


def _chop_cycles(file: InputFile) -> list[Reader]:
    """Chop A minus chop B, for each cycle that the file holds; without chopping, each exposure."""
    images = _images(file)
    sides = [
        [hdu for hdu in images if hdu.keywords.text("ESO DET FRAM TYPE") == f"HCYCLE{k}"] for k in (1, 2)
    ]
    burst = file.keywords_of(images[0]).text("ESO DET FRAM FORMAT") == "CUBE-EXT"
    if not _was_chopped(file.keywords):
        if burst:
            return [partial(read_plane, file, images[0], k) for k in range(plane_count(images[0]))]
        if any(sides):
            return [partial(read_plane, file, hdu) for side in sides for hdu in side]
    elif burst:
        return _burst_cycles(file, images[0])
    elif any(sides):
        return [partial(_half_cycles, file, on, off) for on, off in zip(*sides, strict=False)]
    elif len(images) > 1:
        raise InputError(f"{file.name}: none of its extensions has ESO DET FRAM TYPE = HCYCLE1 or HCYCLE2")
    # The older detector's cubes end with the mean difference, and some files hold nothing else.
    return [partial(read_plane, file, images[-1], plane_count(images[-1]) - 1)]


def _half_cycles(file: InputFile, on: Hdu, off: Hdu) -> Array:
    return read_plane(file, on) - read_plane(file, off)


def _burst_cycles(file: InputFile, cube: Hdu) -> list[Reader]:
    keywords = file.keywords_of(cube)
    run = int((keywords.number("ESO DET NDIT") or 0) / (keywords.number("ESO DET NAVRG") or 1))
    if run < 1:
        raise InputError(f"{file.name}: a burst needs ESO DET NDIT and NAVRG to tell the chop sides apart")
    # The chopper is still moving during the first plane of a side. Bursts are taken to start in chop B.
    moving = int(run >= 4)
    return [
        partial(plane_difference, file, cube, range(at + moving, at + run), range(at - run + moving, at))
        for at in range(run, plane_count(cube) - run + 1, 2 * run)
    ]


def _images(file: InputFile) -> list[Hdu]:
    if not (images := [hdu for hdu in file.hdus if len(hdu.shape) >= 2]):
        raise InputError(f"{file.name}: holds no image")
    return images


def _seconds(file: InputFile) -> float:
    return max(file.keywords.number("ESO DET SEQ1 DIT", "ESO DET DIT") or 0, 0)


def _jitter(file: InputFile) -> Array:
    """How far the sources have been moved on the detector, as (dx, dy)."""
    return np.array([file.keywords.number(f"ESO SEQ CUMOFFSET{axis}") or 0 for axis in "XY"])
