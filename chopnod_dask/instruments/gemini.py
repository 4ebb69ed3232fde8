"""What T-ReCS, CanariCam and Michelle share: an extension for each nod, and Gemini's `midir` products."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..core.beams import BeamPattern
from ..core.errors import InputError
from ..core.frame import Array
from ..files.hdus import Hdu
from ..files.images import Image, InputFile
from ..files.keywords import Keywords
from ..files.wcs import sky_offset
from ..options.reading import ReadOptions
from .base import Chopping, Instrument
from .repeats import average, check_same_size, plane_count, read_plane

_COLUMNS, _CHANNEL_WIDTH = 320, 20
"""Sixteen channels of adjacent columns are read side by side."""


class Gemini(Instrument):
    mode_key: str
    angle_key: str
    doubt: str
    raw_planes: int
    """Planes in each saveset of a raw file."""
    nod_order: str
    """For extensions that do not name their nod."""

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        """Chop A minus chop B of the raw saveset that starts at this plane."""
        raise NotImplementedError

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == _COLUMNS else None

    def is_raw(self, file: InputFile) -> bool:
        return any(len(hdu.shape) > 2 for hdu in file.hdus[1:])

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Image]:
        return {index: self._stack(file, scratch) for index, file in enumerate(files)}

    def read(self, file: InputFile) -> Image:
        image = file.image()
        # A stack's second extension is the scatter between nod pairs, not the variance of their mean.
        return dataclasses.replace(image, variance=None) if "MISTACK" in image.keywords else image

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        nodded, halved = self._is_nodded(image.name, keywords), "MISTACK" in keywords or "MIREG" in keywords
        arcsec, angle = keywords.number("CHPTHROW"), keywords.number(self.angle_key)
        if not arcsec or angle is None or not (chop := sky_offset(keywords, arcsec, angle)):
            return Chopping(halved=halved)
        pattern = BeamPattern.parallel(chop) if nodded else BeamPattern(chop, None)
        arcsec, angle = keywords.number("NODTHROW"), keywords.number("NODPA")
        nod = sky_offset(keywords, arcsec, angle) if nodded and arcsec and angle is not None else None
        if nod and min(math.dist(nod, chop), math.dist(nod, (-chop[0], -chop[1]))) > 1:
            pattern = BeamPattern(chop, nod)
        return Chopping(pattern, f"CHPTHROW and {self.angle_key}", self.doubt, halved)

    def _is_nodded(self, name: str, keywords: Keywords) -> bool:
        mode = keywords.text(self.mode_key)
        if mode and "CHOP" not in mode:
            raise InputError(f"{name}: was not chopped ({self.mode_key} is {keywords[self.mode_key]!r})")
        return mode != "CHOP"

    def _stack(self, file: InputFile, scratch: Path) -> Image:
        keywords, warnings = file.keywords, []
        prepared = "TPREPARE" in keywords or "MPREPARE" in keywords
        planes = 3 if prepared else self.raw_planes
        nods = [hdu for hdu in file.hdus[1:] if len(hdu.shape) > 2]
        check_same_size(file.name, nods)
        if odd := next((nod for nod in nods if nod.axes[-3] != planes), None):
            raise InputError(f"{file.name}: HDU {odd.index} has {odd.axes[-3]} chop planes, not {planes}")
        if keywords.text("COMPSTAT") not in ("", "COMPLETE"):
            warnings.append(f"the observation did not finish (COMPSTAT is {keywords['COMPSTAT']!r})")
        beams = {nod.index: nod.keywords.text("NOD") or self.nod_order[k % 4] for k, nod in enumerate(nods)}

        def on_minus_off(nod: Hdu) -> Iterator[Array]:
            bad = {nod.keywords.number(key) for key in nod.keywords if key.startswith("BADSET")}
            for saveset, first in enumerate(range(0, plane_count(nod), planes), 1):
                if saveset in bad:
                    continue
                if prepared:
                    yield read_plane(file, nod, first + 2)
                else:
                    yield self.chopped(file, nod, first) * (-1 if beams[nod.index] == "B" else 1)

        sides = [[nod for nod in nods if beams[nod.index] == beam] for beam in "AB"]
        groups = (
            list(zip(*sides, strict=False))
            if self._is_nodded(file.name, keywords)
            else [(n,) for n in sides[0]]
        )
        groups = [group for group in groups if not any(_is_bad(nod) for nod in group)]
        if unused := len(nods) - sum(map(len, groups)):
            warnings.append(
                f"{unused} of its {len(nods)} nods are marked bad or have no partner, and are left out"
            )
        repeats = (
            sum(sets[1:], sets[0])
            for group in groups
            for sets in zip(*map(on_minus_off, group), strict=False)
        )
        cards = file.keywords_of(nods[0])
        return average(file.name, repeats, Keywords({"BUNIT": "adu", **cards}), scratch, warnings)


def _is_bad(nod: Hdu) -> bool:
    return "BADNOD" in nod.keywords and nod.keywords.logical("BADNOD") is not False
