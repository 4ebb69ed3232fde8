"""TIMMI2 at ESO's 3.6 m telescope. A raw file holds the chop difference of one nod, then its background."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...imaging.robust import median
from ...io.headers import Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions
from .base import Chopping, Instrument, read_plane
from .stacking import Stack, staged

_LIT = 0.5
"""A pixel with less than this share of the usual background is dead, or lies behind the field stop."""


class Timmi2(Instrument):
    """The reader of TIMMI2's raw files."""

    name = "TIMMI2"
    columns = 320
    channel_period = 20

    def disperser(self, keywords: Keywords) -> str | None:
        return "ESO OBS OBTYPE" if "SPEC" in keywords.text("ESO OBS OBTYPE") else None

    def is_raw(self, file: InputFile) -> bool:
        return len(file.science().shape) == 3

    def reduce_file(self, file: InputFile, options: ReadOptions, scratch: Path) -> Stack:
        hdu = file.science()
        if hdu.plane_count != 2:
            raise InputError(
                f"{file.name}: a raw TIMMI2 file has 2 planes, the chop difference and the background, "
                f"not {hdu.plane_count}; choose the difference with --plane",
                code="bad-raw-file",
                options={"plane": "VALUE"},
            )
        difference, background = (read_plane(file, hdu, index) for index in (0, 1))
        difference[~(background >= _LIT * median(background))] = np.nan
        keywords = Keywords({"BUNIT": "adu", **file.keywords_of(hdu), "NODDING": False})
        return Stack(Image(file.name, staged(difference, scratch), keywords))

    def chopping(self, image: Image) -> Chopping:
        # No keyword is known to give the throw.
        return Chopping(nodded=image.keywords.logical("NODDING") is not False)
