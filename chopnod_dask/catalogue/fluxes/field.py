"""The catalogue of one image: the photometer's sums as fluxes, with units, calibration and coordinates."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ...core.frame import Array
from ...core.signals import raise_if_signalled
from ...imaging.rebinning import from_bins
from ...io.bands import band_of
from ...options.apertures import Annulus, Apertures
from ..images.grid import SkyGrid
from ..images.maps import Maps
from ..images.units import units_of
from ..targets.circles import Circles, circles, radii_at
from ..targets.masks import Masks, in_pixels
from ..targets.positions import Positions
from ..uncertainty.blanks import BlankApertures
from .binned import BinnedPhotometer
from .blending import holds_another_peak, holds_another_place
from .detection import find_sources
from .photometer import MEANINGS, Flag, Photometer, unmeasured

if TYPE_CHECKING:
    from ..targets.outlines import Outline, Outlines

DETECTED = 3.0
"""The flux over its error below which there is an upper limit, and below which no source is found."""
_AT_EDGE = 5.0
"""The flux over its error that a source needs to be found at an edge, where frames have outliers."""
_PLAIN_PLACES, _SLOW_PLACES = 4096, 64
"""The most places in one task: circles on a plain image, and those on an output or regions anywhere."""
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


class Found(NamedTuple):
    """The sources that were found on one image."""

    x: Array
    y: Array
    places: Array | None
    """A row of their right ascensions and a row of their declinations; None if the image has no WCS."""
    measurements: Array
    """The photometer's measurements in the apertures with which they were found."""


