"""Opening an image for photometry, be it an output of `reconstruct` or not, with all that its errors need."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from ...core.beams import BeamPattern
from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array, Pixels, read_box
from ...core.problems import Gravity, Problem
from ...frames.defects.screening import screen
from ...frames.instruments.base import carded_pattern
from ...frames.instruments.registry import instrument_of
from ...frames.throws.constants import CLEAR, SHALLOWEST
from ...imaging.robust import median, robust_std
from ...imaging.sample import windows
from ...io.headers import Keywords
from ...io.images import Image, InputFile, open_input
from ...io.scratch import Cached
from ...io.stored import StoredOutput, is_output, output_in
from .noise_map import NoiseMap

if TYPE_CHECKING:
    from .residuals import FrameResidual, MapResidual

_SKIES = "SKY", "RESTORED"
"""The images of an output that stand for the whole output when a user names one of them."""
_WITH_NOISE = "RESTORED", "RESIDUAL", "MAPRESID"
"""The images of an output whose scatter shows their errors."""
_OPEN_LAYERS = 64
"""The number of an output's images that are kept open at once."""
_UNIT_CARDS = "BUNIT", "FUNITS", "SIGUNIT", "ZUNITS"


@dataclass(frozen=True, kw_only=True)
class Maps:
    """One image to measure, with the maps of noise, sky and residuals that its errors and flags need.

    Photometry takes it for an output of the default method if it has `residuals`, and else for a plain image.
    """

    name: str
    keywords: Keywords
    measured: Pixels
    """A plain image or an output's RESTORED, on which sources are found and the plain sums are taken."""
    noise: Pixels | None = None
    """The standard deviation of each pixel of `measured`, where it is known."""
    noise_from: str = ""
    """The origin of `noise`, as `error_method` names it. It is empty if `noise` lacks its scale."""
    shows_noise: bool = True
    """Whether the scatter of `measured` shows its errors. That of a fit which stops at zero does not."""
    sky: Pixels | None = None
    """The fitted sky, with its margin where it has one. None for a plain image."""
    patterns: frozenset[BeamPattern] = frozenset()
    """The frames' beam patterns, rounded to whole pixels."""
    residuals: Sequence[FrameResidual] = ()
    """Each frame's residual and noise, for `uncertainty/kriging/`. Only an output can have them."""
    unchopped: MapResidual | None = None
    """The residual of the unchopped map that took part in the fit, if one did."""
    saturated: Sequence[Sequence[float]] = ()
    """The circles that hold saturated pixels, each as (x, y, radius) in pixels."""
    throw_missing: float = 0.0
    """The share of the frames whose throw is not known, and whose negative beams may thus be in the image."""
    problems: Sequence[Problem] = ()
    """The warnings about the image, with those of the run that made it."""
    extents: Mapping[Problem, Box] = field(default_factory=dict)
    """The part of the grid that a frame's beams see, for each warning that is about one frame."""
    binning: int = 1
    """The side, in pixels, of the bins in which an output's frames were fitted."""
    binned: Maps | None = None
    """The output in those bins, if they are larger than a pixel. Only it then has the residuals."""

    @property
    def in_bins(self) -> Maps:
        """The image in the bins of its fit, which for most images are its pixels."""
        return self.binned or self

    @property
    def box(self) -> Box:
        return Box.of(self.measured.shape)

    @property
    def unit(self) -> str:
        text = next(filter(None, (str(self.keywords.get(key, "")).strip() for key in _UNIT_CARDS)), "")
        # Some writers leave the comment inside the string.
        return re.split(r"\s{2,}/ ", text)[0]

    @cached_property
    def beam_offsets(self) -> Array:
        """The offsets, as rows (dx, dy), at which two sources have a beam in common on some frame."""
        patterns = [pattern.beams for pattern in self.patterns]
        offsets = {(a.dx - b.dx, a.dy - b.dy) for beams in patterns for a in beams for b in beams if a != b}
        return np.reshape(sorted(offsets), (-1, 2))

    @property
    def beam_reach(self) -> int:
        """The most rows or columns between a source and any of its beams."""
        return max((max(pattern.reach) for pattern in self.patterns), default=0)

    def read(self, pixels: Pixels, box: Box) -> Array:
        """Return a box of the grid from an image, with NaN beyond it. A larger image has an even margin."""
        margin = [
            (outer - inner) // 2 for outer, inner in zip(pixels.shape, self.measured.shape, strict=True)
        ]
        return read_box(pixels, Box.of(pixels.shape, (-margin[0], -margin[1])), box, np.float64)

    def fitted(self, box: Box) -> Array:
        """Return a box of the fitted sky, without the level that an unchopped map has added."""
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


def open_star(path: Path, scratch: Path, *, hdu: str | None = None, plane: int | None = None) -> Maps:
    """Open a star's image. A chopped frame is reconstructed, so that it is measured as targets are."""
    if not _is_chopped(open_input(str(path), scratch).keywords):
        return open_maps(path, scratch, hdu=hdu, plane=plane)
    from .refit import reconstructed  # It loads all that reconstructs.

    maps = open_maps(reconstructed(path, scratch, hdu, plane), scratch)
    return replace(maps, name=str(path), problems=[problem.about(str(path)) for problem in maps.problems])


