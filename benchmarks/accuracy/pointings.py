"""A mosaic of turned, overlapping pointings with their own throws and backgrounds, cut from one sky."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from chopnod_dask.core.frame import Array

from .scenes import turbulence

Background = Callable[[np.random.Generator, int], Array]
"""Draws a pointing's noise and background for a given side, in units of a pixel's noise."""


class Pointings(NamedTuple):
    files: list[Path]
    grid: Path
    """A header for `--grid`, with which the output has the pixels of the sky that was given."""


def white(draws: np.random.Generator, side: int) -> Array:
    return draws.standard_normal((side, side))


def planes(level: float, tilt: float = 0.0) -> Background:
    """White noise on a random plane. These are the scatters of its middle, and of its rise to an edge."""

    def draw(draws: np.random.Generator, side: int) -> Array:
        ramps = np.indices((side, side)) * 2 / side - 1
        return white(draws, side) + draws.normal(0, level) + np.tensordot(draws.normal(0, tilt, 2), ramps, 1)

    return draw


def rough(size: float) -> Background:
    """White noise on a background of this scatter, whose power falls as the frequency cubed."""
    return lambda draws, side: white(draws, side) + size * turbulence(draws, 3, 2 * side)[:side, :side]


def cut_from(blanks: Sequence[Array]) -> Background:
    """Random parts of frames without sources, mirrored and negated at random."""

    def draw(draws: np.random.Generator, side: int) -> Array:
        blank = blanks[draws.integers(len(blanks))]
        whole = ndimage.minimum_filter(np.isfinite(blank), side + 1, mode="constant")
        top, left = draws.choice(np.argwhere(whole)) - side // 2
        part = np.rot90(blank[top : top + side, left : left + side], draws.integers(4))
        # Resampling has made neighbours alike, so the noise is taken between pixels further apart.
        noise = 1.4826 * np.median(np.abs(part[3:] - part[:-3])) / 2**0.5
        return np.asarray(draws.choice((-1, 1)) * part / noise)

    return draw


def write_pointings(
    folder: Path,
    sky: Array,
    *,
    seed: int = 0,
    side: int = 96,
    spacing: int = 56,
    throws: tuple[float, float] = (14.0, 24.0),
    noise: float = 0.01,
    background: Background = white,
    turned: bool = True,
) -> Pointings:
    """A raster over as much of the sky as keeps all beams on it.

    Each pointing has a random angle and a random throw, of a length between `throws`. Unless `turned`, all
    have the sky's axes and one throw. `noise` is in the sky's unit.
    """
    draws, files = np.random.default_rng(seed), []
    folder.mkdir(parents=True, exist_ok=True)
    border, splines = side / 2**0.5 + throws[1], ndimage.spline_filter(sky, mode="nearest")
    counts = (max(int((length - 2 * border) // spacing) + 1, 1) for length in sky.shape)
    rows, columns = (
        length // 2 + spacing * np.arange(count) - spacing * (count - 1) // 2
        for length, count in zip(sky.shape, counts, strict=True)
    )
    middle, pixels = np.array(sky.shape[::-1]) // 2, np.indices((side, side))[::-1] - side // 2
    for number, centre in enumerate(np.array([x, y]) for y in rows for x in columns):
        if turned or not number:
            angle, direction = draws.uniform(0, 2 * np.pi, 2) * (turned, 1)
            throw = (draws.uniform(*throws) * np.array([np.cos(direction), np.sin(direction)])).round(2)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        frame = noise * background(draws, side)
        for step, weight in (0, 2), (1, -1), (-1, -1):
            seen = np.tensordot(turn, pixels + step * throw[:, None, None], 1) + centre[:, None, None]
            frame += weight * ndimage.map_coordinates(splines, seen[::-1], prefilter=False, mode="nearest")
        header = _header(side // 2 + turn.T @ (middle - centre), turn)
        header.update(CHOPDX=throw[0], CHOPDY=throw[1])
        files.append(folder / f"pointing_{number}.fits")
        fits.writeto(files[-1], frame.astype(np.float32), header, overwrite=True)
    grid = fits.Header({"NAXIS1": sky.shape[1], "NAXIS2": sky.shape[0]}) + _header(middle, np.eye(2))
    grid.totextfile(folder / "grid.hdr", overwrite=True)
    return Pointings(files, folder / "grid.hdr")


def _header(reference: Array, turn: Array) -> fits.Header:
    """All share one tangent point, which lies at the pixel `reference`, so the turn is exact."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [80, -5], reference + 1
    wcs.wcs.cdelt, wcs.wcs.pc = [-1 / 3600, 1 / 3600], turn
    return wcs.to_header() + fits.Header({"BUNIT": "Jy/pixel"})
