"""What the instruments' readers share: their interface, the usual keywords, and reading raw planes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.beams import NO_THROW, BeamPattern, Offset
from ...core.errors import InputError
from ...core.frame import Array
from ...core.limits import MAX_RAW_SIDE, check_shape, shape_text
from ...io.headers import Hdu, Keywords
from ...io.images import Image, InputFile
from ...io.pixels import read_part
from ...options.reading import ReadOptions, with_nod
from ..defects.saturation import saturation_marked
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
    """The number by which a pipeline has divided f, however many beams it has; None where nothing says so."""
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
    coadds: float = 1
    """The number of exposures that were added or averaged. The time may be that of one or of all."""


def stated_exposure(keywords: Keywords) -> Exposure | None:
    """Return the exposure time in the usual keywords, if any has one."""
    for key in "EXPTIME", "EXPOSURE", "ITIME", "INTTIME", "TEXP", "ESO DET DIT":
        seconds = keywords.number(key) or 0
        if seconds > 0:
            return Exposure(seconds, key, keywords.number("COADDS", "NCOADDS", "NCOADD") or 1)
    return None


class DifferenceImage(NamedTuple):
    """A chop-nod difference image, and what its instrument's keywords say of it."""

    image: Image
    reader: str
    chopping: Chopping
    channel_period: int | None = None
    repeats: dict[str, Any] | None = None
    """The record of how its repeats were averaged, if it is a raw observation."""
    orientation: float | None = None
    """The position angle of the y axis in degrees, but for a constant, if it is known."""
    exposure: Exposure | None = None
    formed_here: bool = False
    """Whether it was subtracted here from exposures, so that it is known to hold f."""


class Instrument:
    """The conventions of one instrument's files. Subclasses are listed in `registry.INSTRUMENTS`.

    The class itself stands for an instrument of which nothing is known.
    """

    name = "difference image"
    """The name in reports. It is also the value of INSTRUME, but for case and hyphens."""
    columns = 0
    """The width of the detector in pixels."""
    channel_period = 0
    """The number of columns after which its readout repeats."""
    pairs_files = False
    """Whether several raw files go into one difference."""

    def keeps_readout(self, image: Image) -> bool:
        """Return whether an image's columns are still those of the detector."""
        return image.pixels.shape[1] == self.columns

    def disperser(self, keywords: Keywords) -> str | None:
        """Return the keyword which shows that a file holds a spectrum, if it does."""
        return None

    def orientation(self, keywords: Keywords) -> float | None:
        """Return the position angle of the y axis in degrees, but for a constant; None if it is unknown."""
        return None

    def exposure(self, keywords: Keywords) -> Exposure | None:
        return stated_exposure(keywords)

    def is_raw(self, file: InputFile) -> bool:
        """Return whether the file needs `reduce`, or holds a difference image already."""
        return False

    def reduce(self, files: dict[int, InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        """Return the differences that a run's numbered raw files make, each under its first file's number."""
        return {number: self.reduce_file(file, options, scratch) for number, file in files.items()}

    def reduce_file(self, file: InputFile, options: ReadOptions, scratch: Path) -> Stack:
        raise NotImplementedError

    def read(self, file: InputFile) -> Image:
        """Return the difference image of a file that is not raw."""
        return file.image()

    def chopping(self, image: Image) -> Chopping:
        return Chopping(divisor=None)


def is_in_beam(keywords: Keywords, key: str) -> bool:
    """Return whether the wheel that this keyword describes is set to a slit or a grating."""
    name = keywords.text(key)
    return bool(name) and not any(word in name for word in ("OPEN", "MIRROR", "NONE", "UNKNOWN", "INDEF"))


def carded_pattern(image: Image) -> BeamPattern | None:
    """Return the pattern that our own keywords state, if they state one."""
    if image.keywords.text("CHOPDX") == "NONE":
        return NO_THROW
    chop = _offset(image, "CHOPDX", "CHOPDY")
    if chop is None:
        return None
    if image.keywords.text("NODMODE") == "NONE":
        return BeamPattern(chop, None)
    return with_nod(chop, _offset(image, "NODDX", "NODDY"))


def _offset(image: Image, *keys: str) -> Offset | None:
    if not any(key in image.keywords for key in keys):
        return None
    dx, dy = map(image.keywords.number, keys)
    if dx is None or dy is None:
        key = keys[dx is not None]
        fault = f"is {image.keywords[key]!r}, not a number" if key in image.keywords else "is missing"
        remedy = "mend the header or give --throw DX,DY"
        raise InputError(f"{key} {fault}", remedy, code="bad-throw", file=image.name)
    return dx, dy


def read_plane(file: InputFile, hdu: Hdu, index: int) -> Array:
    """Read a plane in double precision, since the background is far brighter than the sources."""
    check_shape(file.name, hdu.shape[-2:], MAX_RAW_SIDE)
    return read_part(file.plane(hdu, index))


def mean_exposure(file: InputFile, hdu: Hdu, planes: Sequence[int] = (0,)) -> Array:
    """Return the mean of planes that are not differences yet, with infinity where one is saturated."""
    exposures = (saturation_marked(read_plane(file, hdu, index))[:, :] for index in planes)
    return np.asarray(sum(exposures)) / len(planes)


def plane_difference(file: InputFile, hdu: Hdu, on: Sequence[int], off: Sequence[int]) -> Array:
    return subtracted(mean_exposure(file, hdu, on), mean_exposure(file, hdu, off))


def subtracted(on: Array, off: Array, formed: Array | None = None) -> Array:
    """Subtract exposures, with infinity where one is saturated, and NaN where both are, as at a dead pixel.

    Elsewhere it is the difference that the instrument has `formed`, if that is given.
    """
    with np.errstate(invalid="ignore"):
        return on - off if formed is None else np.where(np.isinf(on) | np.isinf(off), on - off, formed)


def check_same_size(name: str, hdus: Iterable[Hdu]) -> None:
    sizes = sorted({hdu.shape[-2:] for hdu in hdus})
    if len(sizes) > 1:
        listed = ", ".join(map(shape_text, sizes))
        raise InputError(f"{name}: its exposures differ in size: {listed}", code="shapes-differ")
