"""Apertures of any outline, from the objects of regions and photutils, with their backgrounds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import regions
from scipy import ndimage

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...core.problems import Problem, note
from ...imaging.rebinning import binned_box
from ...io.headers import Keywords
from ...options.apertures import LARGEST, USUAL_ANNULUS, Annulus
from ..images.grid import SkyGrid
from .figures import Bitmap, Figure, Ring, enclosing, figure_of, painted
from .masks import NOWHERE, ApertureMask, Ellipse, ellipses, given_ring

_POINTS = regions.PointPixelRegion, regions.PointSkyRegion
_MARKS = regions.LinePixelRegion, regions.LineSkyRegion, regions.TextPixelRegion, regions.TextSkyRegion
_COARSE_SIDE = 512
"""The most pixels a side in which the whole of a region is drawn; a larger one is drawn in binned pixels.

That drawing only places the default ring and finds the area off the image. Apertures are always exact.
"""
_NO_SECTION = {"LTV1": 0, "LTV2": 0, "LTM1_1": 1, "LTM2_2": 1}
"""The values of IRAF's keywords with which DS9's physical coordinates are the image's own."""


@dataclass(frozen=True)
class Outlines:
    """The regions to measure, those that give their backgrounds, and those that are left out of both."""

    origin: str
    """The name by which messages call the regions."""
    sources: Sequence[Any]
    backgrounds: Sequence[Any]
    exclusions: Sequence[Any]
    physical: bool = False
    """Whether some were in DS9's physical coordinates, which are taken for the image's."""
    problems: Sequence[Problem] = ()

    @property
    def names(self) -> list[str]:
        return [str(region.meta.get("text") or number) for number, region in enumerate(self.sources, 1)]


def outlines_of(given: Any, origin: str, backgrounds: Any = (), *, physical: bool = False) -> Outlines:
    """Sort regions or photutils' apertures, one or several of each, by what they are for."""
    ground = [region for region in _as_regions(backgrounds, origin) if not isinstance(region, _POINTS)]
    sources, exclusions = [], []
    points = 0
    for region in _as_regions(given, origin):
        if isinstance(region, _POINTS):
            points += 1
        elif not region.meta.get("include", True):
            exclusions.append(region)
        elif "background" in region.meta.get("tag", ()):
            ground.append(region)
        else:
            sources.append(region)
    remedy = "draw circles, or list the places with --positions"
    if not sources and points:
        raise InputError("holds only points, which have no area", remedy, code="bad-regions", file=origin)
    if not sources:
        raise InputError("holds no region to measure", code="bad-regions", file=origin)
    cause = f"points have no area, and its {points} are not measured"
    problems = [note("points-not-measured", cause, remedy, file=origin, count=points)] if points else []
    return Outlines(origin, sources, ground, exclusions, physical, problems)


def _as_regions(given: Any, origin: str) -> Iterator[Any]:
    if isinstance(given, list | tuple | regions.Regions):
        for each in given:
            yield from _as_regions(each, origin)
    elif isinstance(given, regions.Region):
        if not isinstance(given, _MARKS):
            yield given
    else:
        from photutils.aperture import Aperture, aperture_to_region  # It is slow to import.

        if not isinstance(given, Aperture):
            cause = f"expected a file, regions or apertures, not {type(given).__name__}"
            raise InputError(cause, code="bad-regions", file=origin)
        yield from _as_regions(aperture_to_region(given), origin)


class _Placed(NamedTuple):
    """A region on one image."""

    x: float
    y: float
    figure: Figure

    def surrounds(self, other: _Placed) -> bool:
        """Tell whether the other's centre is within this region's bounds."""
        top, bottom, left, right = self.figure.box
        return left - 0.5 <= other.x < right - 0.5 and top - 0.5 <= other.y < bottom - 0.5


class Outline(NamedTuple):
    """A source's region in the pixels of one image, with all that is needed to draw its mask."""

    x: float
    y: float
    figure: Figure
    around: Sequence[Figure] | None
    """The figures of its background, or None for the default ring."""
    exclusions: Sequence[Figure]

    def mask(self, image: Box) -> ApertureMask:
        """Draw the region and its background."""
        if not self.figure.box.overlap(image).area:
            return NOWHERE
        around = [_ring_around(self.figure)] if self.around is None else self.around
        return _mask(self.figure, around, self.exclusions, image)


