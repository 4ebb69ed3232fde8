"""Reading an unchopped map, with its beam, noise and unit, and sampling it on the grid of the frames."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ..core.beams import NO_THROW
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Frame, Pixels, Unchopped
from ..core.log import quietly
from ..imaging.binning import binned_finite
from ..imaging.filters import filled_from_nearest
from ..imaging.noise import estimate_noise
from ..imaging.peaks import SIGMA_TO_FWHM
from ..io.headers import Keywords
from ..io.images import Image, read_map
from ..io.pixels import Cropped, read_part
from ..io.units import conversion, parse_unit
from ..io.wcs import build_wcs, invalid_wcs, is_celestial, sky_matrix, wcs_cards
from ..options.settings import Settings
from .defects.screening import screen
from .mosaic import bounds, carry, outline, overhang

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from .observation import Observation

_MARGIN = 128
"""Pixels of the grid, beyond the frames' beams, within which the fit may read the map."""
_BORDER = 32
"""Pixels of the map around the field that also serve to measure its noise."""
_SPLINE_BORDER = 8
"""Pixels beyond the places that a cubic spline needs."""
_MOST_MISSING = 0.1
"""The share of a sample that may come from filled pixels."""


def load_unchopped(
    observation: Observation, settings: Settings, scratch: Path, image: Image | None = None
) -> Unchopped | None:
    """Return the map that the settings name, if any. `image` is that map, where it is not a file."""
    settings.check_map()
    if settings.unchopped is None:
        return None
    image = image or read_map(str(settings.unchopped), scratch)
    wcs = build_wcs(image.keywords, image.name)
    lead = observation.frames[0].name
    grid = wcs_cards(Keywords.of(observation.header))
    if not is_celestial(grid):
        raise InputError(f"{lead}: has no celestial WCS, by which to place {image.name} on it", code="no-wcs")
    own, steps = _steps(image.keywords, image.name), _steps(grid, lead)
    on_sky = _beam(image, settings)
    areas = [abs(float(np.linalg.det(each))) for each in (own, steps)]
    field = Box.of(observation.shape).grown(overhang(observation.frames, observation.shape))
    if math.sqrt(np.linalg.eigvalsh(on_sky)[0] / areas[1]) * SIGMA_TO_FWHM > max(field.shape):
        raise InputError(
            f"{image.name}: its beam is wider than the whole field; BMAJ and BMIN must be in degrees, "
            "and --unchopped-beam in arcseconds",
            code="bad-map-beam",
        )
    to_pixels = np.linalg.inv(steps)
    pixel = math.sqrt(areas[0] / areas[1])
    (xx, xy), (_, yy) = (to_pixels @ (on_sky + own @ own.T / 12) @ to_pixels.T).tolist()

    grid_wcs = build_wcs(grid, lead)
    reach = max(max(frame.pattern.reach) for frame in observation.frames) + _MARGIN
    image = screen(image, _on_map(field.grown((reach, reach)), grid_wcs, wcs, image)).image
    noise = settings.unchopped_noise or _noise(image, _on_map(field, grid_wcs, wcs, image))
    variance = None if settings.unchopped_noise or not noise else image.variance
    sample = MapSampler(image.pixels, variance, noise**2, wcs_cards(image.keywords), grid, pixel)
    beam_area = 2 * math.pi * math.sqrt(np.linalg.det(on_sky))
    factor = _conversion(image.unit, observation.header.get("BUNIT", ""), beam_area, *areas)
    return Unchopped(image.name, sample, (xx, yy, xy), pixel, noise, image.unit, factor, image.problems)


def _steps(keywords: Keywords, name: str) -> Array:
    matrix = sky_matrix(keywords)
    if matrix is None:
        raise invalid_wcs(name, "it gives its pixels no usable size")
    return matrix


def _beam(image: Image, settings: Settings) -> Array:
    """Return the covariance of the map's beam in arcseconds (east, north)."""
    keywords = image.keywords
    major = settings.unchopped_beam
    if major:
        minor = settings.unchopped_beam_minor or major
        angle = settings.unchopped_beam_angle or 0.0
    else:
        major = 3600 * (keywords.number("BMAJ") or 0)
        minor = 3600 * (keywords.number("BMIN") or 0) or major
        angle = keywords.number("BPA") or 0.0
        if not (major > 0 and minor > 0):
            raise InputError(
                f"{image.name}: its beam is unknown, as it has no positive BMAJ and BMIN; "
                "give the FWHM in arcseconds with --unchopped-beam",
                code="bad-map-beam",
            )
    sin, cos = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    axes = np.array([[sin, cos], [cos, -sin]]) * [major / SIGMA_TO_FWHM, minor / SIGMA_TO_FWHM]
    return np.asarray(axes @ axes.T)


