"""Units as headers spell them, and the factors between them."""

from __future__ import annotations

import functools
import re
from typing import Any

from ..core.log import quietly

_MEGAELECTRON = "Yct"
"""A unit that nobody uses, which stands in for FORCAST's Me, since Astropy has no prefixes for electrons."""
_SPELLINGS = {
    **dict.fromkeys(("pix", "pixel", "pixels", "px"), "pix"),
    **dict.fromkeys(("s", "sec", "second", "seconds"), "s"),
    **dict.fromkeys(("adu", "adus", "dn", "count", "counts", "ct"), "adu"),
    **dict.fromkeys(("e", "electron", "electrons"), "electron"),
    **dict.fromkeys(("jy", "jansky", "janskys"), "Jy"),
    **dict.fromkeys(("ujy", "microjy", "microjansky"), "uJy"),
    **dict.fromkeys(("sr", "ster", "steradian"), "sr"),
    **dict.fromkeys(("me", "melectron", "melectrons"), _MEGAELECTRON),
    **{word: word for word in ("beam", "arcsec")},
    "per": "/",
}
"""Astropy's name for each word, in lower case, that headers use in a unit."""


@functools.lru_cache(maxsize=256)
def parse_unit(text: str) -> Any:
    """Return the Astropy unit that a text names, or None. All kinds of counts become `adu`."""
    import astropy.units as u

    def respelled(word: re.Match[str]) -> str:
        # In capitals, MJY could be milli or mega; only MJY/SR is never in doubt.
        if word[0] == "MJY" and "SR" in text.upper():
            return "MJy"
        return _SPELLINGS.get(word[0].lower(), word[0])

    # Astropy raises no group to a power, but variances are labelled so.
    group = re.fullmatch(r"(1 */ *)?\((.+)\) *(?:\*\*|\^)? *\(?(-?[12])\)?", text)
    inner = parse_unit(group[2]) if group else None
    if group and inner is not None:
        return inner ** (int(group[3]) * (-1 if group[1] else 1))
    # The sign of an electron's charge, as in e-/s, is no exponent.
    plain = re.sub(r"(?i)\b(m?e)-(?!\d)", r"\1", text)
    plain = re.sub(r"(?i)\b(?:sq\.?|square) *arcsec\b", "arcsec2", plain)
    plain = re.sub(r"(?<![\d.A-Za-z])[A-Za-z]+", respelled, plain)
    with quietly():
        try:
            unit = u.Unit(plain)
        except (ValueError, TypeError, ArithmeticError):
            return None
    # Magnitudes cannot be scaled.
    if not (text and isinstance(unit, u.UnitBase) and 0 < abs(unit.scale) < float("inf")):
        return None
    stand_in = u.Unit(_MEGAELECTRON)
    return unit * (u.Unit(1e6 * u.electron) / stand_in) ** _power(unit, stand_in)


def astropy_unit(text: str) -> Any:
    """Return the unit for a CCDData. Unlike `parse_unit`, this keeps Astropy's names and never gives None."""
    import astropy.units as u

    with quietly():
        literal = u.Unit(text, parse_strict="silent")
    # In capitals, Astropy would read the S of DN/S as siemens.
    misread = isinstance(literal, u.UnrecognizedUnit) or (text.isupper() and "/" in text)
    return (parse_unit(text) or literal) if misread else literal


def without_pixels(unit: Any) -> Any:
    """Return a unit without its pixels, since Jy and Jy/pixel mean the same in an image."""
    import astropy.units as u

    return unit / u.pix ** _power(unit, u.pix)


def _power(unit: Any, base: Any) -> float:
    return dict(zip(unit.bases, unit.powers, strict=True)).get(base, 0)


def is_flux(text: str) -> bool:
    """Tell whether a unit is one of flux, surface brightness or temperature, as calibrated images have."""
    if not text:
        return False
    import astropy.units as u

    unit = parse_unit(text)
    if unit is None:
        return "JY" in text.upper()
    # Energy has a mass in it, and counts and rates do not.
    return bool({u.kg, u.K} & set(unit.decompose().bases))


def is_counts(text: str) -> bool:
    """Tell whether values in a unit, or without one, may grow with the exposure time."""
    if not text:
        return True
    import astropy.units as u

    unit = parse_unit(text)
    return not is_flux(text) and (unit is None or u.s not in unit.decompose().bases)


def is_per_pixel(unit: Any) -> bool:
    """Tell whether values in a unit grow with the area of a pixel, unlike a surface brightness."""
    import astropy.units as u

    return not {u.rad, u.beam, u.K} & set(unit.decompose().bases)


def conversion(
    unit: Any, wanted: Any, area: float | None = None, wanted_area: float | None = None
) -> float | None:
    """Return the factor from one image unit to another, or None. The areas are of a pixel, in arcsec²."""
    import astropy.units as u

    unit, wanted = without_pixels(unit), without_pixels(wanted)
    if area and wanted_area:
        unit = unit / u.Unit(area * u.arcsec**2) if is_per_pixel(unit) else unit
        wanted = wanted / u.Unit(wanted_area * u.arcsec**2) if is_per_pixel(wanted) else wanted
    return float(unit.to(wanted)) if unit.is_equivalent(wanted) else None
