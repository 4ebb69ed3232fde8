"""What a header says of its image's band: a name, a wavelength and the error of the flux calibration."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from .keywords import Keywords

_WAVELENGTHS = ("WAVELNTH", "WAVELEN", "WVLNGTH", "WAVELENGTH", "LAMREF", "WAVECENT")
"""In µm, unless the value names a unit."""
_FILTERS = ("FILTER", "FILTER1", "FILTER2", "ESO INS FILT1 NAME", "ESO INS FILT2 NAME", "FILTNAME", "BAND")
_OTHERS = ("WAVELENG", "PHOTPLAM", "INSTRUME", "TELESCOP", "CHNLNUM", "DETECTOR", "SURVEY")
_CALIBRATION = "ERRCALF", "CALFCTR"
"""SOFIA's error of the calibration factor, and the factor."""
_CHANNELS = {
    "IRAC": {"1": 3.6, "2": 4.5, "3": 5.8, "4": 8.0},
    "MIPS": {"1": 24.0, "2": 70.0, "3": 160.0},
}
_SPIRE = {"PSW": 250.0, "PMW": 350.0, "PLW": 500.0}
_NEAR_INFRARED = {"J": 1.24, "H": 1.66, "K": 2.16, "KS": 2.16}
_IN_MICRONS = {"UM": 1.0, "MICRON": 1.0, "NM": 1e-3, "MM": 1e3}
_WITH_UNIT = re.compile(rf"(\d+\.?\d*) ?({'|'.join(_IN_MICRONS)})")
_NO_FILTER = ("OPEN", "CLEAR", "NONE", "UNKNOWN")


class Band(NamedTuple):
    name: str
    """Empty where it is unknown, as the numbers are NaN."""
    wavelength: float
    """In µm."""
    calibration_error: float
    """As a share of the flux."""


def is_band(key: str) -> bool:
    """Whether `band_of` reads this card, so that an image which is to be measured should keep it."""
    return key in (*_WAVELENGTHS, *_FILTERS, *_OTHERS, *_CALIBRATION)


def band_of(keywords: Keywords) -> Band:
    # Some writers leave the comment inside the string.
    names = (re.split(r"\s+/ ", str(keywords.get(key, "")))[0].strip() for key in _FILTERS)
    name = next((name for name in names if name and not name.upper().startswith(_NO_FILTER)), "")
    if not name and (instrument := keywords.text("INSTRUME")) in _CHANNELS:
        name = instrument + keywords.text("CHNLNUM")
    error, factor = (keywords.number(key) or 0 for key in _CALIBRATION)
    share = error / factor if min(error, factor) > 0 else math.nan
    return Band(name, _wavelength(keywords, name.upper()) or math.nan, share)


def _wavelength(keywords: Keywords, name: str) -> float | None:
    for key in _WAVELENGTHS:
        if (value := keywords.number(key) or _spelled(keywords.text(key)) or 0) > 0:
            return value
    known = (
        _spelled(name),
        _CHANNELS.get(keywords.text("INSTRUME"), {}).get(keywords.text("CHNLNUM")),
        _SPIRE.get(keywords.text("DETECTOR").partition(" ")[0]),
        _of_any_size(keywords.number("WAVELENG", "PHOTPLAM") or 0),
        _spelled(keywords.text("SURVEY")),
        _NEAR_INFRARED.get(name),
    )
    return next(filter(None, known), None)


def _spelled(text: str) -> float | None:
    """From such as `19.7UM` or `SI2-8.8UM`."""
    found = _WITH_UNIT.search(text)
    return float(found[1]) * _IN_MICRONS[found[2]] if found else None


def _of_any_size(value: float) -> float:
    """MSX writes metres, and Gemini and Hubble write ångströms."""
    return round(max(value, 0) * (1e6 if value < 1e-2 else 1e-4 if value > 1000 else 1), 6)
