"""T-ReCS, CanariCam and Michelle, whose raw files have an extension for each nod, and `midir` products."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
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
from ..throws.detection import distance_either_way
from .base import (
    Chopping,
    Exposure,
    Instrument,
    check_same_size,
    is_in_beam,
    mean_exposure,
    plane_difference,
    read_plane,
    subtracted,
)
from .repeats import NodPair, Reader, pair_nods
from .stacking import Stack, stack


class Gemini(Instrument):
    """The conventions that the three cameras share."""

    columns = 320
    channel_period = 20
    mode_key: str
    angle_key: str
    caveat: str
    raw_planes: int
    """The planes in each saveset of a raw file: chop A and chop B, after their difference if there are 3."""
    nod_order: str
    """The order of the nods in extensions that do not name theirs, unless CYCLE gives another."""
    exposure_keys: tuple[str, ...]
    """The keywords whose product is the time on the source in one saveset."""
    exposure_unit: float
    """The seconds in one unit of that product."""

    def exposure(self, keywords: Keywords) -> Exposure | None:
        # A saveset is the sum of its frames, and the savesets are averaged.
        factors = [keywords.number(key) or 0 for key in self.exposure_keys]
        if min(factors) > 0:
            return Exposure(self.exposure_unit * math.prod(factors), " × ".join(self.exposure_keys))
        return super().exposure(keywords)

    def is_raw(self, file: InputFile) -> bool:
        return bool(self._nods(file))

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
            caveat = "the sign of the nod is unconfirmed"
            return Chopping(BeamPattern(nod, None), "NODTHROW and NODPA", caveat)
        if not chop:
            return Chopping(divisor=divisor, nodded=chopped and nodded)
        source = f"CHPTHROW and {self.angle_key}"
        opposite = (-chop[0], -chop[1])
        if not chopped:
            return Chopping(BeamPattern(opposite, None), source, "the nod is taken as opposite to that chop")
        if not nodded:
            nod = None
        elif not nod or distance_either_way(nod, chop) <= 1:
            nod = opposite
        return Chopping(BeamPattern(chop, nod), source, self.caveat, divisor=divisor)

    def _mode(self, name: str, keywords: Keywords) -> tuple[bool, bool]:
        """Return whether it was chopped, and whether it was nodded."""
        mode = keywords.text(self.mode_key)
        if mode and "CHOP" not in mode and "NOD" not in mode:
            cause = f"was neither chopped nor nodded ({self.mode_key} is {keywords[self.mode_key]!r})"
            raise InputError(cause, code="not-chopped", file=name)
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

    def reduce_file(self, file: InputFile, options: ReadOptions, scratch: Path) -> Stack:
        keywords = file.keywords
        nods = self._nods(file)
        warnings = []
        chopped, nodded = self._mode(file.name, keywords)
        check_same_size(file.name, nods)
        cards = Keywords({"BUNIT": "adu", **file.keywords_of(nods[0])})
        if chopped and nodded and len(nods) == 1:
            nodded = False
            cards[self.mode_key] = "chop"
            cause = "holds a single nod, and is read as its chop difference, with two beams"
            warnings.append(doubtful("single-nod", cause))
        if keywords.text("COMPSTAT") not in ("", "COMPLETE"):
            cause = f"the observation did not finish (COMPSTAT is {keywords['COMPSTAT']!r})"
            warnings.append(doubtful("unfinished-observation", cause))
        order = keywords.text("CYCLE") if keywords.text("CYCLE") in ("AB", "ABBA") else self.nod_order
        nods_a, nods_b = _sides(nods, order if nodded else "A")
        groups = pair_nods(nods_a, nods_b) if nodded else [(nod,) for nod in (nods_a or nods_b).values()]
        in_b = {nod.index for nod in nods_b.values()}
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
        return stack(file.name, pairs, cards, options, scratch, warnings)

    def _savesets(self, file: InputFile, nod: Hdu, chopped: bool, in_b: bool) -> list[Reader]:
        prepared = "TPREPARE" in file.keywords or "MPREPARE" in file.keywords
        planes = nod.axes[-3] if len(nod.axes) > 3 or (chopped and len(nod.axes) == 3) else 1
        expected = 3 if prepared else self.raw_planes
        if planes != expected and (chopped or planes > 1):
            cause = f"HDU {nod.index} has {planes} chop planes, not {expected}"
            raise InputError(cause, code="bad-raw-file", file=file.name)
        # In a prepared file, nod B's sign has been reversed already.
        sign = -1 if in_b else 1

        def formed(difference: int, on: int) -> Array:
            exposures = mean_exposure(file, nod, [on]), mean_exposure(file, nod, [on + 1])
            return subtracted(*exposures, read_plane(file, nod, difference))

        def read(first: int) -> Array:
            if prepared and planes == 3:
                return sign * formed(first + 2, on=first)
            if "MPREPARE" in file.keywords:
                return sign * mean_exposure(file, nod, [first])
            if not chopped:
                return mean_exposure(file, nod, range(first, first + planes)[-2:])
            if planes == 3:
                return formed(first, on=first + 1)
            return plane_difference(file, nod, [first], [first + 1])

        bad = {nod.keywords.number(key) for key in nod.keywords if key.startswith("BADSET")}
        starts = enumerate(range(0, nod.plane_count, planes), 1)
        return [partial(read, first) for saveset, first in starts if saveset not in bad]


def _sides(nods: list[Hdu], order: str) -> list[dict[float, Hdu]]:
    """Return the good nods A and the good nods B, each under its place in the sequence."""
    # Michelle's nods are known only by their place, which FRAMEID keeps even if one is lost.
    places = [int(nod.keywords.number("FRAMEID") or 0) - 1 for nod in nods]
    if not all(before < after for before, after in pairwise([-1, *places])):
        places = list(range(len(nods)))
    sides: defaultdict[str, dict[float, Hdu]] = defaultdict(dict)
    for place, nod in zip(places, nods, strict=True):
        if "BADNOD" not in nod.keywords or nod.keywords.logical("BADNOD") is False:
            side = nod.keywords.text("NOD") or order[place % len(order)]
            # Of two neighbours, the one of the same nod set is nearer.
            sides[side][place + (nod.keywords.number("NODSET") or 0) / 4] = nod
    return [sides["A"], sides["B"]]


def _offset(keywords: Keywords, length_key: str, angle_key: str) -> Offset | None:
    arcsec = keywords.number(length_key)
    angle = keywords.number(angle_key)
    return sky_offset(keywords, arcsec, angle) if arcsec and angle is not None else None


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

    def disperser(self, keywords: Keywords) -> str | None:
        return next((key for key in ("GRATING", "SLIT") if is_in_beam(keywords, key)), None)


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

    def disperser(self, keywords: Keywords) -> str | None:
        # Its images name a slit and a grating too, which are then out of the beam.
        return "CAMERA" if keywords.text("CAMERA").startswith("SPEC") else None
