"""TIMMI2 at ESO's 3.6 m telescope. A raw file holds the chop difference of one nod, then its background."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...imaging.robust import median
from ...io.headers import Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions
from .base import Chopping, Instrument, plane_count, read_plane
from .stacking import Stack, staged

_COLUMNS, _CHANNEL_WIDTH = 320, 20
_LIT = 0.5
"""A pixel with less than this share of the usual background is dead, or lies behind the field stop."""


class Timmi2(Instrument):
    """The reader of TIMMI2's raw files."""

    name = "TIMMI2"

    def recognises(self, keywords: Keywords) -> bool:
        return keywords.text("INSTRUME").replace("-", "") == "TIMMI2"

    def channel_period(self, image: Image) -> int | None:
        return _CHANNEL_WIDTH if image.pixels.shape[1] == _COLUMNS else None

    def disperser(self, keywords: Keywords) -> str | None:
        return "ESO OBS OBTYPE" if "SPEC" in keywords.text("ESO OBS OBTYPE") else None

    def is_raw(self, file: InputFile) -> bool:
        return len(file.science().shape) == 3

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        return {index: Stack(_difference(file, scratch)) for index, file in enumerate(files)}

    def chopping(self, image: Image) -> Chopping:
        # No keyword is known to give the throw.
        return Chopping(nodded=image.keywords.logical("NODDING") is not False)


def _difference(file: InputFile, scratch: Path) -> Image:
    hdu = file.science()
    if plane_count(hdu) != 2:
        raise InputError(
            f"{file.name}: a raw TIMMI2 file has 2 planes, the chop difference and the background, "
            f"not {plane_count(hdu)}; choose the difference with --plane",
            code="bad-raw-file",
        )
    difference, background = (read_plane(file, hdu, index) for index in (0, 1))
    difference[~(background >= _LIT * median(background))] = np.nan
    keywords = Keywords({"BUNIT": "adu", **file.keywords_of(hdu), "NODDING": False})
    return Image(file.name, staged(difference, scratch), keywords)
