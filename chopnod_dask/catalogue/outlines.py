"""Apertures of any outline: DS9's region files, and the objects of regions and photutils."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import regions
from scipy import ndimage

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array
from ..files.keywords import Keywords
from ..files.quiet import quietly
from ..files.text import read_text
from ..options.apertures import LARGEST, USUAL_ANNULUS, Annulus
from .grid import Grid
from .shapes import NOWHERE, Shape, box_around, ellipses, given_ring

_LIMIT = 16 * 2**20
_BACKGROUND = "background"
_SUBPIXELS = 8
_NO_AREA = regions.PointPixelRegion, regions.PointSkyRegion, regions.LinePixelRegion, regions.LineSkyRegion
_LABELS = regions.TextPixelRegion, regions.TextSkyRegion


@dataclass(frozen=True)
class Outlines:
    origin: str
    """What messages call them."""
    sources: Sequence[Any]
    backgrounds: Sequence[Any]
    exclusions: Sequence[Any]
    physical: bool = False
    """Whether some were in DS9's physical coordinates, which are taken for the image's."""

    @property
    def names(self) -> list[str]:
        return [str(region.meta.get("text") or number) for number, region in enumerate(self.sources, 1)]


def read_outlines(path: Path, backgrounds: Any = ()) -> Outlines:
    text = read_text(path, limit=_LIMIT)
    # The parser knows neither of these, which DS9 writes.
    text, physical = re.subn(r"(?im)(^|;)[ \t]*physical\b", r"\1image", text)
    text = re.sub(r"(?m)^([^#\n]+#(?:[^{\n]|\{[^}\n]*\})*?)\bbackground\b", r"\1 tag={background} ", text)
    with quietly(), warnings.catch_warnings():
        # It would skip what it cannot read.
        warnings.simplefilter("error", UserWarning)
        try:
            found = regions.Regions.parse(text, format="ds9")
        except Exception as error:  # It raises many kinds.
            cause = " ".join(str(error).replace(", skipping", "").split())[:200]
            raise InputError(f"{path}: cannot be read as DS9 regions: {cause}", code="bad-regions") from None
    return outlines_of(found, str(path), backgrounds, physical=bool(physical))


def outlines_of(given: Any, origin: str, backgrounds: Any = (), *, physical: bool = False) -> Outlines:
    """From regions or photutils' apertures, one or several of each."""
    sources, ground, exclusions = [], list(_as_regions(backgrounds, origin)), []
    for region in _as_regions(given, origin):
        if not region.meta.get("include", True):
            exclusions.append(region)
        elif _BACKGROUND in region.meta.get("tag", ()):
            ground.append(region)
        else:
            sources.append(region)
    if not sources:
        raise InputError(f"{origin}: holds no region to measure", code="bad-regions")
    return Outlines(origin, sources, ground, exclusions, physical)


def _as_regions(given: Any, origin: str) -> Iterator[Any]:
    from photutils.aperture import Aperture, aperture_to_region

    if isinstance(given, Aperture):
        given = aperture_to_region(given)
    if isinstance(given, list | tuple | regions.Regions):
        for each in given:
            yield from _as_regions(each, origin)
    elif not isinstance(given, regions.Region):
        raise InputError(
            f"{origin}: expected a file, regions or apertures, not {type(given).__name__}", code="bad-regions"
        )
    elif not isinstance(given, _LABELS):
        if isinstance(given, _NO_AREA):
            raise InputError(
                f"{origin}: a point or a line has no area; list places with --positions", code="bad-regions"
            )
        yield given


class _Mask(NamedTuple):
    x: float
    y: float
    box: Box
    cover: Array

    def on(self, box: Box) -> Array:
        image, shared = np.zeros(box.shape), self.box.overlap(box)
        if shared.area:
            image[shared.within(box).slices] = self.cover[shared.within(self.box).slices]
        return image

    def holds(self, x: float, y: float) -> bool:
        return (
            self.box.left - 0.5 <= x < self.box.right - 0.5
            and self.box.top - 0.5 <= y < self.box.bottom - 0.5
        )


