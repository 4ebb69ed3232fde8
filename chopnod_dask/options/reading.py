"""What users can say about their frames, where the files say nothing or say it wrongly."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from ..core.beams import NO_THROW, BeamPattern, Offset
from ..core.errors import usage_error
from .declaration import check_options, flag, option, optional, pair, switch

Throw = Offset | Literal["none"]
Nod = Offset | Literal["parallel", "none"]

_WORDS = {"throw": ("none",), "nod": ("parallel", "none"), "sign": ("usual", "reversed")}
_FOR_EACH_FRAME = ("throw", "throw_arcsec", "nod", "nod_arcsec", "sign")


def throw_offset(text: str) -> Any:
    """Read a throw as users type it: DX,DY, or `none`."""
    return "none" if text.strip().lower() == "none" else pair(text)


def nod_offset(text: str) -> Any:
    """Read a nod as users type it: DX,DY, or `parallel`, or `none`."""
    word = text.strip().lower()
    if word in _WORDS["nod"]:
        return word
    try:
        return pair(text)
    except ValueError:
        raise ValueError(f"expected two numbers like 12.5,-7, or parallel, or none, not {text!r}") from None


def sign_word(text: str) -> str:
    """Read a frame's sign as users type it: `usual` or `reversed`."""
    word = text.strip().lower()
    if word not in _WORDS["sign"]:
        raise ValueError(f"expected usual or reversed, not {text!r}")
    return word


def sky_offsets(help: str, **details: Any) -> Any:
    """Return the dataclass field of a repeated option whose values are a length and an angle on the sky."""
    return optional(help, pair, "LENGTH,PA", repeated=True, unit="arcsec,deg", **details)


def with_nod(throw: Throw, nod: Nod | None) -> BeamPattern:
    """Return the pattern for a throw and a nod as the options give them."""
    if throw == "none":
        return NO_THROW
    if nod is None or nod == "parallel":
        return BeamPattern.parallel(throw)
    chop = float(throw[0]), float(throw[1])
    return BeamPattern(chop, None if nod == "none" else (float(nod[0]), float(nod[1])))


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read the frames. A tuple holds one entry for all frames or one for each; None says nothing."""

    throw: tuple[Throw | None, ...] | None = optional(
        "chop throw in pixels, once or once for each frame; none if no negative beam is on the frame "
        "(default: from the header, else the pixels)",
        throw_offset,
        "DX,DY|none",
        repeated=True,
        takes_auto=True,
        unit="pix,pix",
    )
    throw_arcsec: tuple[Offset | None, ...] | None = sky_offsets(
        "chop throw on the sky: arcseconds, and position angle in degrees east of north", takes_auto=True
    )
    nod: tuple[Nod | None, ...] | None = optional(
        "nod in pixels; parallel for three beams; none for chopping alone",
        nod_offset,
        "DX,DY|parallel|none",
        repeated=True,
        takes_auto=True,
        unit="pix,pix",
    )
    nod_arcsec: tuple[Offset | None, ...] | None = sky_offsets(
        "nod on the sky: arcseconds, and position angle in degrees east of north", takes_auto=True
    )
    halved: bool | None = optional(
        "the files hold f/2, half the chop-nod difference (default: as the instrument does)", switch
    )
    sign: tuple[Literal["usual", "reversed"] | None, ...] | None = optional(
        "sign of the frames, once or once for each frame; it is reversed if their sources are negative",
        sign_word,
        "usual|reversed",
        repeated=True,
        takes_auto=True,
    )
    per_second: bool | None = optional(
        "divide frames in counts by their exposure times (default: refuse times that differ)", switch
    )
    mix_bands: bool = option(False, "average frames of different filters or wavelengths", switch)
    hdu: str | None = optional(
        "extension that holds the image: its number, NAME or NAME,VERSION", metavar="HDU"
    )
    plane: int | None = optional("plane of a cube that holds the image, counted from 1", int, "N", least=1)
    exposures: bool = option(
        False,
        "the files are plain exposures: chop A and B of nod A, then of nod B; "
        "or a cube of chop cycles for each nod; or pairs, with --nod none",
        switch,
    )
    register: bool = option(
        True,
        "align repeats, nods and frames on their sources, and drop spoilt repeats (default: yes)",
        switch,
    )
    grid: Path | None = optional(
        "build a mosaic on the WCS and size of this FITS file or text header", Path, "FILE"
    )
    aligned: bool = option(False, "take the frames as aligned pixel for pixel, whatever their WCS", switch)

    def __post_init__(self) -> None:
        for name in _FOR_EACH_FRAME:
            object.__setattr__(self, name, entries_by_frame(name, getattr(self, name)))
        check_options(self)
        if self.grid is not None and self.aligned:
            raise usage_error("--grid places frames by their WCS, which --aligned ignores; give only one")

    def for_each(self, count: int) -> list[ReadOptions]:
        """Return the options of each of `count` frames, with at most one entry in a tuple."""
        given = {name: getattr(self, name) for name in _FOR_EACH_FRAME if getattr(self, name)}
        for name, entries in given.items():
            if len(entries) not in (1, count):
                frames = "1 frame" if count == 1 else f"{count} frames"
                raise usage_error(
                    f"{flag(name)} was given {len(entries)} times for {frames}; "
                    "give it once, or once for each frame"
                )

        def own(index: int) -> dict[str, Any]:
            return {name: (each[index % len(each)],) for name, each in given.items()}

        return [replace(self, **own(index)) for index in range(count)]


def entries_by_frame(name: str, value: Any) -> tuple[Any, ...] | None:
    """Return the option `name` as a tuple of words, pairs of floats and Nones, from whatever a caller passed.

    A bare pair or word is one entry. The result is None if no entry says anything.
    """

    def entry(item: Any) -> Any:
        if item is None or (isinstance(item, str) and item in _WORDS.get(name, ())):
            return item
        first, second = map(float, () if isinstance(item, str) or name == "sign" else item)
        if not math.isfinite(first + second):
            raise ValueError
        return first, second

    try:
        try:
            entries = (entry(value),)
        except (TypeError, ValueError):
            entries = tuple(map(entry, value))
    except (TypeError, ValueError, OverflowError):
        wanted = "usual or reversed" if name == "sign" else "pairs of finite numbers"
        raise usage_error(f"{flag(name)} must be {wanted}, not {value!r}") from None
    return entries if any(item is not None for item in entries) else None
