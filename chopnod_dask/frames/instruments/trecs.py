"""T-ReCS at Gemini South and its twin, CanariCam at the Gran Telescopio Canarias."""

from __future__ import annotations

from ...core.frame import Array
from ...io.hdus import Hdu
from ...io.images import InputFile
from ...io.keywords import Keywords
from .base import is_in_beam
from .gemini import Gemini
from .planes import plane_difference


class Trecs(Gemini):
    name = "T-ReCS"
    mode_key = "OBSMODE"
    angle_key = "CHPPA"
    caveat = "CHPTHROW is taken as the whole throw and CHPPA as east of north"
    exposure_keys, exposure_unit = ("FRMTIME", "FRMCOADD", "CHPCOADD"), 1e-3
    raw_planes = 2
    nod_order = "ABAB"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME").replace("-", "") == self.name.upper().replace("-", "")

    def disperser(self, keywords: Keywords) -> str | None:
        return next((key for key in ("GRATING", "SLIT") if is_in_beam(keywords, key)), None)

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        return plane_difference(file, nod, [first], [first + 1])


class CanariCam(Trecs):
    name = "CanariCam"