class Field:
    """One image, ready to be measured."""

    def __init__(
        self, maps: Maps, wavelength: float | None = None, stated_error: float | None = None
    ) -> None:
        self.maps = maps
        self.grid = SkyGrid(maps)
        self.band = band_of(maps.keywords)
        self.units = units_of(maps, has_wcs=self.grid.wcs is not None)
        if wavelength:
            self.band = self.band._replace(wavelength=wavelength)
        if stated_error is not None:
            self.band = self.band._replace(calibration_error=stated_error)
        self._stated_error = stated_error or 0.0
        """The user's error of the flux scale, as a share. It also holds for a standard star's scale."""
        self.spread: Callable[[Callable[[Field, Any], Any], Sequence[Any]], list[Any]] | None = None
        """The function that takes the place of `on_parts`, where threads or workers share this image."""
        self._photometer: Photometer | BinnedPhotometer | None = None
        self._lock = threading.Lock()

    @property
    def photometer(self) -> Photometer | BinnedPhotometer:
        """The image's photometer, which the first thread to ask for it makes."""
        with self._lock:
            if self._photometer is None:
                self._photometer = (BinnedPhotometer if self.maps.binned else Photometer)(self.maps)
            return self._photometer

    def on_parts(self, function: Callable[[Field, Any], Any], parts: Sequence[Any]) -> list[Any]:
        """Return `function(field, part)` for each part. Both must be picklable, as a worker may call it."""
        if self.spread:
            return self.spread(function, parts)
        results = []
        for part in parts:
            raise_if_signalled()
            results.append(function(self, part))
        return results

    def find(self, apertures: Apertures) -> Found:
        """Return the peaks whose flux in the middle aperture is significant, measured in all apertures."""
        model = self.photometer.error_model
        peaks = find_sources(
            self.maps.in_bins,
            in_pixels(self.grid, apertures.radii)[apertures.middle] / self.maps.binning,
            lambda search, tiles: self.on_parts(partial(_on_maps, search), tiles),
            model if isinstance(model, BlankApertures) else None,
        )
        x, y = from_bins(peaks.T, self.maps.binning)
        measurements = self._measure(circles(self.grid, apertures, x, y))
        middle = measurements[:, apertures.middle]
        kept = ~(middle["flux"] < np.where(middle["flag"] & Flag.EDGE, _AT_EDGE, DETECTED) * middle["error"])
        x, y = x[kept], y[kept]
        return Found(x, y, None if self.grid.wcs is None else self.grid.places(x, y), measurements[kept])

    def found_at(self, x: Array, y: Array, apertures: Apertures, known: Found) -> Found:
        """Return the sources at these places, of which only those that are not `known` are measured."""
        rows = _rows_among(known, np.array([x, y]), on_sky=False)
        measurements = unmeasured((len(x), known.measurements.shape[1]))
        measurements[rows < 0] = self._measure(circles(self.grid, apertures, x[rows < 0], y[rows < 0]))
        measurements[rows >= 0] = known.measurements[rows[rows >= 0]]
        return Found(x, y, None if self.grid.wcs is None else self.grid.places(x, y), measurements)

    def in_circles(
        self,
        positions: Positions,
        annulus: Annulus,
        calibration: Calibration | None = None,
        known: Found | None = None,
    ) -> Table:
        """Return a row for each position and radius, in order.

        The radii are those of `annulus` if that has any, and else the positions' own. A position that is
        among the sources that are `known` from `find` with these apertures is not measured again.
        """
        given = np.array([positions.first, positions.second], float)
        rows = _rows_among(known, given, on_sky=positions.on_sky)
        new = rows < 0
        x, y = pixels = given.copy()
        if positions.on_sky and (known is None or new.any()):
            pixels[:, new] = self.grid.pixels(*given[:, new])
        if known:
            pixels[:, ~new] = known.x[rows[~new]], known.y[rows[~new]]
        apertures = circles(self.grid, annulus, x, y, positions.radii)
        fresh = self._measure(apertures.chosen(new))
        measurements = unmeasured((len(x), fresh.shape[1]))
        measurements[new] = fresh
        if known:
            measurements[~new] = known.measurements[rows[~new]]
        _flag_blends(measurements, holds_another_place(apertures, measurements))
        radii, on_sky = radii_at(annulus, positions.radii, len(x))
        places = given if positions.on_sky else None
        return self._table(positions.labels, pixels, places, radii, on_sky, measurements, calibration)

    def in_outlines(
        self, outlines: Outlines, annulus: Annulus, calibration: Calibration | None = None
    ) -> Table:
        """Return a row for each region, in order."""
        placed = self.outlined(outlines, annulus)
        parts = [placed[start : start + _SLOW_PLACES] for start in range(0, len(placed), _SLOW_PLACES)]
        areas, measurements = map(np.concatenate, zip(*self.on_parts(_measure_outlines, parts), strict=True))
        pixels = np.array([(outline.x, outline.y) for outline in placed], float).T
        radii = np.sqrt(areas / np.pi)[:, None]
        return self._table(outlines.names, pixels, None, radii, False, measurements, calibration)

    def outlined(self, outlines: Outlines, annulus: Annulus) -> list[Outline]:
        """Return the regions in this image's pixels."""
        from ..targets.outlines import on_image  # The package regions is slow to import.

        return list(on_image(outlines, annulus, self.grid, self.maps.keywords))

    def _measure(self, apertures: Circles) -> Array:
        """Return each place's measurements: those of its circles, and then of the rings between them."""
        measurements = unmeasured((len(apertures.x), 2 * apertures.radii.shape[1] - 1))
        parts = apertures.parts(self.maps.box, _SLOW_PLACES if self.maps.in_bins.residuals else _PLAIN_PLACES)
        results = self.on_parts(_measure_circles, [apertures.chosen(rows) for rows in parts])
        for rows, result in zip(parts, results, strict=True):
            measurements[rows] = result
        return measurements

    def _table(
        self,
        names: Any,
        pixels: Array,
        places: Array | None,
        radii: Array,
        on_sky: bool,
        measurements: Array,
        calibration: Calibration | None,
    ) -> Table:
        """Return a row for each of each target's `radii`, which are in arcseconds if `on_sky` is set.

        `pixels` has a row of x and one of y, and `places` likewise has ra and dec if they were given.
        """
        count = radii.shape[1]
        x, y = pixels.repeat(count, axis=1)
        columns = {
            "name": Column(np.repeat(names, count), dtype=str),
            "x": Column(x, unit="pix"),
            "y": Column(y, unit="pix"),
        }
        has_wcs = self.grid.wcs is not None
        if has_wcs:
            ra, dec = (self.grid.places(*pixels) if places is None else places).repeat(count, axis=1)
            columns |= {"ra": Column(ra, unit="deg"), "dec": Column(dec, unit="deg")}
        scales = self.grid.scales(*pixels).repeat(count)
        found = measurements[:, :count].flatten()
        if calibration and calibration.warning_codes:
            _cast_doubt(found, calibration.warning_codes)
        columns |= self._flux_columns(found, scales, calibration)
        radii = radii.ravel()
        columns["radius"] = Column(radii / scales if on_sky else radii, unit="pix")
        if has_wcs:
            columns["radius_arcsec"] = Column(radii if on_sky else radii * scales, unit="arcsec")
        if count > 1:
            rings = measurements[:, [0, *range(count, 2 * count - 1)]].ravel()
            columns["profile"] = Column(rings["flux"] / rings["area"], unit=self.units.image)
            columns["profile_error"] = Column(rings["error"] / rings["area"], unit=self.units.image)
        if calibration:
            columns["aperture_correction"] = Column(np.resize(calibration.corrections, len(x)))
            if calibration.scale:
                columns["flux_scale"] = Column(np.full(len(x), calibration.scale))
        columns["error_method"] = Column(np.full(len(x), self.photometer.error_model.description))
        columns["doubts"] = Column(found["doubts"].tolist(), dtype=str)
        for name, column in columns.items():
            column.description = _DESCRIPTIONS.get(name)
            column.meta.update({"ucd": _UCDS[name]} if name in _UCDS else {})
        return Table(columns)

    def _flux_columns(
        self, found: Array, scales: Array, calibration: Calibration | None
    ) -> dict[str, Column]:
        """Convert the sums of pixels to fluxes, and return their columns with those of the band."""
        factor, unit, relative_error = self._conversion(scales, calibration)
        flux, error = found["flux"] * factor, found["error"] * factor
        limit = np.where(flux < DETECTED * error, np.maximum(flux, 0) + DETECTED * error, np.nan)
        return {
            "flux": Column(flux, unit=unit),
            "flux_error": Column(error, unit=unit),
            "background": Column(found["background"], unit=self.units.image),
            "flag": Column(found["flag"]),
            "upper_limit": _optional(limit, unit),
            "calibration_error": _optional(relative_error * np.abs(flux), unit),
            "band": Column(np.full(len(flux), self.band.name)),
            "wavelength": _optional(np.full(len(flux), self.band.wavelength), "um"),
        }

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
            return factor * calibration.scale, "Jy", np.hypot(errors, self._stated_error)
        return factor, self.units.flux, np.hypot(errors, np.nan_to_num(self.band.calibration_error))


