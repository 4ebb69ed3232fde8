"""The readers of T-ReCS, CanariCam and Michelle, whose files have an extension for each nod, and Gemini's
`midir` products."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from ...core.beams import BeamPattern, Offset
from ...core.errors import InputError
from ...core.frame import Array
from ...core.problems import abridged, doubtful
from ...io.headers import Hdu, Keywords
from ...io.images import Image, InputFile
from ...io.wcs import sky_offset
from ...options.reading import ReadOptions
from .base import (
    Chopping,
    Exposure,
    Instrument,
    check_same_size,
    is_in_beam,
    mean_plane,
    plane_count,
    plane_difference,
    read_exposure,
    read_plane,
    with_saturation,
)
from .repeats import NodPair, Reader, pair_nods
from .stacking import Stack, stack

_COLUMNS, _CHANNEL_WIDTH = 320, 20
"""Sixteen channels of adjacent columns are read side by side."""


class Gemini(Instrument):
    """The conventions that the three cameras share."""

    mode_key: str
    angle_key: str
    caveat: str
    raw_planes: int
    """Planes in each saveset of a raw file."""
    nod_order: str
    """The order of the nods in extensions that do not name theirs, unless CYCLE gives another."""
    exposure_keys: tuple[str, ...]
    """The keywords whose product is the time on the source in one saveset."""
    exposure_unit: float
    """The seconds in one unit of that product."""

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        """Return chop A minus chop B of the raw saveset that starts at this plane."""
        raise NotImplementedError

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == _COLUMNS else None

    def exposure(self, keywords: Keywords) -> Exposure | None:
        # A saveset is the sum of its frames, and the savesets are averaged.
        factors = [keywords.number(key) or 0 for key in self.exposure_keys]
        if min(factors) > 0:
            return Exposure(self.exposure_unit * math.prod(factors), " × ".join(self.exposure_keys))
        return super().exposure(keywords)

    def is_raw(self, file: InputFile) -> bool:
        return bool(self._nods(file))

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        return {index: self._stack(file, options, scratch) for index, file in enumerate(files)}

    def read(self, file: InputFile) -> Image:
        image = file.image()
        # A stack's second extension is the scatter between nod pairs, not the variance of their mean.
        return dataclasses.replace(image, variance=None) if "MISTACK" in image.keywords else image

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        chopped, nodded = self._mode(image.name, keywords)
        # A stack is the mean of the two nods.
        divisor = 2 if chopped and nodded and ("MISTACK" in keywords or "MIREG" in keywords) else 1
        chop = _offset(keywords, "CHPTHROW", self.angle_key)
        nod = _offset(keywords, "NODTHROW", "NODPA")
        if nod and not chopped:
            return Chopping(
                BeamPattern(nod, None), "NODTHROW and NODPA", "the sign of the nod is unconfirmed"
            )
        if not chop:
            return Chopping(divisor=divisor, nodded=chopped and nodded)
        source = f"CHPTHROW and {self.angle_key}"
        opposite = (-chop[0], -chop[1])
        if not chopped:
            return Chopping(BeamPattern(opposite, None), source, "the nod is taken as opposite to that chop")
        if not nodded:
            nod = None
        elif not nod or min(math.dist(nod, chop), math.dist(nod, opposite)) <= 1:
            nod = opposite
        return Chopping(BeamPattern(chop, nod), source, self.caveat, divisor=divisor)

    def _mode(self, name: str, keywords: Keywords) -> tuple[bool, bool]:
        """Return whether it was chopped, and whether it was nodded."""
        mode = keywords.text(self.mode_key)
        if mode and "CHOP" not in mode and "NOD" not in mode:
            raise InputError(
                f"{name}: was neither chopped nor nodded ({self.mode_key} is {keywords[self.mode_key]!r})",
                code="not-chopped",
            )
        return not mode or "CHOP" in mode, mode != "CHOP"

    def _nods(self, file: InputFile) -> list[Hdu]:
        """Return the extensions that each hold one nod; none in a stack."""
        cubes = [hdu for hdu in file.hdus[1:] if len(hdu.shape) > 2]
        if cubes:
            return cubes
        # Without chopping, a nod of one saveset is a plain image.
        images = [hdu for hdu in file.hdus[1:] if len(hdu.shape) == 2 and hdu.name in ("", "SCI")]
        mode = file.keywords.text(self.mode_key)
        return images if len(images) > 1 and mode and "CHOP" not in mode else []

    def _stack(self, file: InputFile, options: ReadOptions, scratch: Path) -> Stack:
        keywords = file.keywords
        nods = self._nods(file)
        warnings = []
        chopped, nodded = self._mode(file.name, keywords)
        check_same_size(file.name, nods)
        alone = chopped and nodded and len(nods) == 1
        if alone:
            nodded = False
            cause = "holds a single nod, and is read as its chop difference, with two beams"
            warnings.append(doubtful("single-nod", cause))
        if keywords.text("COMPSTAT") not in ("", "COMPLETE"):
            cause = f"the observation did not finish (COMPSTAT is {keywords['COMPSTAT']!r})"
            warnings.append(doubtful("unfinished-observation", cause))
        order = keywords.text("CYCLE") if keywords.text("CYCLE") in ("AB", "ABBA") else self.nod_order
        sides = self._sides(nods, order if nodded else "A")
        groups: list[tuple[Hdu, ...]] = [(nod,) for nod in (sides[0] or sides[1]).values()]
        if nodded:
            first, second = (list(side.values()) for side in sides)
            groups = [(first[a], second[b]) for a, b in pair_nods(list(sides[0]), list(sides[1]))]
        in_b = {nod.index for nod in sides[1].values()}
        used = {nod.index for group in groups for nod in group}
        unused = [str(nod.index) for nod in nods if nod.index not in used]
        if unused:
            cause = (
                f"{len(unused)} of its {len(nods)} nods are marked bad or have no partner, "
                f"and are left out (HDU {abridged(unused, 10)})"
            )
            warnings.append(doubtful("nods-left-out", cause, count=len(unused)))
        pairs = [
            NodPair(
                "HDU " + " and ".join(str(nod.index) for nod in group),
                [self._savesets(file, nod, chopped, in_b=nod.index in in_b) for nod in group],
            )
            for group in groups
        ]
        cards = Keywords(
            {"BUNIT": "adu", **file.keywords_of(nods[0])} | ({self.mode_key: "chop"} if alone else {})
        )
        return stack(file.name, pairs, cards, options, scratch, warnings)

    def _sides(self, nods: list[Hdu], order: str) -> list[dict[float, Hdu]]:
        """Return the good nods A and the good nods B, each under its place in the sequence."""
        # Michelle's nods are known only by their place, which FRAMEID keeps even if one is lost.
        places = [int(nod.keywords.number("FRAMEID") or 0) - 1 for nod in nods]
        if not all(before < after for before, after in pairwise([-1, *places])):
            places = list(range(len(nods)))
        return [
            {
                # Of two neighbours, the one of the same nod set is nearer.
                place + (nod.keywords.number("NODSET") or 0) / 4: nod
                for place, nod in zip(places, nods, strict=True)
                if (nod.keywords.text("NOD") or order[place % len(order)]) == beam and not _is_bad(nod)
            }
            for beam in "AB"
        ]

    def _savesets(self, file: InputFile, nod: Hdu, chopped: bool, in_b: bool) -> list[Reader]:
        prepared = "TPREPARE" in file.keywords or "MPREPARE" in file.keywords
        planes = nod.axes[-3] if len(nod.axes) > 3 or (chopped and len(nod.axes) == 3) else 1
        expected = 3 if prepared else self.raw_planes
        if planes != expected and (chopped or planes > 1):
            raise InputError(
                f"{file.name}: HDU {nod.index} has {planes} chop planes, not {expected}", code="bad-raw-file"
            )

        # In a prepared file, nod B's sign has been reversed already.
        sign = -1 if in_b else 1

        def read(first: int) -> Array:
            if prepared and planes == 3:
                on, off = (read_exposure(file, nod, first + side) for side in (0, 1))
                return sign * with_saturation(read_plane(file, nod, first + 2), on, off)
            if "MPREPARE" in file.keywords:
                return sign * read_exposure(file, nod, first)
            if chopped:
                return self.chopped(file, nod, first)
            return mean_plane(file, nod, range(first, first + planes)[-2:])

        bad = {nod.keywords.number(key) for key in nod.keywords if key.startswith("BADSET")}
        starts = enumerate(range(0, plane_count(nod), planes), 1)
        return [partial(read, first) for saveset, first in starts if saveset not in bad]


def _offset(keywords: Keywords, length_key: str, angle_key: str) -> Offset | None:
    arcsec = keywords.number(length_key)
    angle = keywords.number(angle_key)
    return sky_offset(keywords, arcsec, angle) if arcsec and angle is not None else None


def _is_bad(nod: Hdu) -> bool:
    return "BADNOD" in nod.keywords and nod.keywords.logical("BADNOD") is not False


class Trecs(Gemini):
    """T-ReCS at Gemini South."""

    name = "T-ReCS"
    mode_key = "OBSMODE"
    angle_key = "CHPPA"
    caveat = "CHPTHROW is taken as the whole throw and CHPPA as east of north"
    exposure_keys = ("FRMTIME", "FRMCOADD", "CHPCOADD")
    exposure_unit = 1e-3
    raw_planes = 2
    nod_order = "ABAB"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME").replace("-", "") == self.name.upper().replace("-", "")

    def disperser(self, keywords: Keywords) -> str | None:
        return next((key for key in ("GRATING", "SLIT") if is_in_beam(keywords, key)), None)

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        return plane_difference(file, nod, [first], [first + 1])


class CanariCam(Trecs):
    """The twin of T-ReCS at the Gran Telescopio Canarias."""

    name = "CanariCam"


class Michelle(Gemini):
    """Michelle at Gemini North."""

    name = "Michelle"
    mode_key = "MODE"
    angle_key = "CHPANGLE"
    caveat = "CHPTHROW is taken as the whole throw, though it may be half"
    exposure_keys = ("EXPOSURE", "NUMEXPOS")
    exposure_unit = 1.0
    raw_planes = 3
    nod_order = "ABBA"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME") == "MICHELLE"

    def disperser(self, keywords: Keywords) -> str | None:
        # Its images name a slit and a grating too, which are then out of the beam.
        return "CAMERA" if keywords.text("CAMERA").startswith("SPEC") else None

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        # The planes are the difference, chop A and chop B.
        on, off = (read_exposure(file, nod, first + side) for side in (1, 2))
        return with_saturation(read_plane(file, nod, first), on, off)
