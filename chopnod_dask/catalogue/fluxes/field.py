"""The catalogue of one image: the photometer's sums as fluxes, with units, calibration and coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ...core.frame import Array
from ...io.bands import band_of
from ...options.apertures import Annulus, Apertures
from ..images.grid import SkyGrid
from ..images.maps import Maps
from ..images.units import units_of
from ..targets.masks import ApertureMask, circles, in_pixels, radii_at
from ..targets.positions import Positions
from .detection import find_sources
from .photometer import MEANINGS, Flag, Measurement, Photometer

if TYPE_CHECKING:
    from ..targets.outlines import Outlines

DETECTED = 3.0
"""The flux over its error below which there is an upper limit, and below which no source is found."""
_AT_EDGE = 5.0
"""The flux over its error that a source needs to be found at an edge, where frames have outliers."""
_NEAR = 1024
"""The side, in pixels, of the squares whose places are measured together, while they are in memory."""
_DESCRIPTIONS = {
    "x": "column, from 0",
    "y": "row, from 0",
    "ra": "ICRS",
    "dec": "ICRS",
    "radius": "of the aperture, or of a circle with the region's area",
    "flux": "in the aperture, above the background",
    "flux_error": "standard deviation, without the calibration's",
    "upper_limit": "max(flux, 0) + 3 errors, where the flux is under 3 errors",
    "calibration_error": "standard deviation of the flux from its calibration",
    "background": "median of the annulus",
    "profile": "mean above the background, from the last radius to this one",
    "flag": "sum of " + "; ".join(f"{flag.value}: {meaning}" for flag, meaning in MEANINGS.items()),
    "doubts": f"codes of the warnings behind flag {Flag.DOUBTFUL.value}",
}
_UCDS = {
    "name": "meta.id;meta.main",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
    "wavelength": "em.wl",
    "flux": "phot.flux.density",
    "flux_error": "stat.error;phot.flux.density",
}
"""The descriptors by which TOPCAT and Aladin know the columns."""


class Calibration(NamedTuple):
    """What a standard star says of an image's fluxes."""

    corrections: Array
    """A point source's whole flux over that in the aperture, for each radius or for each source's own."""
    errors: Array
    """The error of each correction, as a share of the flux."""
    scale: float | None
    """The Jy for a unit of the image's flux; None if the star's flux was not given."""
    warning_codes: Sequence[str] = ()
    """The codes of the warnings that cast doubt on the star's flux, and so on all that it calibrates."""


class PlacedMasks(NamedTuple):
    """The masks of the apertures at one place, from the smallest up."""

    x: float
    y: float
    masks: Sequence[ApertureMask]


