"""The aperture correction and the flux scale that a standard star gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...frames.instruments.base import SAME_TIME, stated_exposure
from ...io.units import is_counts
from ...options.apertures import LARGEST, Annulus, Apertures, Lengths
from ..inputs import LazyImage
from ..targets.circles import radii_of
from ..targets.positions import Positions
from .field import Calibration, Field
from .flags import MEANINGS, Flag
from .source_lists import Found

_SOUGHT = Apertures(radius=6)
"""The aperture with which the star is found. Mid-infrared cameras put two to six pixels across a star."""
_FIRST_RADIUS = 3.0
"""The radius, in pixels, at which the star's curve of growth starts."""
_GROWTH = math.sqrt(2)
"""The factor from one radius of that curve to the next."""
_LEVEL = 0.005
"""The relative gain in flux from one radius to the next at which the aperture holds the whole star."""
_FAINTEST = 10.0
"""The flux over its error that a standard needs."""
_SAME_BAND = 0.02
"""The share by which two headers' wavelengths of one filter may differ."""


class Standard(NamedTuple):
    """A standard star that has been found and measured on its image."""

    field: Field
    star: Positions
    total: float
    """The star's whole flux, in the unit of its field's."""
    error: float
    """The standard error of `total`."""
    known: float | None
    """The star's flux in Jy, if the user gave it."""
    warning_codes: Sequence[str]
    """The codes of the warnings that flag the star's flux."""

    def calibration(self, field: Field, sizes: Annulus, targets: Any) -> Calibration:
        """Return what the star says of the fluxes of these positions or regions on an image.

        Regions get only the flux scale, since an aperture correction holds for point sources alone.
        """
        corrections, errors = np.ones(1), np.array([self.error / self.total])
        if isinstance(targets, Positions):
            rows = self._in_same_apertures(field, sizes, targets.radii)
            corrections = self.total / np.array(rows["flux"])
            # With the star's flux known, its measured total cancels.
            errors = np.array(rows["flux_error"] / rows["flux"]) if self.known else errors
        if self.known is None:
            return Calibration(corrections, errors, None, self.warning_codes)
        own = self.field
        wanted, unit = own.units.flux, field.units.flux
        if unit != wanted and not (unit and wanted and unit.is_equivalent(wanted)):
            cause = f"its unit, {own.maps.unit or 'none'}, is not that of {field.maps.name}, "
            raise InputError(cause + (field.maps.unit or "none"), code="bad-standard", file=own.maps.name)
        _check_exposures(field, own)
        scale = self.known / self.total * (1 if unit == wanted else unit.to(wanted))
        return Calibration(corrections, errors, scale, self.warning_codes)

    def point_correction(self) -> float:
        """Return the factor that puts fitted fluxes of points on the scale of the star's known flux.

        That scale is set by an aperture, which lacks the faint wings that a PSF has.
        """
        from ..psf.star import cut_out_star  # It loads SciPy.

        if self.known is None:
            return 1.0
        try:
            star = cut_out_star(self.field.maps, (self.star.first[0], self.star.second[0]))
        except InputError:
            # The wings of such a star are lost in its noise, or beyond an edge.
            return 1.0
        return float(self.total / (star.star_flux * self.field.units.factor_at(self.field.grid.scale)))

    def _in_same_apertures(self, field: Field, sizes: Annulus, own: Lengths | None) -> Any:
        """Measure the star in each source's `own` radius if there is one, and else in those of `sizes`."""
        star = self.star
        rows_wanted: Any = slice(None)
        if own:
            radii, rows_wanted = np.unique(own.values, return_inverse=True)
            star = replace(star.chosen(np.zeros(len(radii), int)), radii=Lengths(tuple(radii), own.on_sky))
        name = self.field.maps.name
        if not radii_of(sizes, own).on_sky and abs(field.grid.scale / self.field.grid.scale - 1) > 0.01:
            cause = f"its pixels differ in size from those of {field.maps.name}"
            raise InputError(cause, "give --radius-arcsec", code="bad-standard", file=name)
        rows = _rows(self.field, star, sizes)
        flags = Flag(int(np.bitwise_or.reduce(rows["flag"]))) & ~(Flag.BEAM | Flag.DOUBTFUL | Flag.BLENDED)
        if flags or not np.all(rows["flux"] > 0):
            causes = ", ".join(MEANINGS[flag] for flag in flags) or "no flux"
            cause = f"the standard star cannot be measured in these apertures: {causes}"
            raise InputError(cause, code="bad-standard", file=name)
        return rows[rows_wanted]


