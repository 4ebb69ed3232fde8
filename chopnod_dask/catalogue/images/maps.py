"""What photometry needs of one image, be it a reconstruction or not."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from statistics import fmean

import numpy as np

from ...core.beams import BeamPattern
from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array, Pixels, read_box
from ...core.problems import Gravity, Problem
from ...frames.defects.screening import screen
from ...frames.instruments.base import Instrument, carded_pattern
from ...frames.instruments.registry import INSTRUMENTS
from ...io.images import Image, InputFile, open_input
from ...io.keywords import Keywords
from ...io.scratch import Cached
from ...io.stored import StoredOutput, is_output, output_in
from .noise_map import NoiseMap
from .residuals import FrameResidual, MapResidual

_SKIES = "SKY", "RESTORED"
_WITH_NOISE = "RESTORED", "RESIDUAL", "MAPRESID"
"""The images of an output whose scatter shows their errors."""
_OPEN_LAYERS = 64
_UNIT_CARDS = "BUNIT", "FUNITS", "SIGUNIT", "ZUNITS"


@dataclass(frozen=True, kw_only=True)
class Maps:
    name: str
    keywords: Keywords
    measured: Pixels
    """RESTORED; or SKY where there is none; or a plain image."""
    noise: Pixels | None = None
    """The standard deviation of each pixel of `measured`, where it is known."""
    noise_from: str = ""
    """What the catalogue calls `noise`. It is empty if `noise` is known only up to a factor."""
    shows_noise: bool = True
    """False for a fit or a model that stops at zero, whose scatter says nothing of its errors."""
    sky: Pixels | None = None
    """The fitted sky, with its margin where it has one. None for a plain image."""
    patterns: frozenset[BeamPattern] = frozenset()
    residuals: Sequence[FrameResidual] = ()
    """Of each frame, in an output that keeps the model of its fit."""
    unchopped: MapResidual | None = None
    saturated: Sequence[Sequence[float]] = ()
    """Circles, as (x, y, radius)."""
    throw_missing: float = 0.0
    """The share of the frames whose throw is not known, and whose negative beams may thus be in the image."""
    problems: Sequence[Problem] = ()
    """The warnings about the image, with those of the run that made it."""
    extents: Mapping[Problem, Box] = field(default_factory=dict)
    """For each of those that is about one frame, the part of the grid that the frame's beams see."""

    @property
    def box(self) -> Box:
        return Box.of(self.measured.shape)

    @property
    def unit(self) -> str:
        text = next(filter(None, (str(self.keywords.get(key, "")).strip() for key in _UNIT_CARDS)), "")
        # Some writers leave the comment inside the string.
        return re.split(r"\s{2,}/ ", text)[0]

    def read(self, pixels: Pixels, box: Box) -> Array:
        """A box of the grid, from one of the images; NaN beyond it. A margin is equally wide on each side."""
        (rows, columns), (height, width) = self.measured.shape, pixels.shape
        down, across = (height - rows) // 2, (width - columns) // 2
        top, bottom, left, right = box.top + down, box.bottom + down, box.left + across, box.right + across
        if not (0 <= top < bottom <= height and 0 <= left < right <= width):
            return read_box(pixels, Box(0, height, 0, width), Box(top, bottom, left, right), np.float64)
        # The usual case, in which `read_box` would take longer than the measurement.
        image = np.array(pixels[top:bottom, left:right], np.float64)
        image[np.isinf(image)] = np.nan
        return image

    def fitted(self, box: Box) -> Array:
        """A box of the fitted sky, without the level that an unchopped map has added."""
        assert self.sky is not None
        sky = self.read(self.sky, box)
        if self.unchopped:
            sky -= self.unchopped.level
        # The margin is NaN only where no beam saw the sky.
        sky[np.isnan(sky)] = 0
        return sky


def open_maps(path: Path, scratch: Path, *, hdu: str | None = None, plane: int | None = None) -> Maps:
    """Open an output of `reconstruct`, or any other image. `hdu` and `plane` choose as they do for frames."""
    return file_maps(open_input(str(path), scratch, hdu, plane))


def file_maps(file: InputFile) -> Maps:
    """Return what photometry needs of a file. Each of an output's images of the sky stands for all of it."""
    if is_output(file) and (file.wanted is None or file.science().name in _SKIES):
        return reconstruction_maps(output_in(file))
    instrument = _instrument(file.keywords)
    if instrument is None or "CNFORMAT" in file.keywords:
        return plain_maps(file.image())
    if instrument.is_raw(file):
        raise _chopped_frame(file.name, f"is a raw file of {instrument.name}")
    return plain_maps(instrument.read(file))


