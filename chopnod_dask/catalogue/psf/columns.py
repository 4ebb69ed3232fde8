"""The columns that a PSF adds to an image's table."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from ...core.box import Box
from ...core.frame import Array
from ...imaging.binning import to_bins
from ...imaging.robust import quick_median
from ...io.wcs import sky_matrix
from ..fluxes.field import Field, optional_column
from ..fluxes.flags import NEGLIGIBLE, Flag
from ..targets.circles import Circles, box_of
from .results import Point
from .scene import Figure, FittedSource, part_of
from .shape import Psf
from .tile import FittedTile, binned_for_fit, cores, for_fit, is_within, with_rim

_DESCRIPTIONS = {
    "point_flux": "whole flux of the unresolved part, from a fit of the PSF",
    "point_x": "column at which the PSF was fitted, from 0",
    "point_y": "row at which the PSF was fitted, from 0",
    "extended_flux": "in the aperture, without the point's light",
    "fwhm": "of the Gaussian that the PSF blurs into the source",
    "fwhm_limit": "upper limit at 3 errors, where the source is not resolved",
    "resolved": "whether the square of fwhm is over 3 errors, with the PSF's",
    "axis_ratio": "minor over major axis of that Gaussian, where it is significantly elongated",
    "position_angle": "of the major axis, east of north; without a WCS, anticlockwise from the y axis",
    "psf_fwhm": "of the PSF",
}


class _Part(NamedTuple):
    """The work of one task."""

    core: Box
    """The least box around the places that are to be measured."""
    places: Array
    """The rows (x, y) of those places and of the others around them."""
    wanted: Array
    """The numbers of the rows that are to be measured."""
    circles: Circles | None
    """The apertures at the wanted places, or None for regions."""


def add_point_columns(field: Field, psf: Psf, table: Table, apertures: Any, correction: float) -> None:
    """Fit the PSF at the places of an image's table, add the results to it, and flag its blended apertures.

    `apertures` are those of the table. `correction` multiplies the points' fluxes.
    """
    circles = apertures if isinstance(apertures, Circles) else None
    count = circles.radii.shape[1] if circles else 1
    x, y = (np.array(table[name][::count], float) for name in "xy")
    point, shares, foreign = _fit(field, psf, np.column_stack([x, y]), circles, count)
    scales = field.grid.scales(x, y).repeat(count)
    factor = field.units.factor_at(scales) * _column(table, "flux_scale")
    flux = point.flux * factor
    error = np.hypot(point.flux_error * factor, psf.flux_error * flux)
    unit = table["flux"].unit
    columns: dict[str, Any] = {
        "point_flux": (flux * correction, unit),
        "point_flux_error": (error * correction, unit),
        "point_x": (point.x, "pix"),
        "point_y": (point.y, "pix"),
    }
    if circles:
        whole, its_error = (
            np.array(table[name]) / _column(table, "aperture_correction") for name in ("flux", "flux_error")
        )
        columns["extended_flux"] = whole - shares * flux, unit
        columns["extended_flux_error"] = np.hypot(its_error, shares * error), unit
        is_blended = np.abs(foreign * factor) > np.fmax(its_error, NEGLIGIBLE * np.abs(whole))
        table["flag"][is_blended & np.isfinite(whole)] |= Flag.BLENDED.value
    sizes = {"": point.fwhm, "_error": point.fwhm_error, "_limit": point.fwhm_limit}
    columns |= {f"fwhm{suffix}": (values, "pix") for suffix, values in sizes.items()}
    if field.grid.wcs is not None:
        columns |= {f"fwhm_arcsec{suffix}": (values * scales, "arcsec") for suffix, values in sizes.items()}
    matrix = sky_matrix(field.maps.keywords)
    major_axis = np.cos(point.angle), np.sin(point.angle)
    east, north = (np.diag([-1, 1]) if matrix is None else matrix) @ major_axis
    columns |= {
        "resolved": (np.array(point.resolved, bool), None),
        "axis_ratio": (point.axis_ratio, None),
        "axis_ratio_error": (point.axis_ratio_error, None),
        "position_angle": (np.degrees(np.arctan2(east, north)) % 180, "deg"),
        "position_angle_error": (np.degrees(point.angle_error), "deg"),
        "psf_fwhm": (np.full(len(table), psf.fwhm), "pix"),
    }
    for name, (values, unit) in columns.items():
        table[name] = Column(values) if values.dtype == bool else optional_column(values, unit)
        table[name].description = _DESCRIPTIONS.get(name)


def _column(table: Table, name: str) -> Array | float:
    """Return a column of factors that only a standard star gives, or else 1."""
    return np.array(table[name]) if name in table.colnames else 1.0


def _fit(
    field: Field, psf: Psf, places: Array, circles: Circles | None, count: int
) -> tuple[Point, Array, Array]:
    """Return the results and the two `_sums` for the table's rows, of which each of `places` has `count`."""
    binning, maps, psf = for_fit(field.maps, psf)
    places = to_bins(places, binning)
    if circles:
        radii, rings = circles.radii / binning, circles.ring_radii / binning
        circles = circles._replace(x=places[:, 0], y=places[:, 1], radii=radii, ring_radii=rings)
    parts, numbers = [], []
    for tile in cores(maps):
        is_wanted = is_within(places, tile)
        if not is_wanted.any():
            continue
        core = box_of(*places[is_wanted].T)
        is_near = is_within(places, with_rim(maps, psf, core))
        numbers.append(np.flatnonzero(is_wanted))
        own = circles.chosen(numbers[-1]) if circles else None
        parts.append(_Part(core, places[is_near], np.flatnonzero(is_wanted[is_near]), own))
    rows = np.tile(Point(), (len(places), 1))
    sums = np.full((2, len(places), circles.radii.shape[1] if circles else 0), np.nan)
    for chosen, result in zip(numbers, field.on_parts(partial(_fit_part, psf, binning), parts), strict=True):
        rows[chosen], sums[:, chosen] = result
    point = Point(*rows.repeat(count, axis=0).T).out_of_bins(binning)
    return point, sums[0].ravel(), sums[1].ravel() * binning**2


