"""What a header says of a frame: the interface of the instruments' readers, and our own keywords."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.beams import NO_THROW, BeamPattern, Offset
from ...core.errors import InputError
from ...core.frame import Array
from ...core.limits import MAX_RAW_SIDE, check_shape
from ...io.headers import Hdu, Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions, with_nod
from ..defects.saturation import Core, SaturationMasked, saturation_level
from .repeats import Averaging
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
    averaging: Averaging | None = None
    """How its repeats were averaged, if that was done here."""
    orientation: float | None = None
    """The position angle of the y axis in degrees, but for a constant, if it is known."""
    exposure: Exposure | None = None
    """The time with which its counts may have grown."""
    formed_here: bool = False
    """Whether it was subtracted here from exposures, so that it is known to hold f."""
    saturated: tuple[Core, ...] = ()
    """Where pixels were left out as saturated, once it has been mended."""
    oversampling: int = 1
    """The number of pixels along an axis that share a sample of the noise, once it has been mended."""

    @property
    def raw(self) -> bool:
        """Whether it was formed here, by a convention of signs that the pixels may overrule."""
        return self.averaging is not None


class Instrument:
    """The conventions of one instrument's files. Subclasses are listed in `registry.INSTRUMENTS`."""

    name: str
    pairs_files = False
    """Whether several raw files go into one difference."""

    def recognises(self, keywords: Keywords) -> bool:
        raise NotImplementedError

    def channel_period(self, image: Image) -> int | None:
        """Return how many columns apart the readout repeats in this image."""
        return None

    def disperser(self, keywords: Keywords) -> str | None:
        """Return the keyword which shows that a file holds a spectrum, if it does."""
        return None

    def orientation(self, keywords: Keywords) -> float | None:
        """Return the position angle of the y axis in degrees, but for a constant; None if it is unknown."""
        return None

    def exposure(self, keywords: Keywords) -> Exposure | None:
        """Return the time with which the counts of a difference may have grown, if the header gives it."""
        return stated_exposure(keywords)

    def is_raw(self, file: InputFile) -> bool:
        """Return whether the file needs `reduce`, or holds a difference image already."""
        return False

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Stack]:
        """Return the differences that a run's raw files make, each under the index of its first file."""
        raise NotImplementedError

    def read(self, file: InputFile) -> Image:
        """Return the difference image of a file that is not raw."""
        return file.image()

    def chopping(self, image: Image) -> Chopping:
        raise NotImplementedError


def is_in_beam(keywords: Keywords, key: str) -> bool:
    """Return whether the wheel that this keyword describes is set to a slit or a grating."""
    name = keywords.text(key)
    return bool(name) and not any(word in name for word in ("OPEN", "MIRROR", "NONE", "UNKNOWN", "INDEF"))


def pattern_cards(pattern: BeamPattern) -> dict[str, tuple[float | str, str]]:
    """Return the values and comments of the cards from which `carded_pattern` reads a pattern back."""
    cards: dict[str, tuple[float | str, str]] = {
        "CHOPDX": (float(pattern.chop[0]), "[pixel] chop throw along axis 1"),
        "CHOPDY": (float(pattern.chop[1]), "[pixel] chop throw along axis 2"),
    }
    if pattern.nod is None:
        cards["NODMODE"] = ("NONE", "chopped without nodding")
    elif not pattern.symmetric:
        cards["NODDX"] = (float(pattern.nod[0]), "[pixel] nod along axis 1")
        cards["NODDY"] = (float(pattern.nod[1]), "[pixel] nod along axis 2")
    return cards


def carded_pattern(image: Image) -> BeamPattern | None:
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
        raise InputError(
            f"{image.name}: {key} {fault}; mend the header or give --throw DX,DY", code="bad-throw"
        )
    return dx, dy


def plane_count(hdu: Hdu) -> int:
    return math.prod(hdu.shape[:-2])


def read_plane(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """Read a plane in double precision, since the background is far brighter than the sources, and unsigned
    counts wrap.
    """
    check_shape(file.name, hdu.shape[-2:], MAX_RAW_SIDE)
    plane = np.array(file.plane(hdu, index)[:, :], np.float64)
    plane[np.isinf(plane)] = np.nan
    return plane


def read_exposure(file: InputFile, hdu: Hdu, index: int = 0) -> Array:
    """Return a plane that is not a difference yet, with infinity where it is saturated."""
    plane = read_plane(file, hdu, index)
    rail = saturation_level(plane)
    return plane if rail is None else SaturationMasked(plane, rail)[:, :]


def subtracted(on: Array, off: Array) -> Array:
    """Subtract two exposures, with infinity where one exposure is saturated, and NaN where both are, as at a
    dead pixel.
    """
    with np.errstate(invalid="ignore"):
        return np.asarray(on - off)


def with_saturation(difference: Array, on: Array, off: Array) -> Array:
    """Return a difference that the instrument has formed, marked as `subtracted` would mark it."""
    ours = subtracted(on, off)
    return np.where(np.isinf(on) | np.isinf(off), ours, difference)


def mean_plane(file: InputFile, hdu: Hdu, indices: Sequence[int]) -> Array:
    return np.asarray(sum(read_exposure(file, hdu, index) for index in indices)) / len(indices)


def plane_difference(file: InputFile, hdu: Hdu, on: Sequence[int], off: Sequence[int]) -> Array:
    return subtracted(mean_plane(file, hdu, on), mean_plane(file, hdu, off))


def check_same_size(name: str, hdus: Iterable[Hdu]) -> None:
    sizes = sorted({hdu.shape[-2:] for hdu in hdus})
    if len(sizes) > 1:
        listed = ", ".join(" × ".join(map(str, reversed(size))) for size in sizes)
        raise InputError(f"{name}: its exposures differ in size: {listed}", code="shapes-differ")
