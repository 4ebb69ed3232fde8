"""Fitting the PSF to all the sources of a tile of an image, and finding those that nobody listed.

The tiles are fixed on the image, and each is fitted on its own with a rim of its neighbours' pixels. So the
results do not depend on which task takes which tile.
"""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...core.box import Box
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.binning import Binned, from_bins, to_bins
from ...imaging.peaks import WING_HEIGHT, local_maxima, subpixel_peak
from ...imaging.robust import robust_std
from ..fluxes.detection import WORST_GHOST
from ..images.maps import Maps
from ..targets.circles import box_around
from .beam_overlaps import BeamOverlaps
from .results import Point, point_of
from .scene import DETECTED, ELLIPSE, PLACE, SIZE, Figure, FittedSource, Scene, part_of
from .shape import Psf

if TYPE_CHECKING:
    from ..fluxes.field import Field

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


class FittedTile:
    """The fitted sources in and around one box of an image."""

    def __init__(self, maps: Maps, psf: Psf, places: Array, core: Box, wanted: Array | None = None) -> None:
        """Fit the sources at the rows (x, y) of `places`, and the others that can be found.

        With `wanted`, which has some of those rows' numbers, only sources that disturb these are sought.
        """
        offsets = [(0.0, 0.0), *maps.beam_offsets]
        near = None if wanted is None else np.vstack([places[wanted] + offset for offset in offsets])
        self.scene = scene = Scene(maps, psf, with_rim(maps, psf, core).overlap(maps.box))
        inside = np.flatnonzero(is_within(places, scene.box)).tolist()
        numbers = [k for k in inside if _has_data(scene, *places[k])]
        # A place that is listed twice is one source.
        rounded = places[numbers].round(2)
        _, firsts, copies = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        sources = scene.add(places[numbers][firsts], are_listed=True)
        self.listed = {number: sources[copy] for number, copy in zip(numbers, copies.ravel(), strict=True)}
        """The source for each row of `places` that has data."""
        if scene.valid.any():
            _fit_all(scene, near)
        self._overlaps = BeamOverlaps(maps, scene) if maps.residuals and scene.sources else None

    def point(self, source: FittedSource) -> Point:
        point = point_of(self.scene, source)
        return self._overlaps.corrected(source, point) if self._overlaps else point


def for_fit(maps: Maps, psf: Psf) -> tuple[int, Maps, Psf]:
    """Return the side of the bins in which an image is fitted, and the image and the PSF in those bins."""
    side = maps.binning if maps.binned else max(int(psf.fwhm / _LEAST_BINS), 1)
    return side, binned_for_fit(maps, side), psf.on_pixels(np.eye(2) * side)


def binned_for_fit(maps: Maps, side: int) -> Maps:
    """Return an image in bins of the side that `for_fit` gave."""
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
    return Tiling(maps.box, (_TILE, _TILE), (0, 0)).cores


def with_rim(maps: Maps, psf: Psf, core: Box) -> Box:
    """Return a box with the rim whose sources reach into it, by their wings or by their beams."""
    rim = math.ceil(max(_RIM * psf.fwhm, _LEAST_RIM, maps.beam_reach + 3 * psf.fwhm))
    return core.grown((rim, rim))


def _fit_all(scene: Scene, near: Array | None) -> None:
    """Fit the listed sources and all that can be found, or only those that touch the places `near`."""
    tried: list[tuple[float, float]] = []
    waiting = list(scene.sources)
    for _ in range(_ROUNDS):
        places = _candidates(scene, tried, near)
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
        _widen(scene, source)
        _part_pair(scene, source)
    waiting = scene.sources
    for _ in range(_PASSES):
        moved = [source for source in waiting if scene.fit(source)]
        waiting = list(dict.fromkeys(other for source in moved for other in scene.neighbours(source)))


def _is_a_source(scene: Scene, source: FittedSource) -> bool:
    """Fit a peak again, and return whether it is significant and compact."""
    if source.figure.variance < scene.largest_variance(source):
        scene.fit(source)
    return source.significance > DETECTED and source.figure.variance < scene.largest_variance(source)


def is_within(places: Array, box: Box) -> Array:
    """Tell which of the rows (x, y) lie in a box."""
    x, y = np.rint(places.T)
    return np.asarray((box.left <= x) & (x < box.right) & (box.top <= y) & (y < box.bottom))


