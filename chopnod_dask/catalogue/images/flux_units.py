"""The unit of an image's fluxes, and the factor that turns a sum of its pixels into one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy import units

from ...core.errors import InputError
from ...io.units import astropy_unit, is_per_pixel, without_pixels
from .maps import Maps

if TYPE_CHECKING:
    pass


class Units(NamedTuple):
    """The units of an image's pixels and of its fluxes, which are None if the header states none."""

    image: Any
    flux: Any
    factor: float = 1.0
    """The factor by which a sum of pixels is multiplied to give a flux."""
    by_area: bool = False
    """Whether a sum must also be multiplied by the area of its pixels, in square arcseconds."""

    def factor_at(self, scales: Any) -> Any:
        """Return the whole factor for pixels with these sides in arcseconds."""
        return self.factor * (scales**2 if self.by_area else 1)


def units_of(maps: Maps, *, has_wcs: bool) -> Units:
    """Return the units of an image and of its fluxes, and how a sum of its pixels becomes a flux."""
    text = maps.unit
    if not text:
        return Units(None, None)
    unit = astropy_unit(text)
    if isinstance(unit, units.FunctionUnitBase) or units.mag in getattr(unit, "bases", ()):
        raise InputError(
            f"its unit, {text}, is logarithmic, so the sum of its pixels is no flux",
            "convert it to a linear unit, or run photometry with --unit to give its true one",
            code="logarithmic-unit",
            file=maps.name,
        )
    if isinstance(unit, units.UnrecognizedUnit) or not isinstance(unit, units.UnitBase):
        return Units(unit, units.UnrecognizedUnit(f"{text} pix"))
    if is_per_pixel(unit):
        return Units(unit, without_pixels(unit))
    major, minor = (maps.keywords.number(key) for key in ("BMAJ", "BMIN"))
    if has_wcs and major and minor and units.beam in unit.bases:
        # A Gaussian beam covers π · BMAJ · BMIN / (4 ln 2), and those cards are in degrees.
        return Units(unit, unit * units.beam, 4 * np.log(2) / (np.pi * major * minor * 3600**2), True)
    angles = [base for base in unit.bases if units.rad in base.decompose().bases]
    if not (has_wcs and angles):
        return Units(unit, unit * units.pix)
    solid = angles[0] ** -unit.powers[unit.bases.index(angles[0])]
    if not solid.is_equivalent(units.sr):
        return Units(unit, unit * units.pix)
    flux = (1 * units.arcsec**2).to(solid) * without_pixels(unit)
    flux = flux.to(units.Jy) if flux.unit.is_equivalent(units.Jy) else flux
    return Units(unit, flux.unit, float(flux.value), True)