def measure_standards(images: Sequence[LazyImage], fluxes: Sequence[float], scratch: Path) -> list[Standard]:
    """Open and measure the standard stars, given their fluxes in Jy or none."""
    fields = [image.open(scratch / str(number)) for number, image in enumerate(images)]
    return [_measured(field, flux) for field, flux in zip_longest(fields, fluxes)]


def _measured(field: Field, known: float | None) -> Standard:
    """Find the brightest star, and widen its aperture until its flux levels off."""
    sources = field.find(_SOUGHT)
    found = _rows(field, Positions(sources.pixels[0], sources.pixels[1], on_sky=False), _SOUGHT, sources)
    if not np.any(found["flux"] > _FAINTEST * found["flux_error"]):
        raise InputError(
            f"shows no star that is {_FAINTEST:g} times its error, as a standard must be",
            code="bad-standard",
            file=field.maps.name,
        )
    brightest = found[[np.nanargmax(found["flux"])]]
    star = Positions(np.array(brightest["x"]), np.array(brightest["y"]), on_sky=False)
    radius = _FIRST_RADIUS
    (total,) = _rows(field, star, Apertures(radius=radius))
    gain = 0.0
    while radius * _GROWTH < LARGEST:
        radius *= _GROWTH
        (wider,) = _rows(field, star, Apertures(radius=radius))
        if wider["flag"] & Flag.EDGE:
            break
        gain, total = wider["flux"] - total["flux"], wider
        if not gain > max(_LEVEL * total["flux"], total["flux_error"]):
            gain = 0.0
            break
    # Where an edge stopped the growth, about as much may be missing as the last step gained.
    error = math.hypot(total["flux_error"], gain)
    return Standard(field, star, float(total["flux"]), error, known, total["doubts"].split())


def _rows(field: Field, stars: Positions, sizes: Annulus, known: Found | None = None) -> Any:
    return field.measure(stars, field.place(stars, sizes), known=known)


def _check_exposures(field: Field, standard: Field) -> None:
    """Refuse counts of different exposure times, which may be sums or means."""
    ours, theirs = (stated_exposure(each.maps.keywords) for each in (field, standard))
    if not (ours and theirs and is_counts(field.maps.unit)):
        return
    if not math.isclose(ours.seconds, theirs.seconds, rel_tol=SAME_TIME):
        raise InputError(
            f"its counts are of {theirs.seconds:g} s, and those of {field.maps.name} of {ours.seconds:g} s",
            "reconstruct both with --per-second, or if they are on one scale, name each with --unit as adu/s",
            code="exposures-differ",
            file=standard.maps.name,
            seconds=[theirs.seconds, ours.seconds],
        )


def of_same_band(field: Field, standards: Sequence[Standard]) -> Standard:
    """Return the one standard that could be of an image's band."""

    def differs(standard: Standard) -> bool:
        ours, theirs = field.band, standard.field.band
        ratio = ours.wavelength / theirs.wavelength
        if not math.isnan(ratio):
            return abs(ratio - 1) > _SAME_BAND
        return bool(ours.name and theirs.name) and ours.name != theirs.name

    fitting = [standard for standard in standards if not differs(standard)]
    if len(fitting) != 1:
        raise InputError(
            f"{'several' if fitting else 'none'} of the standards could be of its band",
            "give one --standard for each band",
            code="bad-standard",
            file=field.maps.name,
        )
    return fitting[0]
