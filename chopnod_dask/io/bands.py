"""What a header says of its image's band: a name, a wavelength and the error of the flux calibration."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .headers import MICRONS, WAVELENGTH_KEYS, Keywords

_TARGET_WAVELENGTHS = ("WAVELENG", "PHOTPLAM", "WAVE", "LAMBDA")
"""The wavelengths that count only after the filter's name. Gemini's WAVELENG is that of the focus."""
_FILTERS = (
    *("FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTER02", "FILTNAME", "FILTNAM1"),
    *("ESO INS FILT1 NAME", "ESO INS FILT2 NAME", "ESO INS OPTI4 NAME", "BAND"),
)
"""The keywords that name a filter."""
_OTHERS = (
    "INSTRUME",
    "TELESCOP",
    "CHNLNUM",
    "DETECTOR",
    "SURVEY",
    "DETCHAN",
    "SPECTEL1",
    "SPECTEL2",
    "WAVEUNIT",
)
"""The other keywords from which a band can be told."""
CALIBRATION = "ERRCALF", "CALFCTR"
"""The keywords of SOFIA's error of the calibration factor, and of that factor."""
_NAMED_BY_WAVELENGTH = ("FORCAST", "SCUBA-2")
"""The instruments that name a filter by its µm. In others, a bare number is a position of the wheel."""
_CHANNELS = {
    "IRAC": {"1": 3.6, "2": 4.5, "3": 5.8, "4": 8.0},
    "MIPS": {"1": 24.0, "2": 70.0, "3": 160.0},
}
"""The wavelength in µm of each channel of Spitzer's cameras."""
_KNOWN_BANDS = {
    **{"PSW": 250.0, "PMW": 350.0, "PLW": 500.0},
    **{"HAW_A": 53.0, "HAW_B": 62.0, "HAW_C": 89.0, "HAW_D": 154.0, "HAW_E": 214.0},
    **{"J": 1.24, "H": 1.66, "K": 2.16, "KS": 2.16},
}
"""The wavelength in µm of bands that are known by a name alone."""
_WINDOWS = {"L": (2.8, 4.3), "M": (4.3, 5.6), "N": (7.0, 15.0), "Q": (15.0, 27.0)}
"""The wavelengths in µm that the atmosphere's windows span, after which broad filters are named."""
_WITH_UNIT = re.compile(r"(\d+\.?\d*) ?(UM|MICRON|NM|MM)")
_NO_FILTER = re.compile(r"(OPEN|CLEAR|NONE|UNKNOWN).*|N/A|(-\d+[, ]*)*")
_SAME_WAVELENGTH = 0.01
"""The share by which one filter's wavelength may differ, since pipelines round it differently."""


class Band(NamedTuple):
    """The band of an image. Its name is empty and its numbers are NaN where they are unknown."""

    name: str
    wavelength: float
    """The wavelength in µm."""
    calibration_error: float
    """The error of the calibration, as a share of the flux."""
    filters: tuple[tuple[str, str], ...] = ()
    """Each keyword that names a filter in the beam, with that name."""

    @property
    def key(self) -> str:
        """What headers of one band have in common. It is text, because NaN equals nothing."""
        return repr((self.wavelength, self.filters))

    @property
    def label(self) -> str:
        """A short name for the band that can be part of a file's name, such as `19.7um` or `PAH1`."""
        return self.name if self.name or math.isnan(self.wavelength) else f"{self.wavelength:g}um"


def is_band(key: str) -> bool:
    """Tell whether `band_of` reads this card, so that an image which is to be measured should keep it."""
    return key.removesuffix(" UNIT") in (*WAVELENGTH_KEYS, *_FILTERS, *_OTHERS, *CALIBRATION)


def band_of(keywords: Keywords) -> Band:
    """Read the band from a header."""
    filters = _filters(keywords)
    name = filters[0][1] if filters else ""
    if not name and keywords.text("INSTRUME") in _CHANNELS:
        name = keywords.text("INSTRUME") + keywords.text("CHNLNUM")
    error, factor = (keywords.number(key) or 0 for key in CALIBRATION)
    share = error / factor if min(error, factor) > 0 else math.nan
    return Band(name, _wavelength(keywords, name.upper()) or math.nan, share, filters)