def on_image(outlines: Outlines, annulus: Annulus, grid: SkyGrid, keywords: Keywords) -> Iterator[Outline]:
    """Yield the outline of each source in an image's pixels."""
    if outlines.physical and any(
        (keywords.number(key) or usual) != usual for key, usual in _NO_SECTION.items()
    ):
        cause = f"its physical coordinates are not the pixels of {grid.name}"
        remedy = "save it in image or sky coordinates"
        raise InputError(cause, remedy, code="bad-regions", file=outlines.origin)
    ring = given_ring(grid, annulus)
    if outlines.backgrounds and (ring or not annulus.subtracts):
        remedy = f"give those or {annulus.ring_flag}"
        raise InputError("has background regions", remedy, code="bad-regions", file=outlines.origin)
    backgrounds = [_placed(region, grid, outlines.origin) for region in outlines.backgrounds]
    exclusions = [figure_of(region, grid, outlines.origin)[0] for region in outlines.exclusions]
    for region in outlines.sources:
        source = _placed(region, grid, outlines.origin)
        x, y, figure = source
        if not figure.box.overlap(grid.box).area:
            yield Outline(x, y, figure, (), ())
            continue
        around: list[Figure] | None = []
        if backgrounds:
            own = [each for each in backgrounds if source.surrounds(each)] or backgrounds
            around = [each.figure for each in own]
        elif ring:
            (unit,) = ellipses(grid, ring, np.array([x]), np.array([y]))
            around = [Ring(x, y, Ellipse(*unit), *ring.values)]
        elif annulus.subtracts:
            around = None
        yield Outline(x, y, figure, around, exclusions)


def _placed(region: Any, grid: SkyGrid, origin: str) -> _Placed:
    figure, centre = figure_of(region, grid, origin)
    if figure.box.overlap(grid.box).area and max(figure.box.shape) > 2 * LARGEST:
        cause = f"a region spans over {2 * LARGEST:g} pixels of {grid.name}"
        raise InputError(cause, "check the unit of its size", code="past-limit", file=origin)
    return _Placed(*(centre or _centroid(figure)), figure)


def _coarse(box: Box) -> tuple[Box, int]:
    """Return the box on an image that is binned just enough to draw all of it, and the factor of binning."""
    binning = max(math.ceil(max(box.shape) / _COARSE_SIDE), 1)
    return binned_box(box, binning), binning


def _centroid(figure: Figure) -> tuple[float, float]:
    box, binning = _coarse(figure.box)
    cover = painted(figure, box, binning)
    if not cover.any():
        return math.nan, math.nan
    y, x = (np.add(ndimage.center_of_mass(cover), (box.top, box.left)) + 0.5) * binning - 0.5
    return float(x), float(y)


def _ring_around(source: Figure) -> Figure:
    """Return the default ring, which is as far from the outline as a circle's of the same area would be."""
    box, binning = _coarse(source.box)
    radius = max(math.sqrt(painted(source, box, binning).sum() / math.pi) * binning, 2.0)
    near, far = ((factor - 1) * radius for factor in USUAL_ANNULUS)
    box, binning = _coarse(source.box.grown((math.ceil(far),) * 2))
    filled = ndimage.binary_fill_holes(painted(source, box, binning) > 0)
    distance = ndimage.distance_transform_edt(~filled) * binning
    return Bitmap((near <= distance) & (distance < far), box, binning)


def _mask(source: Figure, around: Sequence[Figure], exclusions: Sequence[Figure], image: Box) -> ApertureMask:
    def weights(box: Box, binning: int) -> tuple[Array, Array]:
        inside = painted(source, box, binning)
        background = np.zeros(box.shape, bool)
        for figure in around:
            background |= (painted(figure, box, binning) >= 0.5) & (inside == 0)
        for figure in exclusions:
            if binned_box(figure.box, binning).overlap(box).area:
                excluded = painted(figure, box, binning)
                inside = np.minimum(inside, 1 - excluded)
                background &= excluded == 0
        return inside, background

    whole = enclosing([source, *around])
    seen = whole.overlap(image)
    inside, background = weights(seen, 1)
    area, background_area = float(inside.sum()), float(background.sum())
    if seen != whole:
        box, binning = _coarse(whole)
        off_image = binning**2 - _pixels_within(image, box, binning)
        all_inside, all_background = weights(box, binning)
        background_area += float(np.vdot(all_background, off_image))
        if source.box.overlap(image) != source.box:
            area += float(np.vdot(all_inside, off_image))
    return ApertureMask(seen, inside, area, background if around else None, background_area)


def _pixels_within(image: Box, box: Box, binning: int) -> Array:
    """Count the image's pixels in each binned pixel of the box."""
    rows = np.clip(np.arange(box.top, box.bottom + 1) * binning, image.top, image.bottom)
    columns = np.clip(np.arange(box.left, box.right + 1) * binning, image.left, image.right)
    return np.outer(np.diff(rows), np.diff(columns))
