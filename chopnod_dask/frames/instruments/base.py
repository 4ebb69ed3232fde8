"""The interface behind which each instrument's conventions live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...core.beams import BeamPattern
from ...io.images import Image, InputFile
from ...io.keywords import Keywords
from ...options.reading import ReadOptions
from .stacking import Stack

SAME_TIME = 0.01
"""Exposure times may differ by this share, which no calibration reaches."""


@dataclass(frozen=True)
class Chopping:
    """What a header says of the beams in a difference image."""

    pattern: BeamPattern | None = None
    source: str = ""
    """The keywords that gave the pattern."""
    caveat: str = ""
    """What is unconfirmed about their convention; users are told when the pixels cannot settle it."""
    normalised: bool = False
    """Whether a pipeline has scaled it so that a source's positive beam has the flux itself."""
    divisor: int | None = 1
    """By which a pipeline has divided f, however many beams it has; None where nothing says so."""
    divisor_caveat: str = ""
    """What is unconfirmed about that; users are told unless they give the scale."""
    nodded: bool = True
    """False for one nod's chop difference, where the header does not give the `pattern`."""
    sign_in_doubt: bool = False
    """Whether a raw file's sign is less sure than its nod. Four beams cannot tell which of them is wrong."""
    fault: str = ""
    """Why no throw can describe the image, if none can. It is then refused without --throw none."""


class Exposure(NamedTuple):
    """The time with which an image's counts may have grown."""

    seconds: float
    source: str
    """The keywords that give it."""


def stated_exposure(keywords: Keywords) -> Exposure | None:
    """Return the exposure time in the usual keywords, if any has one."""
    for key in "EXPTIME", "EXPOSURE", "ITIME", "INTTIME", "TEXP", "ESO DET DIT":
        seconds = keywords.number(key) or 0
        if seconds > 0:
            return Exposure(seconds, key)
    return None


class Instrument:
    """Subclasses are listed in `registry.INSTRUMENTS`."""

    name: str
    pairs_files = False
    """Whether several raw files go into one difference."""

    def recognises(self, keywords: Keywords) -> bool:
        raise NotImplementedError

    def channel_period(self, image: Image) -> int | None:
        """As `Frame.channel_period`: how many columns apart the readout repeats in this image."""
        return None

    def disperser(self, keywords: Keywords) -> str | None:
        """The keyword which shows that a file holds a spectrum, if it does."""
        return None

    def orientation(self, keywords: Keywords) -> float | None:
        """The position angle of the y axis in degrees, but for a constant; None where it is not known."""
        return None

    def exposure(self, keywords: Keywords) -> Exposure | None:
        """Return the time with which the counts of a difference may have grown, if the header gives it."""
        return stated_exposure(keywords)

    def is_raw(self, file: InputFile) -> bool:
        """Whether the file needs `reduce`, or holds a difference image already."""
        return False

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        """The differences that a run's raw files make, each under the index of its first file."""
        raise NotImplementedError

    def read(self, file: InputFile) -> Image:
        """The difference image of a file that is not raw."""
        return file.image()

    def chopping(self, image: Image) -> Chopping:
        raise NotImplementedError


def is_in_beam(keywords: Keywords, key: str) -> bool:
    """Whether the wheel that this keyword describes is set to a slit or a grating."""
    name = keywords.text(key)
    return bool(name) and not any(word in name for word in ("OPEN", "MIRROR", "NONE", "UNKNOWN", "INDEF"))
