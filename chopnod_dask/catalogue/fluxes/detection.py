"""Finding sources on an image.

A source is a peak that is significant, stands clear of higher ones, and is no artefact of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from ...core.box import Box
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.filters import gaussian_blur, gaussian_mean_and_cover
from ...imaging.peaks import WING_HEIGHT, local_maxima, subpixel_peak
from ...imaging.robust import median, std_about_zero
from ..images.maps import Maps
from ..targets.circles import box_around
from ..uncertainty.blanks import BlankApertures

WORST_GHOST = 0.05
"""The largest share of a displaced beam that may be left in the sky. It bounds those in docs/accuracy.md."""
_SIGNIFICANT = 5.0
"""The height that a peak needs in the filtered image, in standard deviations of that image.

`benchmarks/accuracy/detections.py` measures what this and the next three numbers find and invent.
"""
_ROUGHEST = 2.0
"""The most by which the scatter around a peak may raise its noise. More would hide a nebula's clumps."""
_PROMINENT = 4.0
"""The depth, in standard deviations, of the dip that must part a peak from any higher one."""
_PROMINENT_SHARE = 0.1
"""The least depth of that dip as a share of the peak, for ridges so bright that any bump is significant."""
_WIDTH_IN_RADII = 1 / 3
"""The filter's σ over the aperture's radius. It matches a star that just fits the aperture."""
_NARROWEST = 0.7
"""The least σ of the filter, in pixels, however small the aperture is."""
_SURROUND = 3.0
"""The σ of the mean that the filter takes off, in its own σ, so that a nebula hides no star."""
_TRUNCATE = 4
"""The number of σ that each of the filter's Gaussians reaches."""
_COVER = 0.7
"""The share of the filter that must have data."""
_RINGS_REACH = 30.0
"""The distance, in FWHM, to which rings are considered. Beyond it, they are under 10⁻⁵ of their star."""
_WIDEST_STAR = 6.0
"""The FWHM in pixels that a star may have however small the aperture is."""
_TILE = 1024
"""The side, in pixels, of the tiles that are searched at once."""


def find_sources(
    maps: Maps,
    radius: float,
    spread: Callable[[Callable[[Maps, Any], Any], Sequence[Any]], list[Any]] | None = None,
    blanks: BlankApertures | None = None,
) -> Array:
    """Return rows of (x, y) for the peaks that fit an aperture of this radius, from the image's bottom up.

    `spread` calls a function with these maps and each tile, perhaps on workers, and returns the results.
    `blanks` are the image's blank apertures, if they have been measured already.
    """
    width = max(_WIDTH_IN_RADII * radius, _NARROWEST)
    if width > min(maps.box.shape):
        return np.empty((0, 2))
    reach = math.ceil(_TRUNCATE * _SURROUND * width)
    kernel = _gaussian(width, reach) - _gaussian(_SURROUND * width, reach)
    white = float(np.sum(kernel**2)) if maps.noise_from else 0.0
    scatter = math.sqrt(max(float((blanks or BlankApertures(maps)).variance(kernel)), white))
    if not scatter:
        return np.empty((0, 2))
    tiling = Tiling(maps.box, (_TILE, _TILE), (2 * reach, 2 * reach))
    tiles = list(zip(tiling.cores, tiling.blocks, strict=True))
    search = partial(_search_tile, radius, width, scatter)
    peaks = spread(search, tiles) if spread else [search(maps, tile) for tile in tiles]
    places = _without_artefacts(maps, np.concatenate(peaks), radius)
    return places[np.lexsort(places.T)]


def _search_tile(radius: float, width: float, scatter: float, maps: Maps, tile: tuple[Box, Box]) -> Array:
    """Return a row with x, y, the height, its noise and the FWHM for each peak in a tile's core."""
    peaks = _peaks(maps, *tile, width, scatter)
    return np.reshape([(*peak, _fwhm(maps, peak[0], peak[1], radius)) for peak in peaks], (-1, 5))


def _gaussian(width: float, reach: int) -> Array:
    profile = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def _filtered(maps: Maps, box: Box, width: float) -> tuple[Array, Array]:
    """Return the filtered image, which is -inf where data are too few, and its noise but for a factor."""
    image = maps.read(maps.measured, box)
    valid = np.isfinite(image)
    image = image - median(image)
    near, cover = _mean_and_cover(image, valid, width)
    filtered = near - _mean_and_cover(image, valid, _SURROUND * width)[0]
    variance = 1 / np.where(cover < _COVER, np.nan, cover)
    if maps.noise is not None:
        known = maps.read(maps.noise, box) ** 2
        if maps.sky is None:
            # A plain image's noisy rim may end at the array's edge, and no usual noise may dilute it there.
            variance *= _mean_and_cover(known, known > 0, width)[0]
        else:
            variance *= gaussian_blur(np.where(known > 0, known, median(known)), width, _TRUNCATE)
    filtered[~(variance > 0)] = -np.inf
    return filtered, np.sqrt(variance)