def drawn(
    outlines: Outlines, annulus: Annulus, grid: Grid, keywords: Keywords
) -> Iterator[tuple[float, float, Shape]]:
    """The centre and the shape of each source."""
    if outlines.physical and any(
        (keywords.number(key) or usual) != usual
        for key, usual in {"LTV1": 0, "LTV2": 0, "LTM1_1": 1, "LTM2_2": 1}.items()
    ):
        raise InputError(
            f"{outlines.origin}: its physical coordinates are not the pixels of {grid.name}; "
            "save it in image or sky coordinates",
            code="bad-regions",
        )
    ring = given_ring(grid, annulus)
    if outlines.backgrounds and (ring or not annulus.subtracts):
        raise InputError(
            f"{outlines.origin}: has background regions; give those or {annulus.ring_flag}",
            code="bad-regions",
        )
    backgrounds, exclusions = (
        [_mask(region, grid, outlines.origin) for region in kind]
        for kind in (outlines.backgrounds, outlines.exclusions)
    )
    for region in outlines.sources:
        source = _mask(region, grid, outlines.origin)
        x, y = source[:2]
        if not source.box.area:
            yield x, y, NOWHERE
            continue
        if backgrounds:
            around = [each for each in backgrounds if source.holds(each.x, each.y)] or backgrounds
        elif ring:
            (unit,) = ellipses(grid, ring, np.array([x]), np.array([y]))
            box = box_around(x, y, ring.values[1] * unit.major)
            around = [_Mask(x, y, box, unit.ring(box, x, y, *ring.values))]
        else:
            around = [_ring_around(source)] * annulus.subtracts
        yield x, y, _shape(source, around, exclusions, grid.box)


def _mask(region: Any, grid: Grid, origin: str) -> _Mask:
    """It is empty for a region that is off the image."""
    nowhere = _Mask(math.nan, math.nan, NOWHERE.box, NOWHERE.inside)
    if isinstance(region, regions.SkyRegion):
        wcs = grid.require_wcs(f"on which to draw the regions of {origin}")
        try:
            with quietly():
                region = region.to_pixel(wcs)
        except ValueError:  # It lies where the projection does not reach.
            return nowhere
    try:
        bounds = region.bounding_box
    except (ValueError, OverflowError):
        return nowhere
    box = Box(bounds.iymin, bounds.iymax, bounds.ixmin, bounds.ixmax)
    centre = getattr(region, "center", None)
    x, y = map(float, reversed(bounds.center) if centre is None else centre.xy)
    if not box.overlap(grid.box).area:
        return nowhere._replace(x=x, y=y)
    if max(box.shape) > 2 * LARGEST:
        raise InputError(
            f"{origin}: a region spans over {2 * LARGEST:g} pixels of {grid.name}", code="past-limit"
        )
    if isinstance(region, regions.CirclePixelRegion | regions.EllipsePixelRegion):
        mode = "exact"
    else:
        simple = isinstance(region, regions.RectanglePixelRegion | regions.PolygonPixelRegion)
        mode = "subpixels" if simple else "center"
    cover = np.asarray(region.to_mask(mode, _SUBPIXELS).data, float)
    if centre is None and cover.any():
        y, x = np.add(ndimage.center_of_mass(cover), (box.top, box.left)).tolist()
    return _Mask(x, y, box, cover)


def _ring_around(source: _Mask) -> _Mask:
    """As far from the outline as a circle's of the same area would be."""
    radius = max(math.sqrt(source.cover.sum() / math.pi), 2.0)
    near, far = ((factor - 1) * radius for factor in USUAL_ANNULUS)
    box = source.box.grown((math.ceil(far),) * 2)
    distance = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(source.on(box) > 0))
    return source._replace(box=box, cover=(near <= distance) & (distance < far))


def _shape(source: _Mask, around: Sequence[_Mask], exclusions: Iterable[_Mask], image: Box) -> Shape:
    tops, bottoms, lefts, rights = zip(
        *(each.box for each in (source, *around) if each.box.area), strict=True
    )
    box = Box(min(tops), max(bottoms), min(lefts), max(rights))
    inside, background = source.on(box), np.zeros(box.shape, bool)
    for each in around:
        background |= (each.on(box) >= 0.5) & (inside == 0)
    for each in exclusions:
        if each.box.overlap(box).area:
            excluded = each.on(box)
            inside, background = np.minimum(inside, 1 - excluded), background & (excluded == 0)
    seen = box.overlap(image)
    part = seen.within(box).slices
    return Shape(seen, inside[part], inside.sum(), background[part] if around else None, background.sum())
