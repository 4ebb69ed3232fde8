"""Apertures of any outline, from the objects of regions and photutils, with their backgrounds.

A region first becomes one of the shapes of `figures.py` in an image's pixels, and then `Masks`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import regions
from astropy import units
from scipy import ndimage

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...core.problems import Problem, note
from ...imaging.binning import binned_box
from ...io.headers import Keywords
from ...options.apertures import LARGEST, USUAL_ANNULUS, Annulus
from ..images.grid import SkyGrid
from .circles import Ellipse, Masks, ellipses, given_ring
from .figures import Bitmap, Compound, Figure, Oval, Polygon, Ring, enclosing_box, painted

_OPERATORS: dict[Any, Callable[[Array, Array], Array]] = {
    operator.and_: np.minimum,
    operator.or_: np.maximum,
    operator.xor: lambda first, second: np.abs(first - second),
}
"""The operators of compound regions, for pixels that are partly covered."""


def _figure_of(region: Any, grid: SkyGrid, origin: str) -> tuple[Figure, tuple[float, float] | None]:
    """Return an object of the package regions as a figure, and its centre if it has one."""
    on_sky = isinstance(region, regions.SkyRegion)
    if on_sky:
        grid.require_wcs(f"on which to draw the regions of {origin}")
    if isinstance(region, regions.CompoundPixelRegion | regions.CompoundSkyRegion):
        first, centre = _figure_of(region.region1, grid, origin)
        second, other_centre = _figure_of(region.region2, grid, origin)
        compound = Compound(first, second, _OPERATORS[region.operator])
        return compound, centre if centre == other_centre else None
    if isinstance(region, regions.PolygonPixelRegion | regions.PolygonSkyRegion):
        corners = _pixels(region.vertices, grid) if on_sky else np.array(region.vertices.xy, float)
        return Polygon(corners), None
    kind = type(region).__name__
    if not kind.startswith(("Circle", "Ellipse", "Rectangle")):
        raise InputError(f"a {kind} cannot be measured", code="bad-regions", file=origin)
    centre, axes = _centre_and_axes(region, grid)

    def solid(prefix: str) -> Figure:
        names = ("radius", "radius") if kind.startswith("Circle") else ("width", "height")
        sizes = [getattr(region, prefix + name) for name in names]
        halves = axes * [size.to_value("arcsec") if on_sky else size for size in sizes]
        halves /= 1 if kind.startswith("Circle") else 2
        if kind.startswith("Rectangle"):
            return Polygon(np.reshape(centre, (2, 1)) + halves @ [[-1, 1, 1, -1], [-1, -1, 1, 1]])
        return Oval(*centre, Ellipse.with_axes(halves))

    if "Annulus" in kind:
        return Compound(solid("outer_"), solid("inner_"), _OPERATORS[operator.xor]), centre
    return solid(""), centre


def _centre_and_axes(region: Any, grid: SkyGrid) -> tuple[tuple[float, float], Array]:
    """Return the centre in pixels, and as columns the steps of unit length along the width and the height.

    On the sky, the angle runs from west through north in the region's own coordinate system, as in DS9.
    The package's `to_pixel` takes the image's north instead.
    """
    angle = float(getattr(region, "angle", 0 * units.deg).to_value("rad"))
    if isinstance(region, regions.PixelRegion):
        cos, sin = math.cos(angle), math.sin(angle)
        return (float(region.center.x), float(region.center.y)), np.array([[cos, -sin], [sin, cos]])
    position_angles = (angle + np.radians([0, -90, 0, 90, 180])) * units.rad
    distances = np.array([0, 1, 1, 1, 1]) * grid.scale * units.arcsec
    points = _pixels(region.center.directional_offset_by(position_angles, distances), grid)
    return (float(points[0, 0]), float(points[1, 0])), (points[:, 1:3] - points[:, 3:]) / (2 * grid.scale)


def _pixels(places: Any, grid: SkyGrid) -> Array:
    icrs = places.icrs
    return grid.pixels(icrs.ra.deg, icrs.dec.deg)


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
    sources: Sequence[Any]
    backgrounds: Sequence[Any]
    exclusions: Sequence[Any]
    physical: bool = False
    """Whether some were in DS9's physical coordinates, which are taken for the image's."""
    problems: Sequence[Problem] = ()

    @property
    def labels(self) -> list[str]:
        """The regions' texts, or else numbers from 1."""
        return [str(region.meta.get("text") or number) for number, region in enumerate(self.sources, 1)]

    def on_image(self, annulus: Annulus, grid: SkyGrid, keywords: Keywords) -> list[Outline]:
        """Return the outline of each source in an image's pixels."""
        origin = self.origin
        if self.physical and any(
            (keywords.number(key) or usual) != usual for key, usual in _NO_SECTION.items()
        ):
            cause = f"its physical coordinates are not the pixels of {grid.name}"
            raise InputError(cause, "save it in image or sky coordinates", code="bad-regions", file=origin)
        ring = given_ring(grid, annulus)
        if self.backgrounds and (ring or not annulus.subtracts):
            remedy = f"give those or {annulus.ring_flag}"
            raise InputError("has background regions", remedy, code="bad-regions", file=origin)
        backgrounds = [_placed(region, grid, origin) for region in self.backgrounds]
        exclusions = [_figure_of(region, grid, origin)[0] for region in self.exclusions]

        def around(source: Outline) -> list[Figure] | None:
            if backgrounds:
                return [each.figure for each in list(filter(source.surrounds, backgrounds)) or backgrounds]
            if ring:
                (unit,) = ellipses(grid, ring, np.array([source.x]), np.array([source.y]))
                return [Ring(source.x, source.y, Ellipse(*unit), *ring.values)]
            return None if annulus.subtracts else []

        sources = (_placed(region, grid, origin) for region in self.sources)
        return [
            each._replace(around=around(each), exclusions=exclusions) if each.touches(grid.box) else each
            for each in sources
        ]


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