def _on_map(field: Box, grid: WCS, wcs: WCS, image: Image) -> Box:
    """Return the part of the map around a box of the grid, or all of it if the box cannot be placed."""
    with quietly():
        corners = carry(outline(field), grid, wcs)
    whole = Box.of(image.pixels.shape)
    return bounds(corners).grown((_BORDER, _BORDER)).overlap(whole) if np.isfinite(corners).all() else whole


def _noise(image: Image, box: Box) -> float:
    """Return the typical noise in a box of the map."""
    if not box.area:
        return 0.0
    variance = None if image.variance is None else Cropped(image.variance, box)
    return estimate_noise(Frame(image.name, Cropped(image.pixels, box), NO_THROW, variance))


def _conversion(unit: str, wanted: str, beam_area: float, area: float, grid_area: float) -> float | None:
    """Return the factor that gives the same surface brightness in the sky's unit. Areas are in arcsec²."""
    import astropy.units as u

    own, other = parse_unit(unit), parse_unit(wanted)
    if own is None or other is None or u.beam in other.bases:
        return None
    if u.beam in own.bases:
        own = own * u.beam / u.Unit(beam_area * u.arcsec**2)
    return conversion(own, other, area, grid_area)


@dataclass(frozen=True, eq=False)
class MapSampler:
    """A `core.frame.Sampler` that reads only the part of the map that is asked for."""

    pixels: Pixels
    variance: Pixels | None
    typical: float
    """The typical value of `variance`."""
    wcs: Keywords
    grid: Keywords
    pixel: float
    """The side of the map's pixels, in those of the grid."""

    def __call__(self, x: Array, y: Array, smoothing: float, /) -> tuple[Array, Array]:
        values, variances = np.full((2, *x.shape), np.nan)
        places, inside = self._on_map(np.array([x, y]))
        if not inside.any():
            return values, variances
        # Pixels far finer than the smoothing are binned first, which does a known part of it.
        width = smoothing / self.pixel
        step = max(int(width), 1)
        width = math.sqrt(width**2 - (step**2 - 1) / 12) / step
        border = step * (_SPLINE_BORDER + math.ceil(4 * width))
        extent = Box.of(self.pixels.shape)
        cut = bounds(places).grown((border, border)).overlap(extent.grown((step, step))).aligned(step)
        where = (places[::-1] - [[cut.top], [cut.left]] + 0.5) / step - 0.5

        def binned(pixels: Pixels) -> Array:
            return binned_finite(read_part(pixels, cut), step, step, np.float64)

        def at_places(image: Array, order: int) -> Array:
            smooth = scipy.ndimage.gaussian_filter(filled_from_nearest(image), width, mode="nearest")
            return np.asarray(scipy.ndimage.map_coordinates(smooth, where, order=order, mode="nearest"))

        image = binned(self.pixels)
        missing = np.isnan(image)
        if not missing.all():
            known = at_places(missing.astype(np.float64), 1) < _MOST_MISSING
            values[inside] = np.where(known, at_places(image, 3), np.nan)
            variances[inside] = (
                at_places(binned(self.variance), 1) / self.typical if self.variance is not None else 1
            )
        return values, np.where(np.isnan(values), np.nan, np.where(variances > 0, variances, 1))

    def _on_map(self, points: Array) -> tuple[Array, Array]:
        """Return the map's (x, y) of the points that lie on it, and which these are."""
        wcs = build_wcs(self.wcs, "")
        grid = build_wcs(self.grid, "")
        rows, columns = self.pixels.shape
        with quietly():
            x, y = places = carry(points, grid, wcs)
            inside = (x > -0.5) & (x < columns - 0.5) & (y > -0.5) & (y < rows - 0.5)
            if inside.any():
                # A projection may fold a far place onto the map.
                back = carry(places[:, inside], wcs, grid)
                inside[inside] = np.hypot(*(back - points[:, inside])) < max(self.pixel, 1)
        return places[:, inside], inside