def _on_maps(function: Callable[[Maps, Any], Any], field: Field, part: Any) -> Any:
    return function(field.maps.in_bins, part)


def _measure_circles(field: Field, apertures: Circles) -> Array:
    measurements = field.photometer.measure(*apertures.batches(field.maps.box, with_profile=True))
    _flag_blends(measurements, holds_another_peak(field.maps, apertures, measurements))
    return measurements


def _flag_blends(measurements: Array, is_blended: Array) -> None:
    """Flag those of each place's first apertures that are blended and have data."""
    found = measurements[:, : is_blended.shape[1]]
    found["flag"][is_blended & (found["area"] > 0)] |= Flag.BLENDED.value


def _measure_outlines(field: Field, outlines: Sequence[Outline]) -> tuple[Array, Array]:
    """Return the whole area of each region, and its measurements."""
    areas = np.zeros(len(outlines))
    measurements = unmeasured((len(outlines), 1))
    for number, outline in enumerate(outlines):
        mask = outline.mask(field.maps.box)
        areas[number] = mask.area
        if mask.box.area:
            measurements[number] = field.photometer.measure([Masks.of([mask])], mask.box)[0]
    return areas, measurements


def _rows_among(known: Found | None, given: Array, *, on_sky: bool) -> Array:
    """Return the number of the known source that lies exactly at each given place, or -1."""
    if known is None:
        return np.full(given.shape[1], -1)
    places = known.places if on_sky else np.array([known.x, known.y])
    assert places is not None
    numbers = {tuple(place): number for number, place in enumerate(places.T.tolist())}
    return np.array([numbers.get(tuple(place), -1) for place in given.T.tolist()], int)


def _cast_doubt(found: Array, codes: Sequence[str]) -> None:
    """Add the flag and the codes of these warnings to each measurement that has data."""
    for row in np.flatnonzero(found["area"]):
        found["doubts"][row] = " ".join(dict.fromkeys([*found["doubts"][row].split(), *codes]))
        found["flag"][row] |= Flag.DOUBTFUL.value


def _optional(values: Array, unit: Any) -> MaskedColumn:
    return MaskedColumn(values, mask=np.isnan(values), unit=unit, fill_value=np.nan)
