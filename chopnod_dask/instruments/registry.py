"""Sending each input to the reader of its instrument."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from ..files.images import Image, InputFile
from ..files.keywords import Keywords
from ..options.reading import ReadOptions
from .base import Chopping, Instrument
from .exposures import differences, exposures_in
from .forcast import Forcast
from .michelle import Michelle
from .trecs import CanariCam, Trecs
from .visir import Visir

INSTRUMENTS: tuple[Instrument, ...] = (Forcast(), Visir(), Trecs(), CanariCam(), Michelle())


class Difference(NamedTuple):
    """A chop-nod difference image, and what its instrument's keywords say of it."""

    image: Image
    reader: str
    chopping: Chopping
    raw: bool = False
    """Whether it was formed here, by a convention of signs that the pixels may overrule."""
    channel_period: int | None = None


def differences_of_files(files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> list[Difference]:
    """In the order of the files. Several raw files may make one difference."""
    for file in files:
        _refuse_own_output(file.name, file.keywords)
    if options.exposures:
        return differences_of_images([image for file in files for image in exposures_in(file)], options)
    found: dict[int, Difference] = {}
    raw: dict[Instrument, list[int]] = {}
    for index, file in enumerate(files):
        instrument = _instrument(file.keywords)
        if instrument and file.wanted is None and instrument.is_raw(file):
            raw.setdefault(instrument, []).append(index)
        else:
            found[index] = _interpreted(instrument.read(file) if instrument else file.image())
    for instrument, indices in raw.items():
        for first, image in instrument.reduce([files[k] for k in indices], options, scratch).items():
            found[indices[first]] = Difference(
                image,
                f"raw {instrument.name}",
                instrument.chopping(image),
                True,
                instrument.channel_period(image),
            )
    return [found[index] for index in sorted(found)]


def differences_of_images(images: Sequence[Image], options: ReadOptions) -> list[Difference]:
    if options.exposures:
        return [Difference(image, "four exposures", Chopping()) for image in differences(images)]
    return [_interpreted(image) for image in images]


def _interpreted(image: Image) -> Difference:
    _refuse_own_output(image.name, image.keywords)
    if instrument := _instrument(image.keywords):
        return Difference(
            image, instrument.name, instrument.chopping(image), False, instrument.channel_period(image)
        )
    return Difference(image, "difference image", Chopping())


def _instrument(keywords: Keywords) -> Instrument | None:
    return next((each for each in INSTRUMENTS if each.recognises(keywords)), None)


def _refuse_own_output(name: str, keywords: Keywords) -> None:
    if "CNFORMAT" in keywords:
        raise InputError(
            f"{name}: is a sky that chopnod reconstructed (it has CNFORMAT), not a chop-nod frame"
        )