def _has_data(scene: Scene, x: float, y: float) -> bool:
    return bool(part_of(scene.weights, scene.box, box_around(x, y, scene.psf.fwhm)).any())


def _height(scene: Scene, source: FittedSource) -> float:
    return float(part_of(scene.residual, scene.box, box_around(source.figure.x, source.figure.y, 1)).max())


_CANDIDATE = 4.5
"""The height that a peak needs in the filtered residual, in standard deviations, to be fitted."""
_SURROUND = 4.0
"""The side, in FWHM, of the square whose mean the filter takes off."""
_NEAREST = 0.75
"""The distance, in FWHM, within which a peak is a source that is already known."""
_ABOVE_RING = 4.0
"""The height that a peak on a star's wings needs, over the root mean square on its circle around the star."""
_SEEING = 3.0
"""The share of a star's highest possible wings that seeing may leave, over the PSF's uncertainty."""
_LEFT_OF_WINGS = 0.05
"""The share of those wings that a reconstruction may leave where they cross the star's negative beams."""
_CIRCLE = np.exp(2j * np.pi * np.arange(48) / 48)
_EVIDENCE = 4.0
"""The χ² by which another figure must fit better than a source's present one."""
_FIRST_WIDE = 4.0
"""The variance, over the PSF's, that is added to a source to try whether it is wide."""


def _candidates(
    scene: Scene, tried: list[tuple[float, float]], near: Array | None
) -> list[tuple[float, float]]:
    """Return the (x, y) of the residual's significant peaks that are new, and no part of another source.

    If `near` has places, only the peaks whose light reaches one of those are returned.
    """
    fwhm, corner = scene.psf.fwhm, (scene.box.left, scene.box.top)
    image = (scene.residual * scene.weights).astype(np.float32)
    filtered = ndimage.gaussian_filter(image, math.sqrt(scene.psf_variance), truncate=3, mode="constant")
    filtered -= ndimage.uniform_filter(filtered, round(_SURROUND * fwhm) | 1)
    # White noise of the scene's least variance keeps rounding errors from being peaks.
    least = math.sqrt(scene.noise(scene.least_half).white / (4 * math.pi * scene.psf_variance)) / 2
    limit = _CANDIDATE * max(robust_std(filtered[scene.valid]), least)
    is_peak = (filtered > limit) & scene.valid & local_maxima(filtered)
    rows, columns = np.argwhere(is_peak[1:-1, 1:-1]).T + 1
    heights = filtered[rows, columns] / scene.weights[rows, columns]
    places = np.column_stack([columns, rows]) + corner

    known = np.reshape([*tried, *(source.figure[:2] for source in scene.sources)], (-1, 2))
    is_new = KDTree(known).query(places)[0] > _NEAREST * fwhm
    if near is not None:
        reach = np.maximum(np.cbrt(WING_HEIGHT * filtered[rows, columns] * _CANDIDATE / limit), _SURROUND)
        is_new &= KDTree(near).query(places)[0] < reach * fwhm
    stars = np.reshape([_as_star(scene, source) for source in scene.sources], (-1, 4))
    found = []
    for k in np.flatnonzero(is_new):
        height, place = heights[k], places[k]
        # The rings of a peak that is not yet subtracted look like sources, so those wait for the next round.
        distances = np.maximum(np.hypot(*(places - place).T) / fwhm, 1)
        if np.any((heights > height) & (WING_HEIGHT * heights > height * distances**3)):
            continue
        if _stands_out(scene, filtered, stars, place, height):
            x, y = subpixel_peak(filtered, columns[k], rows[k]) + corner
            found.append((x, y))
    return found


def _as_star(scene: Scene, source: FittedSource) -> tuple[float, float, float, float]:
    """Return a source's x, y and FWHM, and about the height that it had in the filtered image."""
    width = scene.width(source.figure)
    height = source.flux * scene.psf.image[scene.psf.half, scene.psf.half] * (scene.psf.fwhm / width) ** 2 / 2
    return source.figure.x, source.figure.y, width, height


