"""The table of one image: the photometer's sums as fluxes, with units, calibration and coordinates."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ...core.frame import Array
from ...core.signals import raise_if_signalled
from ...imaging.binning import from_bins
from ...io.bands import band_of
from ...options.apertures import Annulus, Apertures
from ..images.flux_units import units_of
from ..images.grid import SkyGrid
from ..images.maps import Maps
from ..targets.circles import Circles, circles, in_pixels
from ..targets.positions import Positions
from ..uncertainty.blanks import BlankApertures
from .blends import flag_other_peaks, flag_other_places
from .detection import find_sources
from .flags import DETECTED, MEANINGS, Flag
from .photometer import BinnedPhotometer, Photometer, unmeasured
from .source_lists import Found

if TYPE_CHECKING:
    from ..psf.shape import Psf
    from ..targets.outlines import Outline, Outlines

_AT_EDGE = 5.0
"""The flux over its error that a source needs to be found at an edge, where frames have outliers."""
_PLAIN_PLACES, _SLOW_PLACES = 4096, 64
"""The most places in one task. The first is for circles on a plain image, and the second for all else."""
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
    warning_codes: Sequence[str]
    """The codes of the warnings that cast doubt on the star's flux, and so on all that it calibrates."""


class Field:
    """One image, ready to be measured. The user may give its wavelength and the error of its flux scale."""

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
        self.spread: Callable[[Callable[[Field, Any], Any], Sequence[Any]], list[Any]] | None = None
        """The function with which `workers.py` shares the calls of `on_parts` among threads or workers."""
        self._photometer: Photometer | BinnedPhotometer | None = None
        self._lock = threading.Lock()

    def place(
        self, targets: Positions | Outlines, sizes: Annulus, known: Found | None = None
    ) -> Circles | list[Outline]:
        """Return the targets' apertures in this image's pixels."""
        if not isinstance(targets, Positions):
            return targets.on_image(sizes, self.grid, self.maps.keywords)
        pixels = np.array([targets.first, targets.second], float)
        if targets.on_sky:
            # A source that was found here keeps its pixels to the last bit, since it is known by them.
            rows = _rows_among(known and known.places, pixels)
            if np.any(rows < 0):
                pixels[:, rows < 0] = self.grid.pixels(*pixels[:, rows < 0])
            if known:
                pixels[:, rows >= 0] = known.pixels[:, rows[rows >= 0]]
        return circles(self.grid, sizes, pixels, targets.radii)

    def measure(
        self,
        targets: Positions | Outlines,
        apertures: Circles | list[Outline],
        calibration: Calibration | None = None,
        known: Found | None = None,
    ) -> Table:
        """Return a row for each target and radius, given the apertures that `place` has made of them.

        `Photometer.measure` gives each sum and its error, through `_measure_circles` or `_measure_outlines`,
        and `_flux_columns` converts them. A source that is `known` from `find` is not measured again.
        """
        if isinstance(apertures, Circles):
            measurements = self._in_circles(apertures, known)
            flag_other_places(apertures, measurements)
            x, y, radii, in_arcsec = apertures.x, apertures.y, apertures.radii, apertures.on_sky
        else:
            measurements, radii = self._in_outlines(apertures)
            x, y = np.array([(outline.x, outline.y) for outline in apertures], float).T
            in_arcsec = False

        count, radii = radii.shape[1], radii.ravel()
        scales = self.grid.scales(x, y).repeat(count)
        sums = measurements[:, :count].flatten()
        if calibration and calibration.warning_codes:
            _flag_as_doubtful(sums, calibration.warning_codes)
        columns = {name: column.repeat(count) for name, column in self._place_columns(targets, x, y).items()}
        columns |= self._flux_columns(sums, scales, calibration)
        columns["radius"] = Column(radii / scales if in_arcsec else radii, unit="pix")
        if self.grid.wcs:
            columns["radius_arcsec"] = Column(radii if in_arcsec else radii * scales, unit="arcsec")
        if count > 1:
            # The profile starts with the smallest circle, and goes on with the rings between the radii.
            rings = measurements[:, [0, *range(count, 2 * count - 1)]].ravel()
            columns["profile"] = Column(rings["flux"] / rings["area"], unit=self.units.image)
            columns["profile_error"] = Column(rings["error"] / rings["area"], unit=self.units.image)
        if calibration:
            columns["aperture_correction"] = Column(np.resize(calibration.corrections, len(sums)))
            if calibration.scale:
                columns["flux_scale"] = Column(np.full(len(sums), calibration.scale))
        columns["error_method"] = Column(np.full(len(sums), self.photometer.error_model.description))
        columns["doubts"] = Column(sums["doubts"].tolist(), dtype=str)
        for name, column in columns.items():
            column.description = _DESCRIPTIONS.get(name)
            column.meta.update({"ucd": _UCDS[name]} if name in _UCDS else {})
        return Table(columns)

    def _in_circles(self, apertures: Circles, known: Found | None = None) -> Array:
        """Return each place's measurements: those of its circles, and then of the rings between them."""
        measurements = unmeasured((len(apertures.x), 2 * apertures.radii.shape[1] - 1))
        rows = _rows_among(known and known.pixels, np.array([apertures.x, apertures.y]))
        if known:
            measurements[rows >= 0] = known.measurements[rows[rows >= 0]]
        new = np.flatnonzero(rows < 0)
        most = _SLOW_PLACES if self.maps.in_bins.residuals else _PLAIN_PLACES
        parts = [new[part] for part in apertures.chosen(new).parts(self.maps.box, most)]
        results = self.on_parts(_measure_circles, list(map(apertures.chosen, parts)))
        for part, result in zip(parts, results, strict=True):
            measurements[part] = result
        return measurements

    def _in_outlines(self, outlines: list[Outline]) -> tuple[Array, Array]:
        """Return each region's measurements, and the radius of a circle with its area."""
        parts = [outlines[k : k + _SLOW_PLACES] for k in range(0, len(outlines), _SLOW_PLACES)]
        areas, measurements = map(np.concatenate, zip(*self.on_parts(_measure_outlines, parts), strict=True))
        return measurements, np.sqrt(areas / np.pi)[:, None]

    def _place_columns(self, targets: Positions | Outlines, x: Array, y: Array) -> dict[str, Column]:
        columns = {
            "name": Column(targets.labels, dtype=str),
            "x": Column(x, unit="pix"),
            "y": Column(y, unit="pix"),
        }
        if self.grid.wcs:
            if isinstance(targets, Positions) and targets.on_sky:
                ra, dec = targets.first, targets.second
            else:
                ra, dec = self.grid.places(x, y)
            columns |= {
                "ra": Column(ra, unit="deg", dtype=float),
                "dec": Column(dec, unit="deg", dtype=float),
            }
        return columns

    def _flux_columns(self, sums: Array, scales: Array, calibration: Calibration | None) -> dict[str, Column]:
        """Convert the photometer's sums to fluxes. `scales` has a pixel's side at each, in arcseconds."""
        factor, unit, scale_error = self.units.factor_at(scales), self.units.flux, self.band.calibration_error
        if calibration:
            factor = factor * np.resize(calibration.corrections, len(sums))
            if calibration.scale:
                # The star replaces the header's flux scale and its error, but the user's error still holds.
                factor, unit, scale_error = factor * calibration.scale, "Jy", self._stated_error
            scale_error = np.hypot(np.resize(calibration.errors, len(sums)), np.nan_to_num(scale_error))
        flux, error = sums["flux"] * factor, sums["error"] * factor
        limit = np.where(flux < DETECTED * error, np.maximum(flux, 0) + DETECTED * error, np.nan)
        return {
            "flux": Column(flux, unit=unit),
            "flux_error": Column(error, unit=unit),
            "background": Column(sums["background"], unit=self.units.image),
            "flag": Column(sums["flag"]),
            "upper_limit": optional_column(limit, unit),
            "calibration_error": optional_column(scale_error * np.abs(flux), unit),
            "band": Column(np.full(len(flux), self.band.name)),
            "wavelength": optional_column(np.full(len(flux), self.band.wavelength), "um"),
        }

    def find(self, apertures: Apertures, psf: Psf | None = None) -> Found:
        """Return the peaks whose flux in the middle aperture is significant, measured in all apertures.

        With a PSF, the sources that brighter ones hide are added.
        """
        model, grid = self.photometer.error_model, self.grid
        radius = in_pixels(grid, apertures.radii)[apertures.middle]
        peaks = find_sources(
            self.maps.in_bins,
            radius / self.maps.binning,
            lambda search, tiles: self.on_parts(partial(_on_maps, search), tiles),
            model if isinstance(model, BlankApertures) else None,
        )
        pixels = from_bins(peaks.T, self.maps.binning)
        measurements = self._in_circles(circles(grid, apertures, pixels))
        middle = measurements[:, apertures.middle]
        # The test is negated so that a peak whose error is NaN is kept.
        kept = ~(middle["flux"] < np.where(middle["flag"] & Flag.EDGE, _AT_EDGE, DETECTED) * middle["error"])
        found = Found(pixels[:, kept], measurements[kept])
        if psf:
            from ..psf.tile import with_hidden_sources  # It loads SciPy and Numba.

            pixels = with_hidden_sources(self, psf, found.pixels.T).T
            found = Found(pixels, self._in_circles(circles(grid, apertures, pixels), found))
        if grid.wcs is None:
            return found
        on_sky = grid.places(*found.pixels), grid.footprint(), float(radius * grid.scale)
        return Found(found.pixels, found.measurements, *on_sky, self.band.wavelength)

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