def band_difference(first: Band, second: Band) -> str | None:
    """Say how two bands differ, as in "wavelength (10 and 20 µm)". Return None if they may be one."""
    if not _may_be_equal(first.wavelength, second.wavelength):
        return f"wavelength ({first.wavelength:g} and {second.wavelength:g} µm)"
    for one, another in (first, second), (second, first):
        shortest, longest = _WINDOWS.get(one.name.upper(), (0, math.inf))
        outside = another.wavelength < shortest or another.wavelength > longest
        if outside and math.isnan(one.wavelength):
            return f"band ({one.name!r} and {another.wavelength:g} µm)"
    others = dict(second.filters)
    # Names under different keywords can be compared only if no wavelengths were.
    if first.name and second.name and math.isnan(first.wavelength + second.wavelength):
        others.setdefault(first.filters[0][0] if first.filters else "", second.name)
    for key, name in first.filters:
        other = others.get(key, name)
        # One pipeline writes 37.1um where another writes 37.144, and the wavelengths have been compared.
        both_numbers = all(re.fullmatch(r"\d+\.?\d* ?(UM|MICRONS?)?", each.upper()) for each in (name, other))
        compared = both_numbers and math.isfinite(first.wavelength + second.wavelength)
        if name.upper() != other.upper() and not compared:
            return f"{key} ({name!r} and {other!r})"
    return None


def band_groups(headers: Sequence[Keywords]) -> list[list[int]]:
    """Sort headers into groups of one band each, and return their indices.

    Headers that say too little to choose between several bands form a group of their own.
    """
    indices: dict[str, list[int]] = {}
    bands: dict[str, Band] = {}
    for index, header in enumerate(headers):
        band = band_of(header)
        bands[band.key] = band
        indices.setdefault(band.key, []).append(index)
    groups: list[list[str]] = []
    # Those that say the most come first, so that they found the groups.
    for key in sorted(bands, key=lambda key: (math.isnan(bands[key].wavelength), -len(bands[key].filters))):
        fitting = [group for group in groups if not any(band_difference(bands[key], bands[k]) for k in group)]
        if len(fitting) == 1:
            fitting[0].append(key)
        else:
            groups.append([key])
    return sorted(sorted(index for key in group for index in indices[key]) for group in groups)


def _may_be_equal(first: float, second: float) -> bool:
    return math.isnan(first + second) or math.isclose(first, second, rel_tol=_SAME_WAVELENGTH)


def _filters(keywords: Keywords) -> tuple[tuple[str, str], ...]:
    # Some writers leave the comment inside the string.
    names = {key: re.split(r"\s+/ ", str(keywords.get(key, "")))[0].strip() for key in _FILTERS}
    # SOFIA names the filters of both of FORCAST's cameras, whichever took the frame.
    names["SPECTEL"] = keywords.text("SPECTEL2" if keywords.text("DETCHAN") in ("LW", "1") else "SPECTEL1")
    return tuple((key, name) for key, name in names.items() if not _NO_FILTER.fullmatch(name.upper()))


def _wavelength(keywords: Keywords, name: str) -> float | None:
    """Return the wavelength in µm from the most trustworthy card that gives one."""
    instrument = keywords.text("INSTRUME")
    of_filter = (key for key in WAVELENGTH_KEYS if key not in _TARGET_WAVELENGTHS)
    candidates = (
        *(_stated(keywords, key) for key in of_filter),
        _spelled(name),
        float(name) if instrument in _NAMED_BY_WAVELENGTH and re.fullmatch(r"\d+\.?\d*", name) else None,
        int(name[5:]) / 10 if re.fullmatch(r"FOR_F\d{3}", name) else None,
        _CHANNELS.get(instrument, {}).get(keywords.text("CHNLNUM")),
        _KNOWN_BANDS.get(keywords.text("DETECTOR").partition(" ")[0]),
        *(_stated(keywords, key) for key in _TARGET_WAVELENGTHS),
        _spelled(keywords.text("SURVEY")),
        _KNOWN_BANDS.get(name),
    )
    return next(filter(None, candidates), None)


def _stated(keywords: Keywords, key: str) -> float | None:
    """Return a card's wavelength in µm, by the unit in its value or its comment, or else by its size."""
    value = keywords.number(key)
    if value is None:
        return _spelled(keywords.text(key))
    if value <= 0:
        return None
    factor = MICRONS.get(keywords.text(f"{key} UNIT").lower() or keywords.text("WAVEUNIT").lower())
    if factor is None:
        # MSX writes metres, and Gemini and Hubble write ångströms.
        factor = 1e6 if value < 1e-2 else 1e-4 if value > 1000 and key in _TARGET_WAVELENGTHS else 1
    return round(value * factor, 6)


def _spelled(text: str) -> float | None:
    """Return the wavelength in a text such as `19.7UM` or `SI2-8.8UM`."""
    found = _WITH_UNIT.search(text)
    return float(found[1]) * MICRONS[found[2].lower()] if found else None