def _stands_out(scene: Scene, filtered: Array, stars: Array, place: Array, height: float) -> bool:
    """Return whether a peak stands above what is left of each brighter star, at the same radius."""
    x, y, widths, heights = stars.T
    centres, peak = x + 1j * y, complex(*place)
    wings = WING_HEIGHT * heights * np.minimum(widths / np.abs(peak - centres), 1) ** 3
    # The core of a star shows the PSF's noise, scaled to its own height.
    is_on_core = np.abs(peak - centres) < _SURROUND * widths
    if np.any(height < DETECTED * heights[is_on_core] * scene.psf.noise / np.linalg.norm(scene.psf.image)):
        return False
    for centre, wing in zip(centres[wings > height / 2], wings[wings > height / 2], strict=True):
        circle = centre + (peak - centre) * _CIRCLE
        circle = circle[np.abs(circle - peak) > scene.psf.fwhm] - complex(scene.box.left, scene.box.top)
        values, weights = (
            ndimage.map_coordinates(each, [circle.imag, circle.real], order=0)
            for each in (filtered, scene.weights)
        )
        values = values[weights > 0] / weights[weights > 0]
        scatter = math.sqrt(np.mean(values**2)) if values.size else math.inf
        if height < _ABOVE_RING * scatter + max(_SEEING * scene.psf.uncertainty, _LEFT_OF_WINGS) * wing:
            return False
    return True


def _widen(scene: Scene, source: FittedSource) -> None:
    """Let a listed source take the emission that peaks on it, if the evidence favours that.

    A fit that starts from a point takes a wide source for its own background.
    """
    assert source.equations is not None
    is_point = source.free < SIZE and source.significance > DETECTED
    if is_point or not (source.is_listed and source.equations.is_uneven and _is_on_a_hill(scene, source)):
        return
    before, flux, half, free = source.figure, source.flux, source.half, source.free
    variance = min(before.variance + _FIRST_WIDE * scene.psf_variance, scene.largest_variance(source))
    scene.set_figure(source, Figure(before.x, before.y, variance), flux)
    scene.fit(source, is_first=True, has_emission=False)
    scene.fit(source)
    wide, its_flux, cost = source.figure, source.flux, source.equations.cost
    is_centred = math.dist(wide[:2], source.start[:2]) < scene.width(wide) / 3
    scene.set_figure(source, before, flux)
    if is_centred and source.free >= SIZE and cost < scene.equations(source, source.stamp).cost - _EVIDENCE:
        scene.set_figure(source, wide, its_flux)
    else:
        scene.set_figure(source, before, flux, half)
        source.free = free


