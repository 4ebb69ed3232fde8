"""Bringing frames to one unit, and to one pixel area where the unit is per pixel."""

from __future__ import annotations

import re
from typing import Any

from ..core.errors import InputError
from ..files.images import Image

_SPELLINGS = {
    **dict.fromkeys(("pix", "pixel", "pixels", "px"), "pix"),
    **dict.fromkeys(("s", "sec", "second"), "s"),
    **dict.fromkeys(("adu", "adus", "dn", "count", "counts", "ct"), "adu"),
    **dict.fromkeys(("e", "electron", "electrons"), "electron"),
    **dict.fromkeys(("jy", "jansky"), "Jy"),
    **{word: word for word in ("sr", "beam", "arcsec")},
    "me": "(1e6 electron)",
}


def unit_factor(image: Image, first: Image, area: float | None, grid_area: float | None) -> float:
    """What turns `image` into the unit of `first` on the grid. Areas are of a pixel, in arcsec²."""
    resized = area is not None and grid_area is not None and area != grid_area
    if image.unit == first.unit and not resized:
        return 1.0
    own, wanted = _parse(image.unit), _parse(first.unit)
    if own is not None and wanted is not None:
        import astropy.units as u

        if _is_per_pixel(own) != _is_per_pixel(wanted) and (area is None or grid_area is None):
            raise _mismatch(image, first, "without a WCS to give the area of a pixel")
        own = own / ((area or 1) * u.arcsec**2) if _is_per_pixel(own) else own
        wanted = wanted / ((grid_area or 1) * u.arcsec**2) if _is_per_pixel(wanted) else wanted
        try:
            return float((1 * own / wanted).to_value(u.one))
        except u.UnitsError:
            pass
    elif image.unit.lower() == first.unit.lower():
        return 1.0
    raise _mismatch(image, first, "and one cannot be converted to the other")


def is_known(unit: str) -> bool:
    """Whether the unit tells if values are per pixel or a surface brightness."""
    return _parse(unit) is not None


def _mismatch(image: Image, first: Image, why: str) -> InputError:
    own, wanted = (repr(each.unit) if each.unit else "none" for each in (image, first))
    return InputError(f"{image.name}: its unit ({own}) differs from that of {first.name} ({wanted}), {why}")


def _parse(text: str) -> Any:
    """An Astropy unit without its `per pixel`; None if there is none to be read."""
    import astropy.units as u

    def spelled(word: re.Match[str]) -> str:
        # In capitals, MJY could be milli or mega; only MJY/SR is never in doubt.
        if word[0] == "MJY" and "SR" in text.upper():
            return "MJy"
        return _SPELLINGS.get(word[0].lower(), word[0])

    words = re.sub(r"(?<![\d.])[A-Za-z]+", spelled, text.replace("e-/", "e/"))
    # Astropy warns of more than one slash.
    parts = [u.Unit(part, parse_strict="silent") for part in re.split(r"/(?![^()]*\))", words)]
    if not text or any(isinstance(part, u.UnrecognizedUnit) for part in parts):
        return None
    unit = parts[0]
    for part in parts[1:]:
        unit = unit / part
    if not isinstance(unit, u.UnitBase):
        return None  # Magnitudes cannot be scaled.
    return unit * u.pix if u.pix in unit.bases else unit


def _is_per_pixel(unit: Any) -> bool:
    import astropy.units as u

    return not {u.rad, u.beam, u.K} & set(unit.decompose().bases)
