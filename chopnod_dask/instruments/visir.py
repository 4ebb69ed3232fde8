"""ESO's VISIR. A raw file holds one nod position, so the files of a run are paired with each other."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
from .base import Chopping, Instrument
from .repeats import average, check_same_size, mean_plane, plane_count, read_plane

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


class Visir(Instrument):
    name = "VISIR"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME") == "VISIR"

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == _AQUARIUS[1] else None

    def is_raw(self, file: InputFile) -> bool:
        return "ESO SEQ NODPOS" in file.keywords and "ESO PRO CATG" not in file.keywords

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Image]:
        groups: dict[tuple[str, ...], list[int]] = {}
        for index, file in enumerate(files):
            groups.setdefault(tuple(map(file.keywords.text, _SET_UP)), []).append(index)
        nodded = options.nod != ("none",)
        return {group[0]: _stack([files[k] for k in group], nodded, scratch) for group in groups.values()}

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        product = keywords.text("ESO PRO CATG")
        if "ONEBEAM" in product or "COADDED_IMAGE" in product:
            raise InputError(
                f"{image.name}: the pipeline has shifted and added its beams ({product}), "
                "so no negative beams are left to remove; use the raw files or IMG_OBS_COMBINED_CNJ"
            )
        arcsec, scale = keywords.number("ESO TEL CHOP THROW"), keywords.number("ESO INS PFOV")
        angle, rotator = keywords.number("ESO TEL CHOP POSANG"), keywords.number("ESO ADA POSANG") or 0
        if not arcsec or not scale or angle is None:
            return Chopping()
        if keywords.logical("ESO TEL ROT ALTAZTRACK"):
            rotator -= 92.5
        sin, cos = (
            round(arcsec / scale * part(math.radians(angle - rotator)), 6) for part in (math.sin, math.cos)
        )
        source = "ESO TEL CHOP THROW and POSANG"
        if keywords.text("ESO SEQ CHOPNOD DIR") == "PERPENDICULAR":
            return Chopping(
                BeamPattern((-sin, -cos), (cos, -sin)), source, "the sign of the nod is unconfirmed"
            )
        return Chopping(BeamPattern.parallel((-sin, -cos)), source)


def _stack(files: list[InputFile], nodded: bool, scratch: Path) -> Image:
    """One frame on the grid of the first nod A, with jittered pairs moved onto it by whole pixels."""
    if all("MJD-OBS" in file.keywords for file in files):
        files = sorted(files, key=lambda file: file.keywords.number("MJD-OBS") or 0)
    for file in files:
        if (position := file.keywords.text("ESO SEQ NODPOS")) not in ("A", "B"):
            raise InputError(f"{file.name}: ESO SEQ NODPOS is {position!r}, not A or B")
    first, second = ([f for f in files if f.keywords.text("ESO SEQ NODPOS") == nod] for nod in "AB")
    if not first or (nodded and not second):
        have, lack = "AB" if first else "BA"
        raise InputError(
            f"{files[0].name}: holds nod {have} and no file of its set-up holds nod {lack}; give both"
            + ", or --nod none for chopping alone" * bool(first)
        )
    pairs = list(zip(first, second, strict=False)) if nodded else [(file,) for file in first]
    used = [file for pair in pairs for file in pair]
    name = f"{first[0].name} and {len(used) - 1} more" if len(used) > 1 else first[0].name
    check_same_size(name, (hdu for file in used for hdu in _images(file)))
    timed = all(_seconds(file) for file in used)

    def repeats() -> Iterator[Array]:
        for pair in pairs:
            left, top = np.rint(_jitter(first[0]) - _jitter(pair[0])).astype(int).tolist()
            for cycles in zip(*map(_chop_cycles, pair), strict=False):
                rates = [cycle / (_seconds(f) if timed else 1) for cycle, f in zip(cycles, pair, strict=True)]
                image = rates[0] - rates[1] if nodded else rates[0]
                if image.shape == _AQUARIUS:
                    image = read_box(image[_LIT.slices], _LIT, Box.of(_AQUARIUS), np.float64)
                yield read_box(image, Box.of(image.shape, (top, left)), Box.of(image.shape), np.float64)

    keywords = first[0].keywords_of(_images(first[0])[0]).updated({"BUNIT": "adu/s" if timed else "adu"})
    left_out = [
        f"{file.name} has no partner in the other nod and is left out" for file in files if file not in used
    ]
    return average(name, repeats(), keywords, scratch, left_out)


def _chop_cycles(file: InputFile) -> Iterator[Array]:
    """Chop A minus chop B, for each cycle that the file holds."""
    images = _images(file)
    sides = [
        [hdu for hdu in images if hdu.keywords.text("ESO DET FRAM TYPE") == f"HCYCLE{k}"] for k in (1, 2)
    ]
    if file.keywords_of(images[0]).text("ESO DET FRAM FORMAT") == "CUBE-EXT":
        yield from _burst_cycles(file, images[0])
    elif any(sides):
        for on, off in zip(*sides, strict=False):
            yield read_plane(file, on) - read_plane(file, off)
    elif len(images) == 1:
        # The older detector's cubes end with the mean difference, and some files hold nothing else.
        yield read_plane(file, images[0], plane_count(images[0]) - 1)
    else:
        raise InputError(f"{file.name}: none of its extensions has ESO DET FRAM TYPE = HCYCLE1 or HCYCLE2")


def _burst_cycles(file: InputFile, cube: Hdu) -> Iterator[Array]:
    keywords = file.keywords_of(cube)
    run = int((keywords.number("ESO DET NDIT") or 0) / (keywords.number("ESO DET NAVRG") or 1))
    if run < 1:
        raise InputError(f"{file.name}: a burst needs ESO DET NDIT and NAVRG to tell the chop sides apart")
    # The chopper is still moving during the first plane of a side. Bursts are taken to start in chop B.
    moving = int(run >= 4)
    for start in range(0, plane_count(cube) - 2 * run + 1, 2 * run):
        off, on = (mean_plane(file, cube, range(at + moving, at + run)) for at in (start, start + run))
        yield on - off


def _images(file: InputFile) -> list[Hdu]:
    if not (images := [hdu for hdu in file.hdus if len(hdu.shape) >= 2]):
        raise InputError(f"{file.name}: holds no image")
    return images


def _seconds(file: InputFile) -> float:
    return max(file.keywords.number("ESO DET SEQ1 DIT", "ESO DET DIT") or 0, 0)


def _jitter(file: InputFile) -> Array:
    """How far the sources have been moved on the detector, as (dx, dy)."""
    return np.array([file.keywords.number(f"ESO SEQ CUMOFFSET{axis}") or 0 for axis in "XY"])