class Field:
    """One image, ready to be measured."""

    def __init__(self, maps: Maps, wavelength: float | None = None) -> None:
        self.maps = maps
        self.grid = SkyGrid(maps)
        self.band = band_of(maps.keywords)
        self.units = units_of(maps, has_wcs=self.grid.wcs is not None)
        if wavelength:
            self.band = self.band._replace(wavelength=wavelength)

    @cached_property
    def photometer(self) -> Photometer:
        return Photometer(self.maps)

    def find(self, apertures: Apertures) -> Array:
        """Return the x and the y of the peaks whose flux in the middle aperture is significant."""
        middle = apertures.middle
        x, y = find_sources(self.maps, in_pixels(self.grid, apertures.radii)[middle]).T
        found = (self.photometer.measure([masks[middle]])[0] for masks in circles(self.grid, apertures, x, y))
        weak = [each.flux < (_AT_EDGE if each.flag & Flag.EDGE else DETECTED) * each.error for each in found]
        return np.array([x, y])[:, ~np.array(weak, bool)]

    def in_circles(
        self, positions: Positions, annulus: Annulus, calibration: Calibration | None = None
    ) -> Table:
        """Return a row for each position and radius, in order.

        The radii are those of `annulus` if that has any, and else the positions' own.
        """
        given = np.array([positions.first, positions.second])
        x, y = self.grid.pixels(*given) if positions.on_sky else given
        radii, on_sky = radii_at(annulus, positions.radii, len(x))
        count = radii.shape[1]
        order = np.lexsort(np.nan_to_num([x, y]) // _NEAR)
        own = positions.chosen(order).radii if positions.radii else None
        targets = map(PlacedMasks, x[order], y[order], circles(self.grid, annulus, x[order], y[order], own))
        if calibration and not isinstance(annulus, Apertures):
            corrections, errors = calibration.corrections[order], calibration.errors[order]
            calibration = calibration._replace(corrections=corrections, errors=errors)
        table = self._table(targets, count, calibration)
        table = table[np.arange(len(table)).reshape(-1, count)[np.argsort(order)].ravel()]
        radii = radii.ravel()
        scales = np.repeat(self.grid.scales(x, y), count)
        table["radius"][:] = radii / scales if on_sky else radii
        if self.grid.wcs is not None:
            table["radius_arcsec"][:] = radii if on_sky else radii * scales
        if positions.on_sky:
            table["ra"][:], table["dec"][:] = np.repeat([positions.first, positions.second], count, axis=1)
        return _named(table, np.repeat(positions.labels, count))

    def in_outlines(
        self, outlines: Outlines, annulus: Annulus, calibration: Calibration | None = None
    ) -> Table:
        """Return a row for each region, in order."""
        return _named(self._table(self.outlined(outlines, annulus), 1, calibration), outlines.names)

    def outlined(self, outlines: Outlines, annulus: Annulus) -> Iterable[PlacedMasks]:
        from ..targets.outlines import drawn  # The package regions is slow to import.

        return (
            PlacedMasks(x, y, [mask])
            for x, y, mask in drawn(outlines, annulus, self.grid, self.maps.keywords)
        )

    def _table(self, targets: Iterable[PlacedMasks], count: int, calibration: Calibration | None) -> Table:
        """Measure the targets, each of which has `count` masks, and return a row for each mask."""
        rows: list[tuple[float, ...]] = []
        rings: list[Measurement] = []
        warning_codes: list[str] = []
        for x, y, masks in targets:
            measured = self.photometer.measure([*masks, *_rings(masks)])
            for mask, found in zip(masks, measured, strict=False):
                codes = dict.fromkeys(found.warning_codes)
                if calibration and found.area:
                    codes |= dict.fromkeys(calibration.warning_codes)
                flags = found.flag | Flag.DOUBTFUL if codes else found.flag
                rows.append((x, y, mask.area, found.flux, found.error, found.background, flags))
                warning_codes.append(" ".join(codes))
            if count > 1:
                rings += [measured[0], *measured[count:]]
        columns = self._columns(np.array(rows, float).reshape(-1, 7), calibration)
        if count > 1:
            flux, error, area = np.reshape([(ring.flux, ring.error, ring.area) for ring in rings], (-1, 3)).T
            columns["profile"] = Column(flux / area, unit=self.units.image)
            columns["profile_error"] = Column(error / area, unit=self.units.image)
        if calibration:
            columns["aperture_correction"] = Column(np.resize(calibration.corrections, len(rows)))
            if calibration.scale:
                columns["flux_scale"] = Column(np.full(len(rows), calibration.scale))
        columns["error_method"] = Column(np.full(len(rows), self.photometer.error_model.description))
        columns["doubts"] = Column(warning_codes, dtype=str)
        return Table(columns)

    def _columns(self, rows: Array, calibration: Calibration | None) -> dict[str, Column]:
        """Return the columns that every catalogue has, with the sums of pixels converted to fluxes."""
        x, y, area, flux, error, background, flag = rows.T
        scales = self.grid.scales(x, y)
        radius = np.sqrt(area / np.pi)
        factor, unit, relative_error = self._conversion(scales, calibration)
        flux, error = flux * factor, error * factor
        limit = np.where(flux < DETECTED * error, np.maximum(flux, 0) + DETECTED * error, np.nan)
        columns = {"x": Column(x, unit="pix"), "y": Column(y, unit="pix")}
        if self.grid.wcs is not None:
            ra, dec = self.grid.places(x, y)
            columns |= {"ra": Column(ra, unit="deg"), "dec": Column(dec, unit="deg")}
        columns |= {
            "flux": Column(flux, unit=unit),
            "flux_error": Column(error, unit=unit),
            "background": Column(background, unit=self.units.image),
            "flag": Column(flag.astype(np.int16)),
            "upper_limit": _optional(limit, unit),
            "calibration_error": _optional(relative_error * np.abs(flux), unit),
            "band": Column(np.full(len(x), self.band.name)),
            "wavelength": _optional(np.full(len(x), self.band.wavelength), "um"),
            "radius": Column(radius, unit="pix"),
        }
        if self.grid.wcs is not None:
            columns["radius_arcsec"] = Column(radius * scales, unit="arcsec")
        return columns

    def _conversion(self, scales: Array, calibration: Calibration | None) -> tuple[Any, Any, Any]:
        """Return the factor from a sum of pixels to a flux, the flux's unit, and the factor's relative error.

        `scales` has the side of a pixel at each row's place, in arcseconds.
        """
        factor = self.units.factor * (scales**2 if self.units.by_area else 1)
        if calibration is None:
            return factor, self.units.flux, self.band.calibration_error
        factor = factor * np.resize(calibration.corrections, len(scales))
        errors = np.resize(calibration.errors, len(scales))
        if calibration.scale:
            return factor * calibration.scale, "Jy", errors
        return factor, self.units.flux, np.hypot(errors, np.nan_to_num(self.band.calibration_error))


def _rings(masks: Sequence[ApertureMask]) -> Iterable[ApertureMask]:
    """Yield what each of these circles but the first adds to the last."""
    for inner, outer in pairwise(masks):
        yield outer._replace(inside=np.maximum(outer.inside - inner.inside, 0), area=outer.area - inner.area)


def _optional(values: Array, unit: Any) -> MaskedColumn:
    return MaskedColumn(values, mask=np.isnan(values), unit=unit, fill_value=np.nan)


def _named(table: Table, names: Any) -> Table:
    table.add_column(Column(names, dtype=str), 0, "name")
    for name, column in table.columns.items():
        column.description = _DESCRIPTIONS.get(name)
        column.meta.update({"ucd": _UCDS[name]} if name in _UCDS else {})
    return table