def _measure_circles(field: Field, apertures: Circles) -> Array:
    """Return the measurements of one part of the places. This is the work of one task."""
    photometer = field.photometer
    measurements = photometer.measure(
        *apertures.batches(field.maps.box, photometer.batch_size, with_profile=True)
    )
    flag_other_peaks(field.maps, apertures, measurements)
    return measurements


def _measure_outlines(field: Field, outlines: Sequence[Outline]) -> tuple[Array, Array]:
    """Return the whole area of each region, and its measurements."""
    areas, measurements = np.zeros(len(outlines)), unmeasured((len(outlines), 1))
    for number, outline in enumerate(outlines):
        masks = outline.masks(field.maps.box)
        if masks:
            areas[number] = masks.areas.item()
            measurements[number] = field.photometer.measure([masks], masks.window(0))[0]
    return areas, measurements


def _on_maps(function: Callable[[Maps, Any], Any], field: Field, part: Any) -> Any:
    return function(field.maps.in_bins, part)


def _rows_among(known: Array | None, given: Array) -> Array:
    """Return the number of the column of `known` that equals each column of `given`, or -1."""
    if known is None:
        return np.full(given.shape[1], -1)
    numbers = {tuple(place): number for number, place in enumerate(known.T.tolist())}
    return np.array([numbers.get(tuple(place), -1) for place in given.T.tolist()], int)


def _flag_as_doubtful(measurements: Array, codes: Sequence[str]) -> None:
    """Add the flag and the codes of these warnings to each measurement that has data."""
    for row in np.flatnonzero(measurements["area"]):
        measurements["doubts"][row] = " ".join(dict.fromkeys([*measurements["doubts"][row].split(), *codes]))
        measurements["flag"][row] |= Flag.DOUBTFUL.value


def optional_column(values: Array, unit: Any) -> MaskedColumn:
    """Return a column whose cells are empty where the values are NaN."""
    return MaskedColumn(values, mask=np.isnan(values), unit=unit, fill_value=np.nan)
