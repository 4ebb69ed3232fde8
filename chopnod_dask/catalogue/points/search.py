"""Finding the sources that are left once the known ones are subtracted, and trying other figures for one."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...core.frame import Array
from ...imaging.peaks import WING_HEIGHT, subpixel_peak
from ...imaging.robust import robust_std
from .rendering import Figure, part_of
from .scene import ELLIPSE, PLACE, SIZE, Scene, Source, square

DETECTED = 5.0
"""The fitted flux, in standard errors, that a source needs to be kept if nobody listed it."""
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


def candidates(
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
    rows, columns = np.nonzero((filtered[1:-1, 1:-1] > limit) & scene.valid[1:-1, 1:-1])
    rows, columns = rows + 1, columns + 1
    around = [filtered[rows + down, columns + across] for down in (-1, 0, 1) for across in (-1, 0, 1)]
    is_peak = filtered[rows, columns] >= np.max(around, axis=0)
    rows, columns = rows[is_peak], columns[is_peak]
    heights = filtered[rows, columns] / scene.weights[rows, columns]
    places = np.column_stack([columns, rows]) + corner

    known = np.reshape([*tried, *(source.figure[:2] for source in scene.sources)], (-1, 2))
    is_new = KDTree(known).query(places)[0] > _NEAREST * fwhm
    if near is not None:
        reach = np.maximum(np.cbrt(WING_HEIGHT * filtered[rows, columns] * _CANDIDATE / limit), _SURROUND)
        is_new &= KDTree(near).query(places)[0] < reach * fwhm
    stars = np.reshape([_as_star(scene, source) for source in scene.sources], (-1, 4))
    found = []
    for row, column, height, place in zip(
        *(each[is_new] for each in (rows, columns, heights, places)), strict=True
    ):
        # The rings of a peak that is not yet subtracted look like sources, so those wait for the next round.
        distances = np.maximum(np.hypot(*(places - place).T) / fwhm, 1)
        if np.any((heights > height) & (WING_HEIGHT * heights > height * distances**3)):
            continue
        if _stands_out(scene, filtered, stars, place, height):
            x, y = subpixel_peak(filtered, column, row) + corner
            found.append((x, y))
    return found


def _as_star(scene: Scene, source: Source) -> tuple[float, float, float, float]:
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


def significance(source: Source) -> float:
    """Return a fitted source's flux over its error, at its present place and size."""
    assert source.equations is not None
    return source.flux * math.sqrt(source.equations.matrix[0, 0])


def widen(scene: Scene, source: Source) -> None:
    """Let a listed source take the emission that peaks on it, if the evidence favours that.

    A fit that starts from a point takes a wide source for its own background.
    """
    assert source.equations is not None
    is_point = source.free < SIZE and significance(source) > DETECTED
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


def _is_on_a_hill(scene: Scene, source: Source) -> bool:
    """Return whether the middle ninth of a source's square is brighter than each of the other eight."""
    third = 2 * scene.least_half // 3 | 1
    box = square(source.figure.x, source.figure.y, 3 * third // 2)
    sums, counts = (
        part_of(each, scene.box, box).reshape(3, third, 3, third).sum(axis=(1, 3))
        for each in (scene.image, scene.valid)
    )
    return bool((sums / np.maximum(counts, 1)).argmax() == 4)


def part_pair(scene: Scene, source: Source) -> None:
    """Replace an elongated source by two points if they fit better. It becomes the one nearer its start."""
    before, flux, half = source.figure, source.flux, source.half
    elongation = math.hypot(before.plus, before.cross)
    if source.free < ELLIPSE or before.variance > 2 * elongation:
        return
    box = square(before.x, before.y, half)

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
    if not (apart and misfit() < single - _EVIDENCE and min(map(significance, (source, twin))) > DETECTED):
        scene.remove([twin])
        scene.set_figure(source, before, flux)
        source.free = ELLIPSE
