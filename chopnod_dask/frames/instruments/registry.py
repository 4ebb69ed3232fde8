"""Sending each input to the reader of its instrument."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError
from ...io.headers import Keywords
from ...io.images import Image, InputFile
from ...options.reading import ReadOptions
from ..compatibility import check_distinct
from .base import Chopping, DifferenceImage, Instrument, stated_exposure
from .exposures import differences, nod_count, read_exposures
from .forcast import Forcast
from .gemini import CanariCam, Michelle, Trecs
from .repeats import Averaging
from .stacking import Stack
from .timmi2 import Timmi2
from .visir import Visir

INSTRUMENTS: tuple[Instrument, ...] = (Forcast(), Visir(), Trecs(), CanariCam(), Michelle(), Timmi2())
_SPECTRAL_AXES = ("WAVE", "AWAV", "WAVN", "FREQ", "ENER", "VRAD", "VOPT", "VELO", "ZOPT")
"""The FITS standard's types, which any instrument's spectrum may carry."""


def differences_of_files(
    files: Sequence[InputFile], options: ReadOptions, scratch: Path
) -> list[DifferenceImage]:
    """Return the difference images in the order of the files. Several raw files may make one difference."""
    for file in files:
        _refuse_own_output(file.name, file.keywords)
        # Before the work of averaging it, and before any complaint about its layout.
        refuse_spectrum(file.name, file.keywords, options)
    if options.exposures:
        _check_distinct_files(files)
        return [_of_exposures(stack, options) for stack in read_exposures(files, options, scratch)]
    found: dict[int, DifferenceImage] = {}
    raw: dict[Instrument, list[int]] = {}
    for index, file in enumerate(files):
        instrument = instrument_of(file.keywords)
        if instrument and file.wanted is None and not file.wanted_plane and instrument.is_raw(file):
            raw.setdefault(instrument, []).append(index)
        else:
            found[index] = _interpreted(instrument.read(file) if instrument else file.image())
    for instrument, indices in raw.items():
        if instrument.pairs_files:
            _check_distinct_files([files[k] for k in indices])
        for first, stack in instrument.reduce([files[k] for k in indices], options, scratch).items():
            found[indices[first]] = _interpreted(*stack)
    return [found[index] for index in sorted(found)]


def differences_of_images(images: Sequence[Image], options: ReadOptions) -> list[DifferenceImage]:
    if options.exposures:
        return [_of_exposures(Stack(image), options) for image in differences(images, options)]
    return [_interpreted(image) for image in images]


def refuse_spectrum(name: str, keywords: Keywords, options: ReadOptions) -> None:
    """Refuse a spectrum without a given throw.

    Its beams lie along the slit, where no header's throw puts them.
    """
    instrument = instrument_of(keywords)
    axes = (key for key in ("CTYPE1", "CTYPE2") if keywords.text(key)[:4] in _SPECTRAL_AXES)
    key = (instrument and instrument.disperser(keywords)) or next(axes, None)
    if key and not any(isinstance(throw, tuple) for throw in options.throw or ()):
        raise InputError(
            f"{name}: is a spectrum, not an image ({key} is {keywords[key]!r}); to remove its negative beams "
            "all the same, give their distance along the slit with --throw DX,DY",
            code="spectrum",
        )


def _check_distinct_files(files: Sequence[InputFile]) -> None:
    """Refuse a repeated file among those that go into one difference, where it could no longer be seen."""
    planes = []
    for file in files:
        images = [file.science()] if file.wanted else [hdu for hdu in file.hdus if len(hdu.shape) >= 2]
        planes += [(file.name, file.plane(hdu)) for hdu in images[:1] if len(hdu.shape) >= 2]
    check_distinct(planes)


def _of_exposures(stack: Stack, options: ReadOptions) -> DifferenceImage:
    instrument = instrument_of(stack.image.keywords)
    period = instrument.channel_period(stack.image) if instrument else None
    count = "two" if nod_count(options) == 1 else "four"
    reader = "cubes of chop cycles" if stack.averaging else f"{count} exposures"
    chopping = Chopping(nodded=nod_count(options) == 2)
    exposure = stated_exposure(stack.image.keywords)
    return DifferenceImage(
        stack.image, reader, chopping, period, stack.averaging, None, exposure, formed_here=True
    )


def _interpreted(image: Image, averaging: Averaging | None = None) -> DifferenceImage:
    _refuse_own_output(image.name, image.keywords)
    instrument = instrument_of(image.keywords)
    if instrument is None:
        return DifferenceImage(
            image, "difference image", Chopping(divisor=None), exposure=stated_exposure(image.keywords)
        )
    reader = f"raw {instrument.name}" if averaging else instrument.name
    chopping = instrument.chopping(image)
    period = instrument.channel_period(image)
    orientation = instrument.orientation(image.keywords)
    exposure = instrument.exposure(image.keywords)
    return DifferenceImage(
        image, reader, chopping, period, averaging, orientation, exposure, averaging is not None
    )


def instrument_of(keywords: Keywords) -> Instrument | None:
    """Return the known instrument that wrote a header, if any did."""
    return next((each for each in INSTRUMENTS if each.recognises(keywords)), None)


def _refuse_own_output(name: str, keywords: Keywords) -> None:
    if "CNFORMAT" in keywords:
        raise InputError(
            f"{name}: is a sky that chopnod reconstructed (it has CNFORMAT), not a chop-nod frame",
            code="not-chopped",
        )
