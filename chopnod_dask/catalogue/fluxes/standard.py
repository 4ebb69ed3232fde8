"""The aperture correction and the flux scale that a standard star gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...execution.runner import Runner
from ...frames.instruments.base import SAME_TIME, stated_exposure
from ...io.images import open_input
from ...io.units import is_counts
from ...options.apertures import LARGEST, Annulus, Apertures, Lengths
from ...options.reading import ReadOptions
from ...pipeline.job import Job, run_job
from ..images.maps import Maps, is_chopped, open_maps
from ..psf.star import cut_out_star
from ..targets.positions import Positions
from .field import Calibration, Field
from .photometer import MEANINGS, Flag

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


def open_standard(path: Path, scratch: Path, *, hdu: str | None = None, plane: int | None = None) -> Maps:
    """Open a standard's image. A chopped frame is reconstructed, so that it is measured as targets are."""
    if not is_chopped(open_input(str(path), scratch).keywords):
        return open_maps(path, scratch, hdu=hdu, plane=plane)
    sky = scratch / "standard.fits"
    run_job(Job((str(path),), sky, reading=ReadOptions(hdu=hdu, plane=plane)), Runner(threads=1))
    maps = open_maps(sky, scratch)
    return replace(maps, name=str(path), problems=[problem.about(str(path)) for problem in maps.problems])


def measure_standard(field: Field, known: float | None) -> Standard:
    """Find the brightest star, and widen its aperture until its flux levels off."""
    sources = field.find(_SOUGHT)
    found = field.in_circles(Positions(sources.x, sources.y, on_sky=False), _SOUGHT, known=sources)
    if not np.any(found["flux"] > _FAINTEST * found["flux_error"]):
        raise InputError(
            f"shows no star that is {_FAINTEST:g} times its error, as a standard must be",
            code="bad-standard",
            file=field.maps.name,
        )
    brightest = found[[np.nanargmax(found["flux"])]]
    star = Positions(np.array(brightest["x"]), np.array(brightest["y"]), on_sky=False)
    radius = _FIRST_RADIUS
    (total,) = field.in_circles(star, Apertures(radius=radius))
    gain = 0.0
    while radius * _GROWTH < LARGEST:
        radius *= _GROWTH
        (wider,) = field.in_circles(star, Apertures(radius=radius))
        if wider["flag"] & Flag.EDGE:
            break
        gain, total = wider["flux"] - total["flux"], wider
        if not gain > max(_LEVEL * total["flux"], total["flux_error"]):
            gain = 0.0
            break
    # Where an edge stopped the growth, about as much may be missing as the last step gained.
    return Standard(
        field,
        star,
        float(total["flux"]),
        math.hypot(total["flux_error"], gain),
        known,
        total["doubts"].split(),
    )


def calibration_for(
    field: Field, standards: Sequence[Standard], annulus: Annulus, targets: Any
) -> Calibration:
    """Return what the standard of an image's band says of the fluxes of these positions or regions.

    Regions get only the flux scale, since an aperture correction holds for point sources alone.
    """
    standard = _of_same_band(field, standards)
    own = standard.field
    corrections = np.ones(1)
    errors = np.array([standard.error / standard.total])
    if isinstance(targets, Positions):
        rows = _in_same_apertures(field, standard, annulus, targets.radii)
        corrections = standard.total / np.array(rows["flux"])
        # With the star's flux known, its measured total cancels.
        errors = np.array(rows["flux_error"] / rows["flux"]) if standard.known else errors.repeat(len(rows))
    if standard.known is None:
        return Calibration(corrections, errors, None, standard.warning_codes)
    wanted, unit = own.units.flux, field.units.flux
    if unit != wanted and not (unit and wanted and unit.is_equivalent(wanted)):
        raise InputError(
            f"its unit, {own.maps.unit or 'none'}, is not that of {field.maps.name}, "
            f"{field.maps.unit or 'none'}",
            code="bad-standard",
            file=own.maps.name,
        )
    _check_exposures(field, own)
    scale = standard.known / standard.total * (1 if unit == wanted else unit.to(wanted))
    return Calibration(corrections, errors, scale, standard.warning_codes)


def point_correction(field: Field, standards: Sequence[Standard]) -> float:
    """Return the factor that puts fitted fluxes of points on the scale of the standard's known flux.

    That scale is set by an aperture, which lacks the faint wings that a PSF has.
    """
    standard = _of_same_band(field, standards)
    if standard.known is None:
        return 1.0
    own = standard.field
    try:
        star = cut_out_star(own.maps, (standard.star.first[0], standard.star.second[0]))
    except InputError:
        # The wings of such a star are lost in its noise, or beyond an edge.
        return 1.0
    return standard.total / (
        star.star_flux * own.units.factor * (own.grid.scale**2 if own.units.by_area else 1)
    )


def _in_same_apertures(field: Field, standard: Standard, annulus: Annulus, own: Lengths | None) -> Any:
    """Measure the star in each radius of `annulus` if that has any, and else in each source's `own`."""
    star = standard.star
    rows_wanted: Any = slice(None)
    if isinstance(annulus, Apertures):
        on_sky = annulus.radii.on_sky
    else:
        assert own is not None
        radii, rows_wanted = np.unique(own.values, return_inverse=True)
        on_sky = own.on_sky
        star = replace(star.chosen(np.zeros(len(radii), int)), radii=Lengths(tuple(radii), on_sky))
    name = standard.field.grid.name
    if not on_sky and abs(field.grid.scale / standard.field.grid.scale - 1) > 0.01:
        cause = f"its pixels differ in size from those of {field.maps.name}"
        raise InputError(cause, "give --radius-arcsec", code="bad-standard", file=name)
    rows = standard.field.in_circles(star, annulus)
    flags = Flag(int(np.bitwise_or.reduce(rows["flag"]))) & ~(Flag.BEAM | Flag.DOUBTFUL | Flag.BLENDED)
    if flags or not np.all(rows["flux"] > 0):
        causes = ", ".join(MEANINGS[flag] for flag in flags) or "no flux"
        cause = f"the standard star cannot be measured in these apertures: {causes}"
        raise InputError(cause, code="bad-standard", file=name)
    return rows[rows_wanted]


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


def _of_same_band(field: Field, standards: Sequence[Standard]) -> Standard:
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
