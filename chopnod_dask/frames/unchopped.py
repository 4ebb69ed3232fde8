"""From the user's unchopped map to its beam, noise and unit on the grid of the frames."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.beams import NO_THROW
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Frame, Unchopped
from ..core.log import quietly
from ..imaging.noise import estimate_noise
from ..imaging.peaks import SIGMA_TO_FWHM
from ..io.images import Image
from ..io.keywords import Keywords
from ..io.pixels import Cropped
from ..io.units import conversion, parse_unit
from ..io.wcs import build_wcs, is_celestial, sky_matrix, wcs_cards
from ..options.settings import Settings
from .defects.screening import screen
from .mosaic.resampling import bounds, carry, outline
from .observation import Observation

if TYPE_CHECKING:
    from astropy.wcs import WCS

_MARGIN = 128
"""Pixels of the grid, beyond the frames' beams, within which the fit may read the map."""
_BORDER = 32
"""Pixels of the map around the field that also serve to measure its noise."""


def load_unchopped(
    observation: Observation, settings: Settings, scratch: Path, image: Image | None = None
) -> Unchopped | None:
    """The map that the settings name, if any. `image` is that map, where it is not a file."""
    settings.check_map()
    if settings.unchopped is None:
        return None
    from .sampled_map import Sampled, read_map  # SciPy's filters are slow to import.

    image = image or read_map(str(settings.unchopped), scratch)
    wcs, grid = build_wcs(image.keywords, image.name), wcs_cards(Keywords.of(observation.header))
    if not is_celestial(grid):
        raise InputError(
            f"{observation.frames[0].name}: has no celestial WCS, by which to place {image.name} on it",
            code="no-wcs",
        )
    own, steps = _steps(image.keywords, image.name), _steps(grid, observation.frames[0].name)
    on_sky = _beam(image, settings)
    areas = [abs(float(np.linalg.det(each))) for each in (own, steps)]
    if math.sqrt(np.linalg.eigvalsh(on_sky)[0] / areas[1]) * SIGMA_TO_FWHM > max(observation.shape):
        raise InputError(
            f"{image.name}: its beam is wider than the whole field; BMAJ and BMIN must be in degrees, "
            "and --unchopped-beam in arcseconds",
            code="bad-map-beam",
        )
    to_pixels, pixel = np.linalg.inv(steps), math.sqrt(areas[0] / areas[1])
    (xx, xy), (_, yy) = (to_pixels @ (on_sky + own @ own.T / 12) @ to_pixels.T).tolist()

    field, grid_wcs = Box.of(observation.shape), build_wcs(grid, observation.frames[0].name)
    reach = max(max(frame.pattern.reach) for frame in observation.frames) + _MARGIN
    image = screen(image, _on_map(field.grown((reach, reach)), grid_wcs, wcs, image)).image
    noise = settings.unchopped_noise or _noise(image, _on_map(field, grid_wcs, wcs, image))
    variance = None if settings.unchopped_noise or not noise else image.variance
    sample = Sampled(image.pixels, variance, noise**2, wcs_cards(image.keywords), grid, pixel)
    beam_area = 2 * math.pi * math.sqrt(np.linalg.det(on_sky))
    factor = _conversion(image.unit, observation.header.get("BUNIT", ""), beam_area, *areas)
    return Unchopped(image.name, sample, (xx, yy, xy), pixel, noise, image.unit, factor)


def _steps(keywords: Keywords, name: str) -> Array:
    if (matrix := sky_matrix(keywords)) is None:
        raise InputError(f"{name}: its WCS is invalid: it gives its pixels no usable size", code="bad-wcs")
    return matrix


def _beam(image: Image, settings: Settings) -> Array:
    """Its covariance in arcseconds (east, north)."""
    keywords = image.keywords
    if major := settings.unchopped_beam:
        minor, angle = settings.unchopped_beam_minor or major, settings.unchopped_beam_angle or 0.0
    else:
        major = 3600 * (keywords.number("BMAJ") or 0)
        minor, angle = 3600 * (keywords.number("BMIN") or 0) or major, keywords.number("BPA") or 0.0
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
    """To the same surface brightness in the sky's unit. Areas are in arcsec²."""
    import astropy.units as u

    own, other = parse_unit(unit), parse_unit(wanted)
    if own is None or other is None or u.beam in other.bases:
        return None
    if u.beam in own.bases:
        own = own * u.beam / u.Unit(beam_area * u.arcsec**2)
    return conversion(own, other, area, grid_area)