def _is_on_a_hill(scene: Scene, source: FittedSource) -> bool:
    """Return whether the middle ninth of a source's square is brighter than each of the other eight."""
    third = 2 * scene.least_half // 3 | 1
    box = box_around(source.figure.x, source.figure.y, 3 * third // 2)
    sums, counts = (
        part_of(each, scene.box, box).reshape(3, third, 3, third).sum(axis=(1, 3))
        for each in (scene.image, scene.valid)
    )
    return bool((sums / np.maximum(counts, 1)).argmax() == 4)


def _part_pair(scene: Scene, source: FittedSource) -> None:
    """Replace an elongated source by two points if they fit better. It becomes the one nearer its start."""
    before, flux, half = source.figure, source.flux, source.half
    elongation = math.hypot(before.plus, before.cross)
    if source.free < ELLIPSE or before.variance > 2 * elongation:
        return
    box = box_around(before.x, before.y, half)

    def misfit() -> float:
        residual, weights = (part_of(each, scene.box, box) for each in (scene.residual, scene.weights))
        return float(np.sum((residual * weights) ** 2)) / scene.noise(half).white

    single = misfit()
    reach = max(math.sqrt(2 * elongation), scene.psf.fwhm / 3)
    offset = reach * np.exp(0.5j * math.atan2(before.cross, before.plus))
    ends = complex(before.x, before.y) + np.array([offset, -offset])
    near, far = ends[np.argsort(np.abs(ends - complex(*source.start[:2])))]
    scene.set_figure(source, Figure(near.real, near.imag), flux / 2)
    source.free = PLACE
    (twin,) = scene.add([(far.real, far.imag)], are_listed=False)
    for each in [twin, source] * 4:
        scene.fit(each, most=PLACE)
    apart = math.dist(source.figure[:2], twin.figure[:2]) > scene.psf.fwhm / 2
    if not (
        apart and misfit() < single - _EVIDENCE and min(source.significance, twin.significance) > DETECTED
    ):
        scene.remove([twin])
        scene.set_figure(source, before, flux)
        source.free = ELLIPSE


_SHARPEST, _WIDEST = -0.2, 1.0
"""The limits of a new source's variance, over the PSF's. Beyond them lie hot pixels and nebulae's clumps."""
_MOVED = 0.25
"""The distance, in FWHM, beyond which a point's fitted place replaces its peak's, as in a close pair."""
_NEAR = 3.0
"""The distance, in FWHM, within which a source merges with another, or may be the leftover of its beam."""
_WING_REACH, _WING_MARGIN = 30.0, 3.0
"""How far a star's wings hide others, in FWHM, and by what factor those may be above the highest wings."""
_CLEAR = 8.0
"""The flux over its error that a new source needs. A bright star's stripes reach 7 on real frames."""


def with_hidden_sources(field: Field, psf: Psf, peaks: Array) -> Array:
    """Return the rows (x, y) of the `peaks`, and then of the sources that show once those are subtracted."""
    binning, maps, psf = for_fit(field.maps, psf)
    places = to_bins(peaks, binning)
    tiles = cores(maps)
    near = [np.flatnonzero(is_within(places, with_rim(maps, psf, core))) for core in tiles]
    parts = [(core, places[rows]) for core, rows in zip(tiles, near, strict=True)]
    known, new = np.column_stack([places, np.zeros(len(places))]), []
    for rows, (listed, found) in zip(
        near, field.on_parts(partial(_search, psf, binning), parts), strict=True
    ):
        for number, source in listed.items():
            known[rows[number]] = source
        new += found
    sources = np.vstack([known, *new])
    tree = KDTree(sources[:, :2])
    hidden = [each for each in new if _is_hidden(each, sources, tree, psf.fwhm, maps.beam_offsets)]
    pixels = from_bins(np.vstack([known, *hidden])[:, :2], binning)
    # A place that has not moved must keep every bit, since its measurement is known by it.
    stayed = np.flatnonzero((known[:, :2] == places).all(axis=1))
    pixels[stayed] = peaks[stayed]
    return pixels


def _is_hidden(new: Array, sources: Array, tree: KDTree, fwhm: float, offsets: Array) -> bool:
    """Return whether a source, as (x, y, flux), lies on another's wings and in no bright one's beam.

    Elsewhere, the search for peaks has judged it against the ripples around it, and has rejected it.
    """
    place, flux = new[:2], new[2]
    for offset in offsets:
        near = tree.query_ball_point(place + offset, _NEAR * fwhm)
        if flux < WORST_GHOST * sources[near, 2].max(initial=0):
            return False
    others = sources[tree.query_ball_point(place, _WING_REACH * fwhm)]
    distances = np.hypot(*(others[:, :2] - place).T) / fwhm
    is_under = (distances < _NEAR) | (flux * distances**3 < _WING_MARGIN * WING_HEIGHT * others[:, 2])
    return bool(np.any(is_under & (distances > 0)))


def _search(
    psf: Psf, binning: int, field: Field, part: tuple[Box, Array]
) -> tuple[dict[int, Array], list[Array]]:
    """Return the (x, y, flux) of the listed sources in a tile's core, by their rows, and of the new ones."""
    core, places = part
    tile = FittedTile(binned_for_fit(field.maps, binning), psf, places, core)
    listed, new = {}, []
    for number, source in tile.listed.items():
        x, y, variance, *_ = source.figure
        has_moved = not variance and np.hypot(*(places[number] - (x, y))) > _MOVED * psf.fwhm
        if is_within(places[number], core):
            listed[number] = np.append((x, y) if has_moved else places[number], source.flux)
    for source in tile.scene.sources:
        found = np.append(source.figure[:2], source.flux)
        is_starlike = _SHARPEST < source.figure.variance / tile.scene.psf_variance < _WIDEST
        if (
            not source.is_listed
            and is_within(found[:2], core)
            and is_starlike
            and source.significance > _CLEAR
        ):
            new.append(found)
    return listed, new
