"""Fitting the PSF to all the sources of one tile of an image.

The tiles are fixed on the image, and each is fitted on its own with a rim of its neighbours' pixels. So the
results do not depend on which task takes which tile.
"""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.rebinning import Binned
from ..images.maps import Maps
from ..psf.shape import Psf
from .beams import BeamOverlaps, beam_offsets
from .rendering import part_of
from .results import Point, point_of
from .scene import Scene, Source, square
from .search import DETECTED, candidates, part_pair, significance, widen

_TILE = 1024
"""The side of the tiles, in pixels."""
_RIM, _LEAST_RIM = 12.0, 80
"""The distance to which the image around the sources is fitted, in FWHM and at least in pixels."""
_LEAST_BINS = 6
"""The number of bins across a PSF that is binned. More would only cost time."""
_ROUNDS = 4
"""The most times that sources are sought. Each round looks under the wings of the last one's."""
_PASSES = 4
"""The most times that a source is fitted again because a neighbour's figure has changed."""


class Tile:
    """The fitted sources in and around one box of an image."""

    def __init__(self, maps: Maps, psf: Psf, places: Array, core: Box, wanted: Array | None = None) -> None:
        """Fit the sources at the rows (x, y) of `places`, and the others that can be found.

        With `wanted`, which has some of those rows' numbers, only sources that disturb these are sought.
        """
        offsets = sorted(beam_offsets(maps) | {(0.0, 0.0)})
        near = None if wanted is None else np.vstack([places[wanted] + offset for offset in offsets])
        self._core = core
        self.scene = scene = Scene(maps, psf, with_rim(maps, psf, core).overlap(maps.box))
        numbers = [k for k in np.flatnonzero(is_within(places, scene.box)) if _has_data(scene, *places[k])]
        # A place that is listed twice is one source.
        _, firsts, copies = np.unique(
            places[numbers].round(2), axis=0, return_index=True, return_inverse=True
        )
        sources = scene.add(places[numbers][firsts], are_listed=True)
        self.listed = {number: sources[copy] for number, copy in zip(numbers, copies.ravel(), strict=True)}
        """The source for each row of `places` that has data."""
        if scene.valid.any():
            _fit_all(scene, near)
        self._overlaps = BeamOverlaps(maps, scene) if maps.residuals and scene.sources else None

    @property
    def found(self) -> list[Source]:
        """The sources in the box that were not listed."""
        others = [source for source in self.scene.sources if not source.is_listed]
        places = np.reshape([source.figure[:2] for source in others], (-1, 2))
        return list(compress(others, is_within(places, self._core)))

    def point(self, source: Source) -> Point:
        """Return a source's results."""
        point = point_of(self.scene, source)
        return self._overlaps.corrected(source, point) if self._overlaps else point


def bin_side(maps: Maps, psf: Psf) -> int:
    """Return the side of the bins in which an image is fitted. An output may have its own."""
    return maps.binning if maps.binned else max(int(psf.fwhm / _LEAST_BINS), 1)


def in_bins(maps: Maps, side: int) -> Maps:
    """Return an image in bins of the side that `bin_side` gave."""
    if maps.binned or side == 1:
        return maps.in_bins
    return Maps(
        name=maps.name,
        keywords=maps.keywords,
        measured=Binned(maps.measured, side),
        noise=None if maps.noise is None else Binned(maps.noise, side),
        patterns=frozenset(pattern.scaled(1 / side) for pattern in maps.patterns),
    )


def cores(maps: Maps) -> list[Box]:
    """Return the image's tiles."""
    return Tiling(maps.box, (_TILE, _TILE), (0, 0)).cores


def with_rim(maps: Maps, psf: Psf, core: Box) -> Box:
    """Return a box with the rim whose sources reach into it, by their wings or by their beams."""
    throw = max((max(pattern.reach) for pattern in maps.patterns), default=0)
    rim = math.ceil(max(_RIM * psf.fwhm, _LEAST_RIM, throw + 3 * psf.fwhm))
    return core.grown((rim, rim))


def _fit_all(scene: Scene, near: Array | None) -> None:
    """Fit the listed sources and all that can be found, or only those that touch the places `near`."""
    tried: list[tuple[float, float]] = []
    waiting = list(scene.sources)
    for _ in range(_ROUNDS):
        places = candidates(scene, tried, near)
        tried += places
        found = scene.add(places, are_listed=False)
        if not (waiting or found):
            break
        for source in sorted([*waiting, *found], key=lambda source: -_height(scene, source)):
            scene.fit(source, is_first=True)
        scene.forget_noise()
        scene.remove([source for source in found if not _is_a_source(scene, source)])
        waiting = []
    for source in list(scene.sources):
        widen(scene, source)
        part_pair(scene, source)
    waiting = scene.sources
    for _ in range(_PASSES):
        moved = [source for source in waiting if scene.fit(source)]
        waiting = list(dict.fromkeys(other for source in moved for other in scene.neighbours(source)))


def _is_a_source(scene: Scene, source: Source) -> bool:
    """Fit a peak again, and return whether it is significant and compact."""
    if source.figure.variance < scene.largest_variance(source):
        scene.fit(source)
    return significance(source) > DETECTED and source.figure.variance < scene.largest_variance(source)


def is_within(places: Array, box: Box) -> Array:
    """Tell which of the rows (x, y) lie in a box."""
    x, y = np.rint(places.T)
    return np.asarray((box.left <= x) & (x < box.right) & (box.top <= y) & (y < box.bottom))


def _has_data(scene: Scene, x: float, y: float) -> bool:
    return bool(part_of(scene.weights, scene.box, square(x, y, math.ceil(scene.psf.fwhm))).any())


def _height(scene: Scene, source: Source) -> float:
    return float(part_of(scene.residual, scene.box, square(source.figure.x, source.figure.y, 1)).max())