def _mean_and_cover(image: Array, valid: Array, width: float) -> tuple[Array, Array]:
    """Return the mean of the valid pixels under a Gaussian, and the share of that Gaussian which has any."""
    if not valid.all():
        return gaussian_mean_and_cover(image, valid, width, _TRUNCATE)
    down, across = (gaussian_blur(np.ones(side), width, _TRUNCATE) for side in image.shape)
    cover = np.outer(down, across)
    return gaussian_blur(image, width, _TRUNCATE) / cover, cover


def _peaks(maps: Maps, core: Box, block: Box, width: float, scatter: float) -> Iterator[tuple[float, ...]]:
    """Yield x, y, the height and its noise for each significant and prominent peak in a tile's core."""
    filtered, noise = _filtered(maps, block, width)
    noise *= scatter
    tops = (filtered > _SIGNIFICANT * noise) & local_maxima(filtered)
    for row, column in np.argwhere(tops).tolist():
        x, y = block.left + column, block.top + row
        height = filtered[row, column]
        if not (core.left <= x < core.right and core.top <= y < core.bottom):
            continue
        if height < _SIGNIFICANT * noise[row, column] * _roughness(filtered, noise, column, row, width):
            continue
        near = box_around(column, row, 8 * _SURROUND * width).overlap(Box.of(block.shape))
        saddle = height - max(_PROMINENT * noise[row, column], _PROMINENT_SHARE * height)
        islands, _ = scipy.ndimage.label(filtered[near.slices] > saddle, np.ones((3, 3)))
        own = islands == islands[row - near.top, column - near.left]
        if filtered[near.slices][own].max() == height:
            x, y = subpixel_peak(filtered, column, row) + np.array([block.left, block.top])
            yield x, y, height, noise[row, column]


def _roughness(filtered: Array, noise: Array, x: int, y: int, width: float) -> float:
    """Return the scatter in a ring around a peak, over the noise. Real backgrounds have rippled patches."""
    inner, outer = 4 * width, 4 * _SURROUND * width
    near = box_around(x, y, outer).overlap(Box.of(filtered.shape)).slices
    rows, columns = np.ogrid[near]
    distances = np.hypot(columns - x, rows - y)
    ring = (inner < distances) & (distances < outer) & np.isfinite(filtered[near])
    return min(std_about_zero(filtered[near][ring] / noise[near][ring]), _ROUGHEST)


def _without_artefacts(maps: Maps, peaks: Array, radius: float) -> Array:
    """Return the places of the peaks that are significant above a brighter one's rings and leftover beams."""
    peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")]
    places, heights = peaks[:, :2], peaks[:, 2]
    spare = heights - _SIGNIFICANT * peaks[:, 3]
    tree = scipy.spatial.KDTree(places)
    kept = np.ones(len(peaks), bool)
    # A flaw in one beam is taken for a source there, whose own beams lie a throw further.
    offsets = maps.beam_offsets
    for number, (place, height, fwhm) in enumerate(zip(places, heights, peaks[:, 4], strict=True)):
        if not kept[number]:
            continue
        near = np.array(tree.query_ball_point(place, _RINGS_REACH * fwhm), int)
        near = near[near > number]
        distances = np.hypot(*(places[near] - place).T)
        may_be_ring = spare[near] * distances**3 < WING_HEIGHT * height * fwhm**3
        kept[near[(distances < radius / 2) | may_be_ring]] = False
        for in_beam in tree.query_ball_point(place + offsets, 2 * radius) if len(offsets) else ():
            for other in in_beam:
                kept[other] &= other <= number or heights[other] > WORST_GHOST * height
    return places[kept]


def _fwhm(maps: Maps, x: float, y: float, radius: float) -> float:
    """Return a source's FWHM from its area above half its peak, bounded lest a nebula pass for a star."""
    radius = max(radius, _WIDEST_STAR)
    image = maps.read(maps.measured, box_around(x, y, radius))
    values = image[np.isfinite(image)]
    if not values.size:
        return radius
    half = (values.max() + np.median(values)) / 2
    return min(2 * math.sqrt(np.count_nonzero(values >= half) / math.pi), radius)
