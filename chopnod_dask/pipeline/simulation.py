"""Chopping and nodding a known sky, with the noise of Lenzen, Scherzer and Schindler 2005."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from astropy.io.fits import Header

from ..core.beams import Beam, BeamPattern
from ..core.box import Box
from ..core.errors import InputError, usage_error
from ..core.frame import Array, read_box
from ..core.paths import input_path
from ..execution.runner import machine_memory
from ..frames.instruments.base import pattern_cards
from ..io.atomic import check_output
from ..io.fits_output import write_fits
from ..io.images import read_sky
from ..io.keywords import Keywords
from ..io.product import Layer, Product
from ..io.scratch import TiledImage
from ..io.wcs import shifted, sky_matrix, sky_offset
from ..kernels.forward import chop
from ..options.reading import ReadOptions, beam_pattern
from ..options.simulation import NoiseModel
from .record import coordinates


class Observed(NamedTuple):
    pattern: BeamPattern
    pixels: Array
    snr: float
    """20 log₁₀(range of the noiseless frame / standard deviation of the noise), in decibels."""


@dataclass(frozen=True)
class Simulated:
    frames: list[Observed]
    truth: Array
    box: Box
    """The part of the sky that the frames and the truth show."""


def simulate_file(
    spec: str, throws: ReadOptions, noise: NoiseModel, folder: Path, *, overwrite: bool
) -> dict[Path, Observed]:
    paths = frame_paths(folder, len(throws.throw or throws.throw_arcsec or ()))
    for path in paths:
        check_output(path, [input_path(spec)], overwrite=overwrite)
    with TemporaryDirectory() as scratch:
        pixels, header = read_sky(spec, Path(scratch))
        if math.prod(pixels.shape) * 8 * (len(paths) + 6) > machine_memory():
            raise InputError(
                f"{spec}: is too large to simulate in this machine's memory", code="out-of-memory"
            )
        sky = read_box(pixels, Box.of(pixels.shape), Box.of(pixels.shape), np.float64)
    simulated = observe(sky, in_pixels(throws, Keywords.of(header), spec), noise, spec)
    write_frames(paths, simulated, header, noise)
    return dict(zip(paths, simulated.frames, strict=True))


def in_pixels(throws: ReadOptions, keywords: Keywords, name: str) -> ReadOptions:
    """With any throws and nods that were given on the sky as offsets on its grid."""
    changes: dict[str, Any] = {}
    for what, steps in ("throw", throws.throw_arcsec), ("nod", throws.nod_arcsec):
        if steps and getattr(throws, what):
            raise usage_error(f"give --{what} or --{what}-arcsec, not both")
        if steps and sky_matrix(keywords) is None:
            raise InputError(
                f"{name}: has no celestial WCS for --{what}-arcsec; give --{what} in pixels", code="no-wcs"
            )
        if steps:
            changes |= {
                what: [step and sky_offset(keywords, *step) for step in steps],
                f"{what}_arcsec": None,
            }
    return replace(throws, **changes)


def observe(sky: Array, throws: ReadOptions, noise: NoiseModel, name: str) -> Simulated:
    """The frames are smaller than the sky by the largest throw on each side, so that all beams see sky."""
    if not throws.throw or not all(isinstance(throw, tuple) for throw in throws.throw):
        raise usage_error("a simulation needs a throw for each frame")
    if not np.isfinite(sky).any():
        raise InputError(f"{name}: has no valid pixel", code="no-data")
    each = throws.for_each(len(throws.throw))
    patterns = [beam_pattern(own.throw[0], own.nod and own.nod[0]) for own in each]  # type: ignore[index, arg-type]
    rows, columns = np.max([pattern.reach for pattern in patterns], axis=0).tolist()
    box = Box.of(sky.shape).grown((-rows, -columns))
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


def _frame(
    sky: Array, pattern: BeamPattern, box: Box, noise: NoiseModel, seed: np.random.SeedSequence
) -> Observed:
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
    span, spread = (float(np.ptp(clean[valid])), float(drawn[valid].std())) if valid.any() else (0.0, 0.0)
    snr = math.inf if not spread else 20 * math.log10(span / spread) if span else -math.inf
    return Observed(pattern, clean + drawn, snr)


def frame_paths(folder: Path, count: int) -> list[Path]:
    return [folder / f"frame_{number:0{len(str(count))}}.fits" for number in range(1, count + 1)]


def write_frames(paths: Sequence[Path], simulated: Simulated, sky_header: Header, noise: NoiseModel) -> None:
    """A file for each frame, with the true sky on its grid as the extension TRUTH."""
    truth = Layer("TRUTH", _single(simulated.truth), coordinates(sky_header, simulated.box))
    for path, frame in zip(paths, simulated.frames, strict=True):
        header = shifted(sky_header, simulated.box.left, simulated.box.top)
        header.update(pattern_cards(frame.pattern))
        header["SIGMA1"] = noise.sigma1, "constant noise of each exposure"
        header["SIGMA2"] = noise.sigma2, "variance of each exposure for a unit of sky"
        header["SEED"] = noise.seed, "of the noise"
        if math.isfinite(frame.snr):
            header["SNR"] = round(frame.snr, 4), "[dB] 20 log10(range / noise)"
        write_fits(path, Product([Layer("SCI", _single(frame.pixels), header), truth], {}))


def _single(image: Array) -> TiledImage:
    return TiledImage.of(image.astype(np.float32))
