"""What a plan takes from the map: the target's place, the sizes of the observation, and the target's flux."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from scipy import ndimage

from ..catalogue.targets.circles import Ellipse, box_around
from ..core.beams import BeamPattern, Offset
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, read_box
from ..core.log import quietly
from ..frames.defects.screening import screen
from ..imaging.filters import filled_from_nearest
from ..io.images import Image
from ..io.wcs import build_wcs, matrix_at
from ..model.optics import Optics, operator_for
from ..options.apertures import USUAL_ANNULUS
from ..options.planning import PlanOptions
from .search import Throw

_LARGEST = 4096
"""The largest side, in pixels, of the part of a map that is read."""
_SMOOTHING = 0.35
"""The σ, in cells, of the Gaussian that keeps a star from falling between them. A cell's own σ is 0.29."""
_WIDEST = 7
"""The side, in throws, of the largest frame that is assumed where none is given."""
_FRAME_CELLS, _ALL_CELLS = 128, 184
"""The most cells across the frame, and across it and its beams. A trial then takes about 0.1 s."""
_FEWEST_CELLS = 4
"""The fewest cells across the frame with which an error can be forecast."""
ENOUGH = 0.98
"""The share of a beam that must be on the map. It leaves room for dead pixels."""


class Chart:
    """A map of the field, with the target's pixel (x, y) and the directions of the sky there."""

    def __init__(self, image: Image, target: SkyCoord) -> None:
        self.image = image
        self.name = image.name
        self.target = target
        wcs = build_wcs(image.keywords, image.name)
        rows, columns = image.pixels.shape
        with quietly():
            self.x, self.y = map(float, wcs.world_to_pixel(target))
            points = wcs.pixel_to_world(self.x + np.array([0, 1]), self.y).icrs
        self._to_edges = np.array(
            [min(self.x + 0.5, columns - 0.5 - self.x), min(self.y + 0.5, rows - 0.5 - self.y)]
        )
        # A projection may fold a far place onto the map.
        if not (self._to_edges.min() > 0 and points[0].separation(target) < points[0].separation(points[1])):
            with quietly():
                middle = wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2).icrs
            wanted, shown = (f"{each.ra.deg:.5f},{each.dec.deg:.5f}" for each in (target, middle))
            cause = f"the target, {wanted}, is off the map, whose middle is at {shown}"
            raise InputError(cause, code="map-misses-field", file=image.name)
        with quietly():
            self.to_sky = matrix_at(wcs, self.x, self.y)
        """The matrix from a step (x, y) in pixels to arcseconds (east, north), at the target."""
        self._to_pixels = np.linalg.inv(self.to_sky)
        self.pixel = math.sqrt(abs(np.linalg.det(self.to_sky)))
        """The side of a pixel, in arcseconds."""

    @property
    def half_width(self) -> float:
        """Half the side, in arcseconds, of the largest square about the target on the map, with north up."""
        return float(np.min(self._to_edges / np.abs(self._to_pixels).sum(axis=1)))

    def in_pixels(self, offset: Offset) -> Offset:
        """Return the step (dx, dy) on the map for an offset in arcseconds (east, north)."""
        dx, dy = (self._to_pixels @ offset).round(6) + 0.0
        return float(dx), float(dy)

    def cut_out(self, reach: float) -> Cutout:
        """Read all that lies within so many arcseconds of the target along both axes of the sky."""
        half = reach * float(np.abs(self._to_pixels).sum(axis=1).max())
        if 2 * half > _LARGEST:
            raise InputError(
                f"the field and its beams span {2 * half:.5g} of its pixels, past the limit of {_LARGEST}",
                "bin the map, or ask for a shorter throw or a smaller field",
                code="past-limit",
                file=self.name,
            )
        box = box_around(self.x, self.y, half)
        pixels = read_box(
            screen(self.image, box).image.pixels, Box.of(self.image.pixels.shape), box, np.float64
        )
        known = np.isfinite(pixels)
        if not known.any():
            raise InputError("has no valid pixel around the target", code="no-data", file=self.name)
        return Cutout(self, box, filled_from_nearest(pixels), known)


class Cutout(NamedTuple):
    """The pixels of the map in a box around the target."""

    chart: Chart
    box: Box
    pixels: Array
    """The values. Each pixel that is not `known` holds the nearest that is, so filters can cross it."""
    known: Array

    def resampled(self, cell: float, west: Array, north: Array) -> tuple[Array, Array]:
        """Return the brightness, and whether it is known, in cells at these arcseconds from the target."""
        chart = self.chart
        (east_x, east_y), (north_x, north_y) = chart.in_pixels((1, 0)), chart.in_pixels((0, 1))
        rows = chart.y - self.box.top - east_y * west + north_y * north[:, None]
        columns = chart.x - self.box.left - east_x * west + north_x * north[:, None]
        # Interpolation smooths as much as cells of the map's own size need.
        width = _SMOOTHING * math.sqrt(max((cell / chart.pixel) ** 2 - 1, 0))
        values, known = (
            ndimage.map_coordinates(
                ndimage.gaussian_filter(each, width), [rows, columns], order=1, mode="nearest"
            )
            for each in (self.pixels, self.known.astype(np.float32))
        )
        return values, known > 0.5


