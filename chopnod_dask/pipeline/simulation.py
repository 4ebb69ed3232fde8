"""Chopping and nodding a known sky, with the noise of Lenzen, Scherzer and Schindler 2005."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from ..core.beams import Beam, BeamPattern, Offset
from ..core.box import Box
from ..core.errors import InputError, usage_error
from ..core.frame import Array, Pixels, read_box
from ..core.limits import machine_memory, pattern_fault
from ..core.paths import input_path
from ..frames.report import pattern_cards
from ..io.files import check_output
from ..io.headers import Keywords
from ..io.images import read_map
from ..io.output import Layer, Product, write_fits
from ..io.output_header import descriptive_header
from ..io.scratch import TiledImage
from ..io.wcs import sky_offset, with_origin_at
from ..kernels.forward import chop
from ..options.reading import Nod, with_nod
from ..options.simulation import NoiseModel, SimulatedThrows
from .product import wcs_and_unit

_WORKING_COPIES = 6
"""How many arrays of the sky's size a simulation holds beside its frames."""


class SimulatedFrame(NamedTuple):
    pattern: BeamPattern
    pixels: Array
    snr: float
    """The ratio 20 log₁₀(range of the noiseless frame / standard deviation of the noise), in decibels."""


@dataclass(frozen=True)
class Simulated:
    """Simulated frames, and the true sky on their grid."""

    frames: list[SimulatedFrame]
    truth: Array
    box: Box
    """The part of the sky that the frames and the truth show."""


def simulate_file(
    spec: str, throws: SimulatedThrows, noise: NoiseModel, folder: Path, *, overwrite: bool
) -> dict[Path, SimulatedFrame]:
    """Simulate frames of the sky in the file `spec`, and write them into `folder`."""
    paths = frame_paths(folder, throws.count)
    for path in paths:
        check_output(path, [input_path(spec)], overwrite=overwrite)
    with TemporaryDirectory() as scratch:
        image = read_map(spec, Path(scratch))
        # A simulated frame that named an instrument would be read by that instrument's conventions.
        keywords = image.keywords.without(lambda key: key == "INSTRUME")
        header = descriptive_header([keywords], keywords, image.unit)
        simulated = simulate_sky(image.pixels, Keywords.of(header), throws, noise, spec)
    write_frames(paths, simulated, header, noise)
    return dict(zip(paths, simulated.frames, strict=True))


def simulate_sky(
    pixels: Pixels, keywords: Keywords, throws: SimulatedThrows, noise: NoiseModel, name: str
) -> Simulated:
    """Chop and nod a sky, which messages call `name`.

    The frames are smaller than the sky by the largest throw on each side, so that all beams see sky.
    """
    if math.prod(pixels.shape) * 8 * (throws.count + _WORKING_COPIES) > machine_memory():
        raise InputError(f"{name}: is too large to simulate in this machine's memory", code="out-of-memory")
    patterns = _patterns(throws, keywords, name)
    whole = Box.of(pixels.shape)
    sky = read_box(pixels, whole, whole, np.float64)
    if not np.isfinite(sky).any():
        raise InputError(f"{name}: has no valid pixel", code="no-data")
    rows, columns = np.max([pattern.reach for pattern in patterns], axis=0).tolist()
    box = whole.grown((-rows, -columns))
    if min(box.shape) < 2:
        raise InputError(
            f"{name}: its {sky.shape[1]} × {sky.shape[0]} pixels leave no frame "
            f"once the beams have {columns} and {rows} on each side",
            code="bad-throw",
        )
    sky = np.ascontiguousarray(sky, np.float64)
    seeds = np.random.SeedSequence(noise.seed).spawn(len(patterns))
    frames = [_frame(sky, pattern, box, noise, seed) for pattern, seed in zip(patterns, seeds, strict=True)]
    if any(np.isnan(frame.pixels).all() for frame in frames):
        raise InputError(
            f"{name}: so many of its pixels are missing that some beam sees one everywhere", code="no-data"
        )
    return Simulated(frames, sky[box.slices], box)


def _patterns(throws: SimulatedThrows, keywords: Keywords, name: str) -> list[BeamPattern]:
    """Return each frame's beams in pixels, and refuse any that could not be reconstructed."""

    def in_pixels(what: str, on_sky: Offset) -> Offset:
        offset = sky_offset(keywords, *on_sky)
        if offset is None:
            raise InputError(
                f"{name}: has no celestial WCS for --{what}-arcsec; give --{what} in pixels", code="no-wcs"
            )
        return offset

    chops = throws.throw or [in_pixels("throw", each) for each in throws.throw_arcsec or ()]
    nods: Sequence[Nod | None] = throws.nod or [
        each and in_pixels("nod", each) for each in throws.nod_arcsec or [None]
    ]
    patterns = [with_nod(throw, nod) for throw, nod in zip(chops, itertools.cycle(nods))]
    for fault in filter(None, map(pattern_fault, patterns)):
        raise usage_error(fault)
    return patterns


def _frame(
    sky: Array, pattern: BeamPattern, box: Box, noise: NoiseModel, seed: np.random.SeedSequence
) -> SimulatedFrame:
    """Return one noisy frame. It is NaN wherever one of its beams sees a missing pixel."""
    missing = ~np.isfinite(sky)
    sky = np.where(missing, 0, sky)
    exposures = tuple(Beam(dx, dy, abs(weight)) for dx, dy, weight in pattern.beams)
    clean = chop(sky, pattern.beams)[box.slices]
    clean[chop(missing.astype(np.float64), exposures)[box.slices] > 0] = np.nan
    # Each exposure adds its own variance σ₁² + σ₂u, and independent Gaussians sum to one.
    light = chop(np.maximum(sky, 0), exposures)[box.slices]
    variance = sum(beam.weight for beam in exposures) * noise.sigma1**2 + noise.sigma2 * light
    drawn = np.sqrt(variance) * np.random.default_rng(seed).standard_normal(clean.shape)
    valid = np.isfinite(clean)
    return SimulatedFrame(pattern, clean + drawn, _decibels(clean[valid], drawn[valid]))


def _decibels(signal: Array, noise: Array) -> float:
    spread = float(noise.std()) if noise.size else 0.0
    if not spread:
        return math.inf
    span = float(np.ptp(signal))
    return 20 * math.log10(span / spread) if span else -math.inf


def frame_paths(folder: Path, count: int) -> list[Path]:
    return [folder / f"frame_{number:0{len(str(count))}}.fits" for number in range(1, count + 1)]


def write_frames(paths: Sequence[Path], simulated: Simulated, sky_header: Header, noise: NoiseModel) -> None:
    """Write a file for each frame, with the true sky on its grid as the extension TRUTH."""
    truth = Layer("TRUTH", _single(simulated.truth), wcs_and_unit(sky_header, simulated.box))
    for path, frame in zip(paths, simulated.frames, strict=True):
        header = with_origin_at(sky_header, simulated.box.left, simulated.box.top)
        header.update(pattern_cards(frame.pattern))
        header["SIGMA1"] = noise.sigma1, "constant noise of each exposure"
        header["SIGMA2"] = noise.sigma2, "variance of each exposure for a unit of sky"
        header["SEED"] = noise.seed, "of the noise"
        if math.isfinite(frame.snr):
            header["SNR"] = round(frame.snr, 4), "[dB] 20 log10(range / noise)"
        write_fits(path, Product([Layer("SCI", _single(frame.pixels), header), truth], {}))


def _single(image: Array) -> TiledImage:
    return TiledImage.of(image.astype(np.float32))