class Outline(NamedTuple):
    """A region in the pixels of one image, with all that is needed to draw its masks."""

    x: float
    y: float
    figure: Figure
    around: Sequence[Figure] | None = ()
    """The figures of its background, or None for the default ring."""
    exclusions: Sequence[Figure] = ()

    def touches(self, image: Box) -> bool:
        return bool(self.figure.box.overlap(image).area)

    def surrounds(self, other: Outline) -> bool:
        """Tell whether the other's centre is within this region's bounds."""
        top, bottom, left, right = self.figure.box
        return left - 0.5 <= other.x < right - 0.5 and top - 0.5 <= other.y < bottom - 0.5

    def masks(self, image: Box) -> Masks | None:
        """Draw the region and its background, or return None if it is off the image."""
        if not self.touches(image):
            return None
        around = [_ring_around(self.figure)] if self.around is None else self.around
        whole = enclosing_box([self.figure, *around])
        seen = whole.overlap(image)
        inside, background = self._weights(around, seen, 1)
        area, background_area = float(inside.sum()), float(background.sum())
        if seen != whole:
            box, binning = _coarse(whole)
            off_image = binning**2 - _pixels_within(image, box, binning)
            all_inside, all_background = self._weights(around, box, binning)
            background_area += float(np.vdot(all_background, off_image))
            if self.figure.box.overlap(image) != self.figure.box:
                area += float(np.vdot(all_inside, off_image))
        return Masks.of(seen, [inside], [area], background if around else None, background_area)

    def _weights(self, around: Sequence[Figure], box: Box, binning: int) -> tuple[Array, Array]:
        """Return each pixel's share of the aperture, and whether it is in the background."""
        inside = painted(self.figure, box, binning)
        background = np.zeros(box.shape, bool)
        for figure in around:
            background |= (painted(figure, box, binning) >= 0.5) & (inside == 0)
        for figure in self.exclusions:
            if binned_box(figure.box, binning).overlap(box).area:
                excluded = painted(figure, box, binning)
                inside = np.minimum(inside, 1 - excluded)
                background &= excluded == 0
        return inside, background


def _placed(region: Any, grid: SkyGrid, origin: str) -> Outline:
    figure, centre = _figure_of(region, grid, origin)
    if figure.box.overlap(grid.box).area and max(figure.box.shape) > 2 * LARGEST:
        cause = f"a region spans over {2 * LARGEST:g} pixels of {grid.name}"
        raise InputError(cause, "check the unit of its size", code="past-limit", file=origin)
    x, y = centre or _centroid(figure)
    return Outline(x, y, figure)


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


def _pixels_within(image: Box, box: Box, binning: int) -> Array:
    """Count the image's pixels in each binned pixel of the box."""
    rows = np.clip(np.arange(box.top, box.bottom + 1) * binning, image.top, image.bottom)
    columns = np.clip(np.arange(box.left, box.right + 1) * binning, image.left, image.right)
    return np.outer(np.diff(rows), np.diff(columns))
