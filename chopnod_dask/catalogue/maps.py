"""What photometry needs of one image, be it a reconstruction or not."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Pixels, read_box
from ..core.problems import Problem, doubtful
from ..files.cached import Cached
from ..files.images import Image, InputFile, open_input
from ..files.keywords import Keywords
from ..files.product import FORMAT
from ..instruments.registry import INSTRUMENTS
from .residuals import Layers, MapResidual, Residual

Inputs = Mapping[str, Sequence[Any]]
"""The columns of an output's table INPUTS."""
_COLUMNS = "CHOPDX", "CHOPDY", "NODDX", "NODDY", "NOISE", "REPORT"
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


def open_maps(path: Path, scratch: Path) -> Maps:
    file = open_input(str(path), scratch)
    planes = {hdu.name: hdu for hdu in file.hdus if len(hdu.shape) == 2}
    version = file.keywords.get("CNFORMAT")
    if not isinstance(version, int) or "SKY" not in planes:
        return plain_maps(file.image())
    if version > FORMAT:
        raise InputError(f"{path}: is from a newer release of chopnod_dask", code="newer-format")
    if file.wanted is not None and file.science().name != "RESTORED":
        return plain_maps(file.image())
    wanted = planes.keys() & {"SKY", "RESTORED", "NOISE", "MARGIN", "MAPRESID", "MAPNOISE"}
    images = {name: Cached(file.plane(planes[name])) for name in wanted}
    numbered = {hdu.name if file.is_zarr else f"{hdu.name}_{hdu.version}": hdu for hdu in file.hdus}

    @lru_cache(maxsize=_OPEN_LAYERS)
    def layers(name: str, number: int) -> Pixels | None:
        hdu = numbered.get(f"{name}_{number}")
        return None if hdu is None else Cached(file.plane(hdu))

    return reconstruction_maps(str(path), file.keywords_of(planes["SKY"]), images, layers, _inputs(file))


def reconstruction_maps(
    name: str, keywords: Keywords, images: Mapping[str, Pixels], layers: Layers, inputs: Inputs
) -> Maps:
    """From an output's images, by their names."""
    try:
        reports = [json.loads(text) for text in inputs["REPORT"]]
        patterns = list(map(_pattern, *(inputs[column] for column in _COLUMNS[:4])))
        residuals = [Residual.of(k, layers, text) for k, text in enumerate(inputs.get("MODEL", ()), 1)]
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"{name}: its table INPUTS is damaged", code="damaged-file") from None
    measured, noise, noise_from = images.get("RESTORED", images["SKY"]), images.get("NOISE"), "NOISE"
    warnings = []
    if "RESTORED" not in images:
        noise, noise_from = _frames_noise(inputs["NOISE"], patterns, measured.shape), "the frames' noise"
        cause = "has no RESTORED image, so the sky is measured, which is biased for faint sources"
        warnings.append(
            doubtful("not-restored", cause, "reconstruct it with today's default method", file=name)
        )
    return Maps(
        name=name,
        keywords=keywords,
        measured=measured,
        noise=noise,
        noise_from=noise_from,
        sky=images.get("MARGIN", images["SKY"]),
        patterns=frozenset(filter(None, patterns)),
        # A user may have removed the frames' images to save space.
        residuals=residuals if "MARGIN" in images and all(each.is_whole for each in residuals[-1:]) else (),
        unchopped=MapResidual.of(keywords, images),
        saturated=[circle for report in reports for circle in report.get("saturated") or ()],
        throw_missing=any(report.get("throw_missing") for report in reports),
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


def _pattern(*offsets: float | None) -> BeamPattern | None:
    """To whole pixels, so that a mosaic's many nearly equal throws count once. None without a throw."""
    chop, nod = (
        None if dx is None or dy is None or math.isnan(dx) else (round(dx), round(dy))
        for dx, dy in (offsets[:2], offsets[2:])
    )
    return None if chop is None else BeamPattern(chop, nod)


def _frames_noise(
    noises: Sequence[float | None], patterns: Sequence[BeamPattern | None], shape: tuple[int, ...]
) -> Array | None:
    """That of the mean of the frames' positive beams."""
    weights = [pattern.beams[0].weight if pattern and pattern.beams else 1 for pattern in patterns]
    information = sum((weight / noise) ** 2 for weight, noise in zip(weights, noises, strict=True) if noise)
    return np.broadcast_to(information**-0.5, shape) if information > 0 else None


def _inputs(file: InputFile) -> Inputs:
    from astropy.io import fits

    table: Any
    try:
        if file.is_zarr:
            table = json.loads((file.path / "zarr.json").read_bytes())["attributes"]["inputs"]
            return {name: table[name] for name in (*_COLUMNS, *{"MODEL"} & set(table))}
        table = fits.getdata(file.path, "INPUTS")
        return {name: table[name].tolist() for name in (*_COLUMNS, *{"MODEL"} & set(table.names))}
    except (OSError, KeyError, ValueError):
        raise InputError(
            f"{file.name}: has lost its table INPUTS, which gives the throws", code="damaged-file"
        ) from None
