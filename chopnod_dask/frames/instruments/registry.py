"""Sending each input to the reader of its instrument."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...io.headers import Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions
from ..compatibility import check_not_duplicated
from .base import Chopping, DifferenceImage, Instrument, stated_exposure
from .exposures import differences, nod_count, read_exposures
from .forcast import Forcast
from .gemini import CanariCam, Michelle, Trecs
from .stacking import Stack
from .timmi2 import Timmi2
from .visir import Visir

INSTRUMENTS: tuple[Instrument, ...] = (Forcast(), Visir(), Trecs(), CanariCam(), Michelle(), Timmi2())
_SPECTRAL_AXES = ("WAVE", "AWAV", "WAVN", "FREQ", "ENER", "VRAD", "VOPT", "VELO", "ZOPT")
"""The FITS standard's types, which any instrument's spectrum may carry."""


def instrument_of(keywords: Keywords) -> Instrument | None:
    """Return the known instrument that wrote a header, if any did."""
    name = keywords.text("INSTRUME").replace("-", "")
    return next((each for each in INSTRUMENTS if each.name.upper().replace("-", "") == name), None)


def differences_of_files(
    files: Sequence[InputFile], options: ReadOptions, scratch: Path
) -> list[DifferenceImage]:
    """Return the difference images in the order of the files. Several raw files may make one difference."""
    for file in files:
        # Before the work of averaging any, and before any complaint about a layout.
        check_is_frame(file.name, file.keywords, options)
    if options.exposures:
        _check_distinct_files(files)
        return [_of_exposures(stack, options) for stack in read_exposures(files, options, scratch)]
    found: dict[int, DifferenceImage] = {}
    for group in file_groups(dict(enumerate(files))):
        found |= differences_of_group(group, options, scratch)
    return [found[index] for index in sorted(found)]


def file_groups(files: dict[int, InputFile]) -> Iterable[dict[int, InputFile]]:
    """Return numbered files in groups that can be read apart. Only raw files that are paired share one."""
    groups: dict[Instrument | int, dict[int, InputFile]] = {}
    for index, file in files.items():
        instrument = _instrument_if_raw(file)
        groups.setdefault(instrument if instrument and instrument.pairs_files else index, {})[index] = file
    return groups.values()


def differences_of_group(
    group: dict[int, InputFile], options: ReadOptions, scratch: Path
) -> dict[int, DifferenceImage]:
    """Return the difference images of one of the `file_groups`, each under its first file's number."""
    index, first = next(iter(group.items()))
    instrument = _instrument_if_raw(first)
    if instrument is None:
        return {index: _interpreted(_read(first))}
    if instrument.pairs_files:
        _check_distinct_files(group.values())
    return {k: _interpreted(*stack) for k, stack in instrument.reduce(group, options, scratch).items()}


def check_file(file: InputFile, options: ReadOptions) -> None:
    """Refuse a file whose headers alone show that it gives no frame."""
    check_is_frame(file.name, file.image_keywords(), options)
    if not (options.exposures or _instrument_if_raw(file)):
        _read(file)


def _instrument_if_raw(file: InputFile) -> Instrument | None:
    """Return the instrument that is to reduce a file, or None if the file is read as one image."""
    instrument = instrument_of(file.keywords)
    is_whole = file.wanted is None and not file.wanted_plane
    return instrument if instrument and is_whole and instrument.is_raw(file) else None


def _read(file: InputFile) -> Image:
    return (instrument_of(file.keywords) or Instrument()).read(file)


def differences_of_images(images: Sequence[Image], options: ReadOptions) -> list[DifferenceImage]:
    if options.exposures:
        return [_of_exposures(stack, options) for stack in differences(images, options)]
    return [_interpreted(image) for image in images]


def check_is_frame(name: str, keywords: Keywords, options: ReadOptions) -> None:
    """Refuse a header that is of one of our outputs, or of a spectrum."""
    _refuse_own_output(name, keywords)
    refuse_spectrum(name, keywords, options)


def refuse_spectrum(name: str, keywords: Keywords, options: ReadOptions) -> None:
    """Refuse a spectrum without a given throw. Its beams lie along the slit, not where its header says."""
    axes = (key for key in ("CTYPE1", "CTYPE2") if keywords.text(key)[:4] in _SPECTRAL_AXES)
    key = (instrument_of(keywords) or Instrument()).disperser(keywords) or next(axes, None)
    if key and not any(isinstance(throw, tuple) for throw in options.throw or ()):
        raise InputError(
            f"{name}: is a spectrum, not an image ({key} is {keywords[key]!r}); to remove its negative beams "
            "all the same, give their distance along the slit with --throw DX,DY",
            code="spectrum",
        )


def _check_distinct_files(files: Iterable[InputFile]) -> None:
    """Refuse a repeated file among those that go into one difference, where it could no longer be seen."""
    planes = []
    for file in files:
        images = [file.science()] if file.wanted else [hdu for hdu in file.hdus if len(hdu.shape) >= 2]
        planes += [(file.name, file.plane(hdu)) for hdu in images[:1] if len(hdu.shape) >= 2]
    check_not_duplicated(planes)


def _refuse_own_output(name: str, keywords: Keywords) -> None:
    if "CNFORMAT" in keywords:
        cause = "is a sky that chopnod reconstructed (it has CNFORMAT), not a chop-nod frame"
        raise InputError(cause, code="not-chopped", file=name)


def _of_exposures(stack: Stack, options: ReadOptions) -> DifferenceImage:
    image, repeats = stack
    nodded = nod_count(options) == 2
    reader = "cubes of chop cycles" if repeats else "four exposures" if nodded else "two exposures"
    exposure = stated_exposure(image.keywords)
    chopping = Chopping(nodded=nodded)
    return DifferenceImage(image, reader, chopping, _period(image), repeats, None, exposure, formed_here=True)


def _interpreted(image: Image, repeats: dict[str, Any] | None = None) -> DifferenceImage:
    _refuse_own_output(image.name, image.keywords)
    instrument = instrument_of(image.keywords) or Instrument()
    return DifferenceImage(
        image,
        f"raw {instrument.name}" if repeats else instrument.name,
        instrument.chopping(image),
        _period(image),
        repeats,
        instrument.orientation(image.keywords),
        instrument.exposure(image.keywords),
        formed_here=bool(repeats),
    )


def _period(image: Image) -> int | None:
    instrument = instrument_of(image.keywords)
    return instrument.channel_period if instrument and instrument.keeps_readout(image) else None
