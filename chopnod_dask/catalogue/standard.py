"""The aperture correction and the flux scale that a standard star gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..files.images import open_input
from ..graph.runner import Runner
from ..options.apertures import LARGEST, Apertures
from ..pipeline.job import Job, run_job
from .apertures import MEANINGS, Flag
from .field import Calibration, Field
from .maps import is_chopped, open_maps
from .positions import Positions

_SOUGHT = Apertures(radius=6)
"""With which the star is found. Mid-infrared cameras put two to six pixels across a star."""
_FIRST_RADIUS, _GROWTH = 3.0, math.sqrt(2)
_LEVEL = 0.005
"""The gain in flux from one radius to the next at which the aperture holds the whole star."""
_FAINTEST = 10.0
"""The flux over its error that a standard needs."""
_SAME_BAND = 0.02
"""The share by which two headers' wavelengths of one filter may differ."""


class Standard(NamedTuple):
    field: Field
    star: Positions
    total: float
    """The star's whole flux, in the unit of its field's."""
    error: float
    known: float | None
    """The same in Jy."""


def open_standard(path: Path, known: float | None, scratch: Path, warn: Callable[[str], object]) -> Standard:
    """A chopped frame is reconstructed first, so that its star is measured as the targets are."""
    source = path
    if is_chopped(open_input(str(path), scratch).keywords):
        source = scratch / "standard.fits"
        for text in run_job(Job((str(path),), source), Runner()).warnings:
            warn(text)
    field = Field(replace(open_maps(source, scratch), name=str(path)))
    x, y = field.find(_SOUGHT)
    found = field.in_circles(Positions("", x, y, on_sky=False), _SOUGHT)
    if not np.any(found["flux"] > _FAINTEST * found["flux_error"]):
        raise InputError(
            f"{path}: shows no star that is {_FAINTEST:g} times its error, as a standard must be",
            code="bad-standard",
        )
    brightest = found[[np.nanargmax(found["flux"])]]
    star = Positions("", np.array(brightest["x"]), np.array(brightest["y"]), on_sky=False)
    radius = _FIRST_RADIUS
    (total,) = field.in_circles(star, Apertures(radius=radius))
    while (radius := radius * _GROWTH) < LARGEST:
        (wider,) = field.in_circles(star, Apertures(radius=radius))
        if wider["flag"] & Flag.EDGE:
            break
        gain, total = wider["flux"] - total["flux"], wider
        if not gain > max(_LEVEL * total["flux"], total["flux_error"]):
            break
    return Standard(field, star, float(total["flux"]), float(total["flux_error"]), known)


def calibration_for(field: Field, standards: Sequence[Standard], apertures: Apertures | None) -> Calibration:
    """Without circles, only the flux scale: an aperture correction holds for point sources alone."""
    standard = _of_same_band(field, standards)
    name, own = standard.field.grid.name, standard.field
    corrections, errors = np.ones(1), np.array([standard.error / standard.total])
    if apertures:
        _check_pixels(field, own, apertures)
        rows = own.in_circles(standard.star, apertures)
        flags = Flag(int(np.bitwise_or.reduce(rows["flag"]))) & ~Flag.BEAM
        if flags or not np.all(rows["flux"] > 0):
            causes = ", ".join(MEANINGS[flag] for flag in flags) or "no flux"
            raise InputError(
                f"{name}: the standard star cannot be measured in these apertures: {causes}",
                code="bad-standard",
            )
        corrections = standard.total / np.array(rows["flux"])
        # With the star's flux known, its measured total cancels.
        errors = np.array(rows["flux_error"] / rows["flux"]) if standard.known else errors
    if standard.known is None:
        return Calibration(corrections, errors, None)
    wanted, unit = own.units.flux, field.units.flux
    if unit != wanted and not (unit and wanted and unit.is_equivalent(wanted)):
        raise InputError(
            f"{name}: its unit, {own.maps.unit or 'none'}, is not that of {field.maps.name}, "
            f"{field.maps.unit or 'none'}",
            code="bad-standard",
        )
    return Calibration(
        corrections, errors, standard.known / standard.total * (1 if unit == wanted else unit.to(wanted))
    )


def _check_pixels(field: Field, standard: Field, apertures: Apertures) -> None:
    if not apertures.radii.on_sky and abs(field.grid.scale / standard.grid.scale - 1) > 0.01:
        raise InputError(
            f"{standard.grid.name}: its pixels differ in size from those of {field.maps.name}; "
            "give --radius-arcsec",
            code="bad-standard",
        )


def _of_same_band(field: Field, standards: Sequence[Standard]) -> Standard:
    def differs(standard: Standard) -> bool:
        ours, theirs = field.band, standard.field.band
        if not math.isnan(ratio := ours.wavelength / theirs.wavelength):
            return abs(ratio - 1) > _SAME_BAND
        return bool(ours.name and theirs.name) and ours.name != theirs.name

    fitting = [standard for standard in standards if not differs(standard)]
    if len(fitting) != 1:
        raise InputError(
            f"{field.maps.name}: {'several' if fitting else 'none'} of the standards could be of its band; "
            "give one --standard for each band",
            code="bad-standard",
        )
    return fitting[0]
