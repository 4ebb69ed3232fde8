"""What an unchopped map gains, beside feathering; and whether errors stay true with one.

The maps are turned, with their own pixels, elliptical beam, noise, scale, zero and a hole. The frames have
flawed beams. Feathering is given the true scale and beam.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage, stats

from chopnod_dask import photometry, reconstruct
from chopnod_dask.core.frame import Array

from .coverage import KINDS, noise_for, scene
from .plans import as_map
from .scenes import INNER, WIDE, chopped, flux_at, turbulence
from .throw_scenes import SIDE, random_throw

GAIN, ZERO = 4.2, -3.0
COLOURS = {"same wavelength": 0.0, "colour varies by 20%": 0.2}


class Map(NamedTuple):
    hdu: fits.PrimaryHDU
    regridded: Array
    """On the sky's pixels and at its scale, without the hole."""
    transfer: Array
    """Of its beam, on the grid of a transform of twice the frame's size."""


def make_map(sky: Array, noise: float, colour: float, draws: np.random.Generator) -> Map:
    """`noise` is what it has for each pixel of the sky, and `colour` the scatter of its log ratio to it."""
    width, turn, angle = draws.uniform(4, 11), *draws.uniform(0, np.pi, 2)
    widths, pixel = width * np.array([1, draws.uniform(0.7, 1)]), width * draws.uniform(0.3, 0.6)

    def transfer(side: int) -> Array:
        down, across = 2 * np.pi * np.fft.fftfreq(side)[:, None], 2 * np.pi * np.fft.rfftfreq(side)
        # North is up and east to the left.
        along, athwart = (
            down * np.cos(angle) - across * np.sin(angle),
            down * np.sin(angle) + across * np.cos(angle),
        )
        squares = (
            (widths[0] * along) ** 2 + (widths[1] * athwart) ** 2 + pixel**2 / 12 * (down**2 + across**2)
        )
        return np.exp(-squares / 2)

    seen = _filtered(sky * np.exp(colour * turbulence(draws, 3.5)), transfer(2 * WIDE))
    side, cos, sin = math.ceil(1.5 * WIDE / pixel), math.cos(turn), math.sin(turn)
    matrix = pixel * np.array([[cos, -sin], [sin, cos]])
    places = np.tensordot(matrix, np.indices((side, side)) - (side - 1) / 2, 1) + (WIDE - 1) / 2
    values = ndimage.map_coordinates(seen, places, mode="nearest") + draws.normal(
        0, noise / pixel, (side, side)
    )
    back = np.tensordot(np.linalg.inv(matrix), np.indices((SIDE, SIDE)) - (SIDE - 1) / 2, 1) + (side - 1) / 2
    regridded = ndimage.map_coordinates(values, back)
    hole = np.hypot(*(places - draws.uniform(0, WIDE, (2, 1, 1)))) < 12
    values[hole | (np.abs(places - (WIDE - 1) / 2).max(axis=0) > WIDE / 2)] = np.nan
    hdu = as_map(GAIN * values + ZERO)
    hdu.header.update({f"PC{2 - i}_{2 - j}": matrix[i, j] for i in range(2) for j in range(2)})
    hdu.header.update(BMAJ=2.355 * widths[0] / 3600, BMIN=2.355 * widths[1] / 3600, BPA=math.degrees(angle))
    return Map(hdu, regridded, transfer(2 * SIDE))


def _filtered(image: Array, transfer: Array) -> Array:
    side = len(image)
    mirrored = np.pad(image, (0, side), mode="symmetric")
    return np.fft.irfft2(np.fft.rfft2(mirrored) * transfer)[:side, :side]


def errors(sky: Array, colour: float, draws: np.random.Generator) -> tuple[float, float, float]:
    """Of one frame alone, feathered with a map, and fitted with it. They leave out the mean."""
    throw, noise = random_throw(draws, 10, 40), draws.uniform(0.005, 0.03)
    frame = as_map(chopped(sky, throw, draws)[INNER] + draws.normal(0, noise, (SIDE, SIDE)))
    made, alone = make_map(sky, noise * draws.uniform(1, 4), colour, draws), reconstruct(frame, throw).sky
    feathered = made.regridded + alone - _filtered(alone, made.transfer)
    both = reconstruct(frame, throw, unchopped=made.hdu).sky
    first, second, third = (
        float(np.std(each - sky[INNER]) / np.std(sky[INNER])) for each in (alone, feathered, both)
    )
    return first, second, third


def gains(skies: Iterable[tuple[str, Array]], seed: int) -> Iterator[tuple[str, float]]:
    draws, own = np.random.default_rng([seed, 23]), [sky for _, sky in skies]
    for name, colour in COLOURS.items():
        alone, feathered, both = np.transpose([errors(sky, colour, draws) for sky in own])
        yield f"{name}: error over that without the map", stats.gmean(both / alone)
        yield f"{name}: the worst of those", np.max(both / alone)
        yield f"{name}: error over feathering's", stats.gmean(both / feathered)


def measurements(
    kind: str, colour: float, draws: np.random.Generator, blanks: Sequence[Array] = ()
) -> Iterator[tuple[float, float, float, float]]:
    """For each target of a scene, its flux less the truth and its error: without a map, then with one."""
    (sky, targets), throw = scene(kind, draws), random_throw(draws, 10, 46)
    frame = as_map(
        chopped(sky, throw, draws if draws.random() < 0.5 else None)[INNER] + noise_for(draws, blanks)
    )
    made = make_map(sky, math.exp(draws.uniform(-1.5, 1.5)), colour, draws)
    results = reconstruct(frame, throw), reconstruct(frame, throw, unchopped=made.hdu)
    for x, y, radius in targets:
        ring = 1.2 * radius + 2, 1.6 * radius + 5
        truth = flux_at(sky[INNER], x, y, radius, ring)
        alone, both = (photometry(each, [(x, y)], radius=radius, annulus=ring)[0] for each in results)
        yield alone["flux"] - truth, alone["flux_error"], both["flux"] - truth, both["flux_error"]


def coverage(seed: int, blanks: Sequence[Array] = (), scenes: int = 6) -> Iterator[tuple[str, float]]:
    """Half of the maps are of another wavelength."""
    draws, found = np.random.default_rng([seed, 29]), defaultdict(list)
    for number, kind in enumerate(KINDS * scenes):
        found[kind] += measurements(kind, list(COLOURS.values())[number % 2], draws, blanks)
    for kind, rows in found.items():
        _, before, wrong, after = np.array(rows)[np.isfinite(rows).all(axis=1)].T
        yield f"{kind}: stated error over that without the map", stats.gmean(after / before)
        yield f"{kind}: scatter of pulls", np.median(np.abs(wrong / after)) / stats.norm.ppf(0.75)
        yield f"{kind}: % beyond 3", 100 * np.mean(np.abs(wrong / after) > 3)
