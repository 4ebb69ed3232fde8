"""Michelle at Gemini North."""

from __future__ import annotations

from ...core.frame import Array
from ...io.hdus import Hdu
from ...io.images import InputFile
from ...io.keywords import Keywords
from .gemini import Gemini
from .planes import read_exposure, read_plane, with_saturation


class Michelle(Gemini):
    name = "Michelle"
    mode_key = "MODE"
    angle_key = "CHPANGLE"
    caveat = "CHPTHROW is taken as the whole throw, though it may be half"
    exposure_keys, exposure_unit = ("EXPOSURE", "NUMEXPOS"), 1.0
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