def reconstruction_maps(output: StoredOutput) -> Maps:
    """Return what photometry needs of an output of `reconstruct`."""
    if ("RESTORED", 1) not in output.layers:
        from .refit import refitted  # It loads all that reconstructs.

        output = refitted(output)

    @lru_cache(maxsize=_OPEN_LAYERS)
    def layers(name: str, number: int) -> Pixels | None:
        pixels = output.image(name, number)
        return None if pixels is None else Cached(pixels)

    name, frames = output.name, output.inputs
    wanted = "SKY", "RESTORED", "NOISE", "MARGIN", "MAPRESID", "MAPNOISE"
    images = {each: pixels for each in wanted if (pixels := layers(each, 1)) is not None}
    try:
        residuals = [
            FrameResidual.of(k, layers, frame.model) for k, frame in enumerate(frames, 1) if frame.model
        ]
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"{name}: its table INPUTS is damaged", code="damaged-file") from None
    warnings = [problem for problem in output.problems if problem.gravity is not Gravity.NOTE]
    extents = {
        problem.about(frame.name): output.layers["RESIDUAL", number].box.grown(frame.pattern.reach)
        for number, frame in enumerate(frames, 1)
        for problem in frame.problems
        if ("RESIDUAL", number) in output.layers
    }
    return Maps(
        name=name,
        keywords=output.keywords,
        measured=images["RESTORED"],
        noise=images.get("NOISE"),
        noise_from="NOISE" if "NOISE" in images else "",
        sky=images.get("MARGIN", images["SKY"]),
        patterns=frozenset(_rounded(frame.pattern) for frame in frames if frame.pattern.has_throw),
        # A user may have removed the frames' images to save space.
        residuals=residuals if "MARGIN" in images and all(each.is_whole for each in residuals[-1:]) else (),
        unchopped=MapResidual.of(output.keywords, images),
        saturated=[circle for frame in frames for circle in frame.report.get("saturated") or ()],
        throw_missing=fmean(bool(frame.report.get("throw_missing")) for frame in frames),
        problems=warnings,
        extents=extents,
    )


def plain_maps(image: Image) -> Maps:
    """Return what photometry needs of any other image, or refuse one that would give wrong fluxes."""
    _refuse_part_of_output(image)
    image, cores, clipped = screen(image)
    throw_missing = _may_have_beams(image)
    measured = Cached(image.pixels)
    noise = NoiseMap(measured, image.variance)
    warnings = [problem for problem in image.problems if problem.gravity is not Gravity.NOTE]
    return Maps(
        name=image.name,
        keywords=image.keywords,
        measured=measured,
        noise=Cached(noise),
        noise_from="" if noise.is_relative else "the error plane",
        shows_noise=not clipped,
        saturated=cores,
        throw_missing=float(throw_missing),
        problems=[replace(problem, file=problem.file or image.name) for problem in warnings],
    )


def is_chopped(keywords: Keywords) -> bool:
    """Return whether a header is that of a frame, and not of a sky or of another telescope's image."""
    of_frame = "CHOPDX" in keywords or _instrument(keywords) is not None
    # A simulation keeps the true sky in an extension of its frame, whose cards that inherits.
    return of_frame and "CNFORMAT" not in keywords and keywords.text("EXTNAME") != "TRUTH"


def _instrument(keywords: Keywords) -> Instrument | None:
    return next((each for each in INSTRUMENTS if each.recognises(keywords)), None)


def _refuse_part_of_output(image: Image) -> None:
    """Refuse the images of an output that hold no noise. Only the sky's header has the card CNFORMAT."""
    name = image.keywords.text("EXTNAME").partition("_")[0]
    if "CNFORMAT" in image.keywords and name not in _WITH_NOISE:
        raise InputError(
            f"has the header of a reconstruction's image {name or 'SKY'} without the rest of that output, "
            "and that image alone gives biased fluxes and false errors",
            "give the whole output or the Result, or else its image RESTORED",
            code="incomplete-output",
            file=image.name,
        )


def _may_have_beams(image: Image) -> bool:
    """Return whether a frame's header and pixels leave its throw open. Refuse one that has negative beams."""
    if not is_chopped(image.keywords):
        return False
    pattern, instrument = carded_pattern(image), _instrument(image.keywords)
    if pattern is None and instrument:
        pattern = instrument.chopping(image).pattern
    if pattern is None:
        from ...frames.throws.search import negative_source  # It is slow to import.

        place = negative_source(image.pixels)
        if place:
            cause = f"is a chopped frame, with a negative beam near x, y = {place[0]:g}, {place[1]:g}"
            raise _chopped_frame(image.name, cause)
    elif pattern.has_throw:
        raise _chopped_frame(image.name, "is a chopped frame, whose negative beams would spoil its fluxes")
    return pattern is None


def _chopped_frame(name: str, cause: str) -> InputError:
    return InputError(cause, "reconstruct it first, and measure the output", code="chopped-frame", file=name)


def _rounded(pattern: BeamPattern) -> BeamPattern:
    """Round a pattern to whole pixels, so that a mosaic's many nearly equal throws count once."""
    chop, nod = pattern.chop, pattern.nod
    return BeamPattern((round(chop[0]), round(chop[1])), nod and (round(nod[0]), round(nod[1])))