def _fit_part(psf: Psf, binning: int, field: Field, part: _Part) -> tuple[Array, Array]:
    """Return a `Point` for each place, and two sums for each of its apertures, which `_sums` describes."""
    maps = binned_for_fit(field.maps, binning)
    tile = FittedTile(maps, psf, part.places, part.core, part.wanted)
    sources = [tile.listed.get(number) for number in part.wanted]
    rows = np.array([tile.point(source) if source else Point() for source in sources])
    if part.circles is None:
        return rows, np.empty((2, len(rows), 0))
    sums = np.full((2, *part.circles.radii.shape), np.nan)
    batches, _ = part.circles.batches(maps.box)
    places = ((masks, number) for masks in batches for number in range(len(masks.corners)))
    for row, (source, (masks, number)) in enumerate(zip(sources, places, strict=True)):
        if source:
            ring = None if masks.background is None else masks.background[number]
            sums[:, row] = _sums(tile, source, masks.window(number), masks.inside[number], ring)
    return rows, sums


def _sums(tile: FittedTile, source: FittedSource, window: Box, inside: Array, ring: Array | None) -> Array:
    """Return the share of a point's flux that each aperture measures, and the other sources' flux in it."""
    scene = tile.scene
    valid = part_of(scene.valid, scene.box, window) > 0
    own = part_of(source.drawn.images[0], source.drawn.box, window)
    others = part_of(scene.image, scene.box, window) - part_of(scene.residual, scene.box, window)
    others -= source.flux * own
    half = min(math.ceil(max(window.shape) / 2), scene.psf.half)
    if source.figure.variance or len(source.drawn.images[0]) < 2 * half:
        renderer = scene.renderer(2 ** math.ceil(math.log2(half)))
        own = part_of(*renderer.draw(Figure(*source.figure[:2])), window)[0]
    weights = (inside * valid).reshape(len(inside), -1)
    if ring is not None and (ring & valid).any():
        # The background's median follows a star's faint wings as a mean would, but passes over a neighbour.
        own = own - own[ring & valid].mean()
        others -= quick_median(others[ring & valid])
    return np.array([weights @ own.ravel(), weights @ others.ravel()])
