"""Fluxes, their errors and their flags, in apertures on one reconstruction."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from photutils.aperture import CircularAnnulus, CircularAperture

from ..core.box import Box
from ..core.frame import Array, Pixels, read_box
from ..measure.robust import std_about_zero
from ..options.apertures import Apertures
from .maps import Maps

_TRIALS, _ENOUGH, _FEWEST = 2000, 400, 20
"""Random apertures that are tried, kept and needed. 400 give their scatter to 4%."""
_CLIP = 4.0
_MOST_ABSORBED = 3.0
"""The most by which the true scatter passed the residual's, in noise that is as smooth as a star.

Negative fluxes beyond that come from the structure of a filled field. To refit it, print both scatters for
the scene of `test_errors_match_the_true_scatter_in_correlated_noise`.
"""
_FAR = 1e7
"""Pixels beyond any image, from which nothing is read."""
_BLENDED = 3.0
"""In errors of the flux, the size of another source's beam from which it is flagged."""


class Flag(enum.IntFlag):
    EDGE = 1
    """Part of the aperture, or over half of the annulus, has no data."""
    BEAM = 2
    """The aperture holds a displaced beam of other emission, which had to be taken out."""
    OUTSIDE = 4
    """The aperture has no data, and the flux is NaN."""


class Sum(NamedTuple):
    flux: float
    level: float
    """The annulus's median."""
    area: float
    """Of the aperture's pixels that have data."""
    ring: int
    """The annulus's pixels that have data."""


class Measurement(NamedTuple):
    """In the image's unit times pixels, but for `background`, which is in the image's unit."""

    flux: float
    error: float
    background: float
    flag: int


Reader = Callable[[Box], Array]


def reader(pixels: Pixels, origin: tuple[int, int] = (0, 0)) -> Reader:
    return lambda box: read_box(pixels, Box.of(pixels.shape, origin), box, np.float64)


class Photometer:
    """An error is the local noise times the scatter of like apertures at random places of the residual.

    That scatter holds whatever is correlated in the noise and the background, but not what the fit took for
    sky. So it is raised to that of the negative fluxes in the image itself, which no source has, and is never
    taken as less than for white noise.
    """

    def __init__(self, maps: Maps, apertures: Apertures) -> None:
        self._maps, self._radius, self._ring = maps, apertures.radius or 0.0, apertures.ring
        self._image, self._sky = reader(maps.measured), reader(maps.sky)
        self._noise = reader(maps.noise) if maps.noise is not None else None
        self._wide = self._sky
        if maps.margin is not None:
            rows, columns = ((a - b) // 2 for a, b in zip(maps.sky.shape, maps.margin.shape, strict=True))
            self._wide = reader(maps.margin, (rows, columns))

    def measure(self, x: float, y: float) -> Measurement:
        if not (found := self._sum(self._image, x, y)).area:
            return Measurement(math.nan, math.nan, math.nan, Flag.OUTSIDE.value)
        error = self._scatter
        if self._noise:
            # The median of n pixels has π/2n of one pixel's variance.
            white = math.sqrt(found.area + (found.area**2 * math.pi / 2 / found.ring if found.ring else 0))
            noise = self._noise
            variance = self._sum(lambda box: noise(box) ** 2, x, y, ring=False).flux / found.area
            error = math.sqrt(variance) * float(np.fmax(self._scatter, white))
        flag = Flag.EDGE * self._is_cut(found) | Flag.BEAM * (self._other_beams(x, y) > _BLENDED * error)
        return Measurement(found.flux, error, found.level, int(flag))

    def _is_cut(self, found: Sum) -> bool:
        inner, outer = self._ring or (0, 0)
        return (
            found.area < math.pi * self._radius**2 - 0.01 or found.ring < math.pi * (outer**2 - inner**2) / 2
        )

    def _sum(self, read: Reader, x: float, y: float, *, ring: bool = True) -> Sum:
        radii = self._ring if ring else None
        reach = math.ceil(radii[1] if radii else self._radius) + 1
        if not abs(x) + abs(y) < _FAR:
            return Sum(math.nan, math.nan, 0.0, 0)
        box = Box.of((1, 1), (round(y), round(x))).grown((reach, reach))
        image, centre = read(box), (x - box.left, y - box.top)
        valid = np.isfinite(image)
        weights = CircularAperture(centre, self._radius).to_mask(method="exact").to_image(box.shape)[valid]
        level, around = 0.0, np.empty(0)
        if radii:
            around = image[
                valid & (CircularAnnulus(centre, *radii).to_mask(method="center").to_image(box.shape) > 0)
            ]
            level = float(np.median(around)) if around.size else math.nan
        return Sum(float(weights @ (image[valid] - level)), level, float(weights.sum()), around.size)

    @cached_property
    def _scatter(self) -> float:
        """Of random apertures, in units of the noise map where there is one; NaN if too few fit."""
        rows, columns = self._maps.sky.shape
        inner, outer = self._ring or (0, 0)
        # Every trial would be cut by an edge, and such large ones are slow.
        if 2 * self._radius > min(rows, columns) or math.pi * (outer**2 - inner**2) / 2 > rows * columns:
            return math.nan

        def image(box: Box) -> Array:
            return self._image(box) / self._noise(box) if self._noise else self._image(box)

        def residual(box: Box) -> Array:
            return image(box) - self._sky(box) / self._noise(box) if self._noise else image(box)

        sums = []
        for x, y in np.random.default_rng(0).uniform(0, (columns, rows), (_TRIALS, 2)).tolist():
            if not self._is_cut(found := self._sum(residual, x, y)):
                sums.append((abs(found.flux), self._sum(image, x, y).flux))
            if len(sums) == _ENOUGH:
                break
        if len(sums) < _FEWEST:
            return math.nan
        sizes, fluxes = np.transpose(sums)
        least = math.sqrt(np.mean(sizes[sizes <= _CLIP * std_about_zero(sizes)] ** 2))
        negative = -fluxes[fluxes < 0]
        whole = std_about_zero(negative) if negative.size >= _FEWEST else 0
        # A sky that is exactly zero in most apertures says nothing of the noise.
        return float(np.clip(whole, least, _MOST_ABSORBED * least)) or math.nan

    def _other_beams(self, x: float, y: float) -> float:
        """The most flux that displaced beams of any frame put into the aperture, as if it were the sky's."""
        most = 0.0
        for pattern in self._maps.patterns:
            central, *others = pattern.beams
            # The margin is NaN only where no beam saw the sky.
            sums = (self._sum(lambda box: np.nan_to_num(self._wide(box)), x - b.dx, y - b.dy) for b in others)
            most = max(
                most,
                abs(sum(b.weight * each.flux for b, each in zip(others, sums, strict=True)) / central.weight),
            )
        return most