def file_maps(file: InputFile) -> Maps:
    """Return what photometry needs of a file. Each of an output's images of the sky stands for all of it."""
    if is_output(file) and (file.wanted is None or file.science().name in _SKIES):
        return reconstruction_maps(output_in(file))
    instrument = instrument_of(file.keywords)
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
    maps = _stored_maps(output)
    if output.binning == 1:
        return maps
    return replace(
        maps, residuals=(), unchopped=None, binning=output.binning, binned=_stored_maps(output.in_bins())
    )


def _stored_maps(output: StoredOutput) -> Maps:
    from .residuals import FrameResidual, MapResidual  # A plain image need not wait for Numba.

    @lru_cache(maxsize=_OPEN_LAYERS)
    def layers(name: str, number: int) -> Pixels | None:
        pixels = output.image(name, number)
        return None if pixels is None else Cached(pixels)

    name, frames = output.name, output.inputs
    wanted = "SKY", "RESTORED", "NOISE", "MARGIN", "MAPRESID", "MAPNOISE"
    opened = {each: layers(each, 1) for each in wanted}
    images = {each: pixels for each, pixels in opened.items() if pixels is not None}
    try:
        residuals = [FrameResidual.of(k, layers, output) for k, frame in enumerate(frames, 1) if frame.model]
    except (ValueError, TypeError, LookupError, ArithmeticError):
        raise InputError("its table INPUTS is damaged", code="damaged-file", file=name) from None
    has_all = {"MARGIN", "NOISE"} <= images.keys()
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
        residuals=residuals if has_all and all(each.is_whole for each in residuals[-1:]) else (),
        unchopped=MapResidual.of(output.keywords, images),
        saturated=[circle for frame in frames for circle in frame.report.get("saturated") or ()],
        throw_missing=fmean(bool(frame.report.get("throw_missing")) for frame in frames),
        problems=warnings,
        extents=extents,
    )


def plain_maps(image: Image) -> Maps:
    """Return what photometry needs of any other image, or refuse one that would give wrong fluxes."""
    _refuse_part_of_output(image)
    image, cores, clipped, _ = screen(image)
    throw_missing = _may_have_beams(image)
    measured = Cached(image.pixels)
    noise = NoiseMap(measured, image.variance)
    warnings = [problem for problem in image.problems if problem.gravity is not Gravity.NOTE]
    return Maps(
        name=image.name,
        keywords=image.keywords,
        measured=measured,
        noise=noise,
        noise_from="" if noise.is_relative else "the error plane",
        shows_noise=not clipped,
        saturated=cores,
        throw_missing=float(throw_missing),
        problems=[replace(problem, file=problem.file or image.name) for problem in warnings],
    )


def _is_chopped(keywords: Keywords) -> bool:
    """Return whether a header is that of a frame, and not of a sky or of another telescope's image."""
    of_frame = "CHOPDX" in keywords or instrument_of(keywords) is not None
    # A simulation keeps the true sky in an extension of its frame, whose cards that inherits.
    return of_frame and "CNFORMAT" not in keywords and keywords.text("EXTNAME") != "TRUTH"


def _refuse_part_of_output(image: Image) -> None:
    """Refuse the images of an output that hold no noise. They are known by the card CNFORMAT."""
    kind = image.keywords.text("CNKIND").lower()
    if kind:
        raise InputError(
            f"has been {kind}, so its pixels share their errors, and those of its fluxes would be false",
            "give the image from which it was made",
            code="processed-image",
            file=image.name,
        )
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
    if not _is_chopped(image.keywords):
        # Any camera's frame may come without its keywords. An interferometer's sidelobes are no beams.
        if not image.keywords.keys() & {"CNFORMAT", "BMAJ"} and _has_deep_trough(image.pixels):
            _refuse_beams(image)
        return False
    pattern = carded_pattern(image)
    instrument = instrument_of(image.keywords)
    if pattern is None and instrument:
        pattern = instrument.chopping(image).pattern
    if pattern is not None:
        if pattern.has_throw:
            raise _chopped_frame(
                image.name, "is a chopped frame, whose negative beams would spoil its fluxes"
            )
        return False
    _refuse_beams(image)
    return True


def _chopped_frame(name: str, cause: str) -> InputError:
    return InputError(cause, "reconstruct it first, and measure the output", code="chopped-frame", file=name)


def _has_deep_trough(pixels: Pixels) -> bool:
    """Return whether the middle of an image dips as far as a negative beam would, which few maps do."""
    image = read_box(pixels, Box.of(pixels.shape), windows(pixels, 512)[0], np.float64)
    if not np.isfinite(image).any():
        return False
    level = median(image)
    depth = level - np.nanmin(image)
    return bool(depth > max(CLEAR * robust_std(image), SHALLOWEST * (np.nanmax(image) - level)))


def _refuse_beams(image: Image) -> None:
    """Refuse an image whose sources show a pattern of beams. A lone dip is no evidence of one."""
    from ...frames.throws.search import BeamSearch  # It is slow to import.

    detection = BeamSearch(image.pixels).find()
    if detection:
        dx, dy = detection.pattern.chop
        raise InputError(
            f"is a chopped frame, whose sources have negative beams at a throw of {dx:.1f},{dy:.1f} pixels",
            "reconstruct it first, and measure the output; if it is not, set CHOPDX = 'NONE' in its header",
            code="chopped-frame",
            file=image.name,
        )


def _rounded(pattern: BeamPattern) -> BeamPattern:
    """Round a pattern to whole pixels, so that a mosaic's many nearly equal throws count once."""
    chop, nod = pattern.chop, pattern.nod
    return BeamPattern((round(chop[0]), round(chop[1])), nod and (round(nod[0]), round(nod[1])))