class Setup(NamedTuple):
    """The target's radius, and the sizes of the throws, the frame and its pixels, all in arcseconds."""

    radius: float
    reach: float
    """The longest throw that is tried or named."""
    field: tuple[float, float]
    """The frame's sides, from east to west and from north to south."""
    pixel: float

    @classmethod
    def of(cls, options: PlanOptions, chart: Chart) -> Setup:
        radius = options.radius_arcsec
        camera = options.camera
        lengths = [each[0] for each in options.named]
        lengths += filter(None, [options.longest])
        for what, length in ("radius", radius), ("throw", min(lengths)):
            if length < chart.pixel:
                cause = f"pixels of {chart.pixel:.3g}″ are too coarse for a {what} of {length:g}″"
                raise InputError(cause, code="cannot-plan", file=chart.name)
        reach = max(lengths)
        side = min(_WIDEST * reach, 2 * (chart.half_width - reach))
        side = options.field_arcsec or max(side, 2 * USUAL_ANNULUS[1] * radius)
        field = camera.field if camera and not options.field_arcsec else (side, side)
        pixel = options.pixel_arcsec or (camera.pixel if camera else chart.pixel)
        if min(field) < 2 * radius:
            cause = f"--radius-arcsec is {radius:g}, but the field is only {min(field):.4g}″ across"
            raise InputError(cause, code="cannot-plan")
        if pixel > radius:
            cause = f"--radius-arcsec is {radius:g}, less than a frame's pixel of {pixel:g}″"
            raise InputError(cause, code="cannot-plan")
        setup = cls(radius, reach, field, pixel)
        if min(field) < _FEWEST_CELLS * setup.cell:
            raise InputError(
                f"a field of {min(field):.4g}″ is too small to plan for, beside a throw of {reach:g}″ and "
                f"pixels of {pixel:.3g}″",
                "give a larger --field-arcsec or a shorter throw",
                code="cannot-plan",
            )
        return setup

    @property
    def cell(self) -> float:
        """The side of a cell of the grid on which the error is forecast."""
        side = max(self.field)
        return max(self.pixel, side / _FRAME_CELLS, (side + 2 * self.reach) / _ALL_CELLS)

    @property
    def span(self) -> float:
        """The distance from the target, along an axis, that the beams of the frame or the annulus reach."""
        return max(max(self.field) / 2, USUAL_ANNULUS[1] * self.radius) + self.reach


class TargetAperture:
    """A circle of `radius` arcseconds around the target, with the usual annulus for its background."""

    def __init__(self, cutout: Cutout, radius: float) -> None:
        chart = cutout.chart
        inner, outer = (factor * radius for factor in USUAL_ANNULUS)
        circle = Ellipse.of(chart.to_sky.T @ chart.to_sky)
        box = box_around(chart.x, chart.y, outer * circle.major)
        self._cutout = cutout
        self._box = box.within(cutout.box)
        self._inside = circle.cover(box, chart.x, chart.y, radius)
        self._ring = circle.ring(box, chart.x, chart.y, inner, outer)
        self._all = circle.ring(box, chart.x, chart.y, 0, outer)
        self.known = float(np.average(cutout.known[self._box.slices], weights=self._inside))
        """The share of the aperture that the map shows."""
        if self.known < 0.5:
            raise InputError("most of the target's pixels are missing", code="no-data", file=chart.name)
        own = cutout.pixels[self._box.slices]
        level = float(np.median(own[self._ring]))
        self.peak = float(np.abs(own[self._all] - level).max())
        """The largest departure of the map from the annulus's level, out to that annulus."""
        # Scaled, since the beams' filters are compiled for single precision.
        self._sky = ((cutout.pixels - level) / (self.peak or 1)).astype(np.float32)
        self.flux = self._measured(self._sky[self._box.slices])
        """The flux in the aperture above the annulus, in units of the `peak`."""

    def on_map(self, throw: Throw) -> float:
        """Return the least share on the map of a negative beam's aperture, or of all within its annulus."""
        shares = [
            np.average(self._cutout.known[beam.slices], weights=weights)
            for beam in self._beams(throw)
            for weights in (self._inside, self._all)
        ]
        return float(min(shares))

    def zeros_in_beams(self, throw: Throw) -> float:
        """Return the share of pixels that are exactly 0, in whichever negative beam has more."""
        return max(
            float(np.mean(self._cutout.pixels[beam.slices][self._all] == 0)) for beam in self._beams(throw)
        )

    def flux_kept(self, throw: Throw) -> float:
        """Return the flux on f/2 over that on the map, or NaN if either is unknown or the map has none."""
        if not self.flux or self.on_map(throw) < ENOUGH:
            return math.nan
        pattern = BeamPattern.parallel(self._cutout.chart.in_pixels(throw.offset))
        frame = operator_for(Optics.ideal(pattern), "float32").apply(self._sky, self._box)
        return self._measured(frame) / 2 / self.flux

    def _beams(self, throw: Throw) -> list[Box]:
        """Return the two boxes of the cutout that this throw subtracts from the target's."""
        dx, dy = map(round, self._cutout.chart.in_pixels(throw.offset))
        return [Box.of(self._box.shape, (sign * dy, sign * dx)).placed_in(self._box) for sign in (1, -1)]

    def _measured(self, image: Array) -> float:
        """Return the flux in the aperture, above the annulus's median."""
        return float(np.vdot(self._inside, image - np.median(image[self._ring])))
