"""What photometry needs of one image, be it a reconstruction or not."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Pixels, read_box
from ..core.problems import Gravity, Problem, doubtful
from ..files.cached import Cached
from ..files.images import Image, open_input
from ..files.keywords import Keywords
from ..files.stored import StoredOutput, is_output, output_in
from ..instruments.registry import INSTRUMENTS
from .residuals import MapResidual, Residual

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
    """What the catalogue calls `noise`."""
    sky: Pixels | None = None
    """The fitted sky, with its margin where it has one. None for a plain image."""
    patterns: frozenset[BeamPattern] = frozenset()
    residuals: Sequence[Residual] = ()
    """Of each frame, in an output that keeps the model of its fit."""
    unchopped: MapResidual | None = None
    saturated: Sequence[Sequence[float]] = ()
    """Circles, as (x, y, radius)."""
    throw_missing: bool = False
    problems: Sequence[Problem] = ()
    """The warnings about the image, with those of the run that made it."""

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
    file = open_input(str(path), scratch, hdu, plane)
    if not is_output(file) or (file.wanted is not None and file.science().name != "RESTORED"):
        return plain_maps(file.image())
    return reconstruction_maps(output_in(file))


def reconstruction_maps(output: StoredOutput) -> Maps:
    """Return what photometry needs of an output of `reconstruct`."""

    @lru_cache(maxsize=_OPEN_LAYERS)
    def layers(name: str, number: int) -> Pixels | None:
        pixels = output.image(name, number)
        return None if pixels is None else Cached(pixels)

    name, frames = output.name, output.inputs
    wanted = "SKY", "RESTORED", "NOISE", "MARGIN", "MAPRESID", "MAPNOISE"
    images = {each: pixels for each in wanted if (pixels := layers(each, 1)) is not None}
    patterns = [_rounded(frame.pattern) for frame in frames]
    try:
        residuals = [Residual.of(k, layers, frame.model) for k, frame in enumerate(frames, 1) if frame.model]
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"{name}: its table INPUTS is damaged", code="damaged-file") from None
    measured, noise, noise_from = images.get("RESTORED", images["SKY"]), images.get("NOISE"), "NOISE"
    warnings = [problem for problem in output.problems if problem.gravity is not Gravity.NOTE]
    if "RESTORED" not in images:
        noises = [frame.noise for frame in frames]
        noise, noise_from = _frames_noise(noises, patterns, measured.shape), "the frames' noise"
        cause = "has no RESTORED image, so the sky is measured, which is biased for faint sources"
        warnings.append(
            doubtful("not-restored", cause, "reconstruct it with today's default method", file=name)
        )
    return Maps(
        name=name,
        keywords=output.keywords,
        measured=measured,
        noise=noise,
        noise_from=noise_from,
        sky=images.get("MARGIN", images["SKY"]),
        patterns=frozenset(filter(None, patterns)),
        # A user may have removed the frames' images to save space.
        residuals=residuals if "MARGIN" in images and all(each.is_whole for each in residuals[-1:]) else (),
        unchopped=MapResidual.of(output.keywords, images),
        saturated=[circle for frame in frames for circle in frame.report.get("saturated") or ()],
        throw_missing=any(frame.report.get("throw_missing") for frame in frames),
        problems=warnings,
    )


def plain_maps(image: Image) -> Maps:
    warnings = list(image.problems)
    if is_chopped(image.keywords):
        cause = "seems to be a chopped frame, and is measured as it is, negative beams and all"
        warnings.append(doubtful("chopped-frame", cause, "reconstruct it first", file=image.name))
    return Maps(
        name=image.name,
        keywords=image.keywords,
        measured=Cached(image.pixels),
        noise=None if image.variance is None else Cached(_Root(image.variance)),
        noise_from="the error plane",
        problems=warnings,
    )


def is_chopped(keywords: Keywords) -> bool:
    """Whether a header is that of a frame, as opposed to a reconstruction or another telescope's image."""
    of_frame = "CHOPDX" in keywords or any(instrument.recognises(keywords) for instrument in INSTRUMENTS)
    return of_frame and "CNFORMAT" not in keywords


@dataclass(frozen=True)
class _Root:
    variance: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variance.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        return np.sqrt(self.variance[section])


def _rounded(pattern: BeamPattern) -> BeamPattern | None:
    """Round to whole pixels, so that a mosaic's many nearly equal throws count once. None without a throw."""
    if not pattern.has_throw:
        return None
    chop, nod = pattern.chop, pattern.nod
    return BeamPattern((round(chop[0]), round(chop[1])), nod and (round(nod[0]), round(nod[1])))


def _frames_noise(
    noises: Sequence[float | None], patterns: Sequence[BeamPattern | None], shape: tuple[int, ...]
) -> Array | None:
    """That of the mean of the frames' positive beams."""
    weights = [pattern.beams[0].weight if pattern and pattern.beams else 1 for pattern in patterns]
    information = sum((weight / noise) ** 2 for weight, noise in zip(weights, noises, strict=True) if noise)
    return np.broadcast_to(information**-0.5, shape) if information > 0 else None
