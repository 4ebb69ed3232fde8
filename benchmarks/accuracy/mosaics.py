"""The default method on mosaics of 16 turned pointings, under emission that is wider than one of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.io import fits

from chopnod_dask import photometry, reconstruct_files
from chopnod_dask.core.frame import Array

from .pointings import Background, planes, white, write_pointings
from .scenes import WIDE, bells, flux_at, made_skies

_NOISE = 0.01
_RADII = 6, 16, 32, 48
"""The apertures have these radii in pixels. The largest is as wide as a pointing."""
_PLACES = np.array([(x, y) for x in (140, 176, 212) for y in (140, 176, 212)], float)


def wide_skies(seed: int) -> Iterator[Array]:
    """A filled nebula, with a cloud that is wider than a pointing."""
    x, y, width = np.random.default_rng(seed).uniform((130, 130, 35), (220, 220, 55))
    cloud = bells((WIDE, WIDE), np.array([x, y, 1]), width)
    yield next(made_skies(seed))[1] + 0.6 * cloud / cloud.max()


def observed(sky: Array, background: Background, seed: int, /, **options: Any) -> tuple[Array, Array]:
    """The error of the mosaic's sky, and its coverage."""
    with TemporaryDirectory() as name:
        files, grid = write_pointings(Path(name), sky, seed=seed, noise=_NOISE, background=background)
        reconstruct_files(files, output := Path(name, "sky.fits"), grid=grid, **options)
        return fits.getdata(output) - sky, fits.getdata(output, "COVERAGE").copy()


def seams(error: Array, coverage: Array) -> float:
    """The error's mean step where a pointing ends inside the mosaic, over that between other neighbours."""
    steps, edges = (
        np.concatenate([np.diff(each, axis=k).ravel() for k in (0, 1)]) for each in (error, coverage)
    )
    return float(np.nanmean(np.abs(steps[edges != 0])) / np.nanmean(np.abs(steps[edges == 0])))


def mosaics(skies: Iterable[Array], uneven: Background, seed: int) -> Iterator[tuple[str, float]]:
    """Errors are the rms, less the mean, in units of a pixel's noise."""
    cases: dict[str, tuple[Background, dict[str, float]]] = {
        "flat backgrounds": (white, {}),
        "the same with --background 0": (white, {"background": 0}),
        "levels of 3σ and tilts of 2σ": (planes(3, 2), {}),
        "uneven backgrounds": (uneven, {}),
    }
    given, steps = list(skies), []
    for name, (background, options) in cases.items():
        results = [observed(sky, background, seed + k, **options) for k, sky in enumerate(given)]
        steps += [] if options else [seams(*each) for each in results]
        yield f"error on {name}", float(np.mean([np.nanstd(error) for error, _ in results])) / _NOISE
    yield "steps at the seams over those elsewhere, worst", max(steps)
    yield "false sky in a blank field", float(np.nanstd(observed(0 * given[0], uneven, seed)[0])) / _NOISE


def flux_misses(output: Path, sky: Array) -> Array:
    """Return the fluxes' true errors and their stated ones, each by radius and place."""
    found = []
    for radius in _RADII:
        ring = 1.5 * radius, 2.0 * radius
        table = photometry(output, _PLACES, radius=radius, annulus=ring)
        truth = [flux_at(sky, x, y, radius, ring) for x, y in _PLACES]
        found.append([np.array(table["flux"]) - truth, np.array(table["flux_error"])])
    return np.swapaxes(found, 0, 1)


def pulls(skies: Iterable[Array], uneven: Background, seed: int) -> Iterator[tuple[str, float]]:
    """Yield the rms of (flux − truth) / error for each radius, which is 1 if the errors are right."""
    found = []
    for k, sky in enumerate(skies):
        with TemporaryDirectory() as name:
            files, grid = write_pointings(Path(name), sky, seed=seed + k, noise=_NOISE, background=uneven)
            output = Path(name, "sky.fits")
            reconstruct_files(files, output, grid=grid)
            found.append(np.divide(*flux_misses(output, sky)))
    for radius, own in zip(_RADII, np.hstack(found), strict=True):
        yield f"true error over the stated one, at a radius of {radius}", float(np.sqrt(np.mean(own**2)))
