"""Michelle at Gemini North."""

from __future__ import annotations

from ..core.frame import Array
from ..files.hdus import Hdu
from ..files.images import InputFile
from ..files.keywords import Keywords
from .gemini import Gemini
from .repeats import read_plane


class Michelle(Gemini):
    name = "Michelle"
    mode_key = "MODE"
    angle_key = "CHPANGLE"
    doubt = "CHPTHROW is taken as the whole throw, though it may be half"
    raw_planes = 3
    nod_order = "ABBA"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME") == "MICHELLE"

    def chopped(self, file: InputFile, nod: Hdu, first: int) -> Array:
        # The planes are the difference, chop A and chop B.
        return read_plane(file, nod, first)
