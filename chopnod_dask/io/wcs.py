"""World coordinates as header cards. Only `build_wcs` pays for importing `astropy.wcs`."""

from __future__ import annotations

import copy
import functools
import math
import re
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..core.beams import Offset
from ..core.errors import InputError
from ..core.frame import Array
from ..core.log import quietly
from .headers import Keywords

if TYPE_CHECKING:
    from astropy.io.fits import Header

Cards = TypeVar("Cards", Keywords, "Header")

_AXIS = re.compile(r"(CTYPE|CUNIT|CNAME|CRPIX|CRVAL|CDELT|CROTA|CRDER|CSYER)(\d+)([A-Z]?)")
_MATRIX = re.compile(r"(CD|PC)0*(\d+?)(?:_|00)0*(\d+)([A-Z]?)")
_PARAMETER = re.compile(r"(PV|PS)(\d+)(_\d+[A-Z]?)")
_SIP = re.compile(r"(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)")
_PLATE = re.compile(r"AMD[XY]\d+|PPO\d|CNPIX[12]|[XY]PIXELSZ|PLTRA[HMS]|PLTDEC(SN|[DMS])")
"""The keywords of a plate solution, as in the Digitized Sky Survey."""
_WHOLE_PLATE = ("AMDX1", "AMDY1", "PPO3", "PPO6", "XPIXELSZ", "YPIXELSZ", "PLTRAH", "PLTDECD")
"""The keywords without which a plate solution is incomplete."""
_SYSTEM = re.compile(r"(WCSAXES|WCSNAME|LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]?|RADECSYS|EPOCH")
_TEXT = ("CTYPE", "CUNIT", "CNAME", "PS", "WCSNAME", "RADESYS", "PLTDECSN")
"""The beginnings of the keywords whose value is a string."""
_PIXEL_SIDES = 1e-9, 360 * 3600
"""The least and the greatest side of a pixel, in arcseconds. A scale outside these is damage."""
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")
_DEGREES = {"ARCSEC": 1 / 3600, "ARCMIN": 1 / 60, "MAS": 1 / 3.6e6, "RAD": 180 / math.pi}
"""The degrees in each other unit that CUNIT may name."""
_WIDE_PROJECTIONS = ("CAR", "CEA", "MER", "SFL", "GLS", "MOL", "AIT")
"""Projections whose reference point often lies far from the image, where scale and direction differ."""


@functools.lru_cache(maxsize=4096)
def is_wcs(key: str) -> bool:
    """Return whether a keyword is part of a WCS, the primary or an alternate one."""
    return any(kind.fullmatch(key) for kind in (_AXIS, _MATRIX, _PARAMETER, _SIP, _PLATE, _SYSTEM))


def on_two_axes(keywords: Keywords, axes: tuple[int, ...]) -> Keywords:
    """Return the keywords with the image's own two axes numbered 1 and 2, and without those of other axes."""
    long = [number for number, length in enumerate(reversed(axes), 1) if length != 1]
    numbers = {str(old): new for new, old in enumerate(long[:2] if len(long) >= 2 else (1, 2), 1)}
    kept = Keywords()
    for key, value in keywords.items():
        axis = _AXIS.fullmatch(key) or _PARAMETER.fullmatch(key)
        term = _MATRIX.fullmatch(key)
        if axis:
            if axis[2] in numbers:
                kept[f"{axis[1]}{numbers[axis[2]]}{axis[3]}"] = value
        elif term:
            if term[2] in numbers and term[3] in numbers:
                kept[f"{term[1]}{numbers[term[2]]}_{numbers[term[3]]}{term[4]}"] = value
        else:
            kept[key] = value
    return kept


def wcs_cards(keywords: Keywords) -> Keywords:
    """Return the primary WCS as valid cards: typed, complete, and with one form of the matrix."""
    spelled = {"RADESYS": keywords.get("RADECSYS"), "EQUINOX": keywords.get("EPOCH")}
    source = Keywords({key: value for key, value in spelled.items() if value is not None}).updated(keywords)
    source["EQUINOX"] = source.text("EQUINOX").lstrip("JB")
    cards = Keywords()
    for key, value in source.items():
        alternate = key[-1].isalpha() and (key[-2:-1].isdigit() or _SYSTEM.fullmatch(key[:-1]))
        if not is_wcs(key) or alternate or key in ("WCSAXES", "RADECSYS", "EPOCH") or len(key) > 8:
            continue
        number = source.number(key)
        if key.startswith(_TEXT):
            cards[key] = str(value).strip()[:68]
        elif number is not None:
            cards[key] = int(number) if key.endswith("_ORDER") else number
    if not all(key in cards for key in _WHOLE_PLATE):
        # WCSLIB writes out of bounds on a part of a plate solution.
        cards = cards.without(_PLATE.fullmatch)
    if not any(key.startswith(("CTYPE", "CRVAL", "AMDX")) for key in cards) or _is_placeholder(source):
        return Keywords()
    _repair(cards)
    return cards


def _is_placeholder(cards: Keywords) -> bool:
    """Return whether celestial axes were never filled in: no reference point, or pixels of one degree."""
    if not _names_celestial_axes(cards) or "AMDX1" in cards:
        return False
    if any(cards.number(key) is None for key in cards if key.startswith(("CD1_", "CD2_", "CDELT"))):
        return False  # Such a WCS is invalid, which `build_wcs` explains.
    steps = [cards.number(f"CD{k}_{k}") or cards.number(f"CDELT{k}") or 1 for k in "12"]
    steps = [step * (cards.number(f"PC{k}_{k}") or 1) for step, k in zip(steps, "12", strict=True)]
    turned = any(cards.number(f"{kind}{index}") for kind in ("CD", "PC") for index in ("1_2", "2_1"))
    in_degrees = cards.text("CUNIT1") not in _DEGREES
    return (steps == [1, 1] and in_degrees and not turned) or not ("CRVAL1" in cards or "CRVAL2" in cards)


def _repair(cards: Keywords) -> None:
    """Remove, in place, the cards that are redundant or invalid, and add those that must be there."""

    def drop(*prefixes: str) -> None:
        for key in [key for key in cards if key.startswith(prefixes)]:
            del cards[key]

    # Where several forms are given, WCSLIB takes PC, then CD, then CROTA.
    if any(key.startswith(("PC1_", "PC2_")) for key in cards):
        drop("CD1_", "CD2_", "CROTA")
    elif any(cards[key] for key in cards if key.startswith(("CD1_", "CD2_"))):
        drop("CDELT", "CROTA")
    else:
        drop("CD1_", "CD2_", "CROTA1")
    drop(*(key for key in cards if key.startswith(("CDELT", "CRDER", "CSYER")) and not cards[key]))
    drop(*(key for key in cards if key.startswith(("CRDER", "CSYER")) and cards[key] < 0))
    if cards.text("RADESYS") in _SYSTEMS:
        cards["RADESYS"] = cards.text("RADESYS")
    else:
        drop("RADESYS")
    if not 0 < cards.get("EQUINOX", 1) < 10_000:
        drop("EQUINOX")
    if any(key.startswith(("CTYPE", "CRVAL", "CRPIX")) for key in cards):
        for axis in "12":
            for key, default in (("CTYPE", ""), ("CRPIX", 0.0), ("CRVAL", 0.0)):
                cards.setdefault(key + axis, default)
            if cards.text(f"CUNIT{axis}") in ("DEG", "DEGREE", "DEGREES"):
                cards[f"CUNIT{axis}"] = "deg"


def sky_matrix(keywords: Keywords) -> Array | None:
    """Return the arcseconds (east, north) for a pixel's step in (x, y), or None if they are unknown."""
    if not is_celestial(keywords):
        return None
    with np.errstate(all="ignore"):
        matrix = _stated_matrix(wcs_cards(keywords))
        if matrix is None:
            wcs = usable_wcs(keywords)
            x, y = (
                (keywords.number(f"NAXIS{k}") or 0) / 2 or keywords.number(f"CRPIX{k}") or 0 for k in "12"
            )
            matrix = None if wcs is None else matrix_at(wcs, x, y)
    if matrix is None or not np.isfinite(matrix).all():
        return None
    longest, shortest = np.linalg.svd(matrix, compute_uv=False)
    return matrix if _PIXEL_SIDES[0] < shortest and longest < _PIXEL_SIDES[1] else None


def _stated_matrix(cards: Keywords) -> Array | None:
    """Return `sky_matrix` at the reference pixel of a usual equatorial WCS, and None for any other.

    Importing and asking `astropy.wcs` for these too would make `inspect` of a small frame 40% slower.
    """
    kinds = cards.text("CTYPE1")[:4], cards.text("CTYPE2")[:4]
    if set(kinds) != {"RA--", "DEC-"}:
        return None
    at_pole = abs(cards["CRVAL2" if kinds[0] == "RA--" else "CRVAL1"]) == 90
    if at_pole or cards.get("LONPOLE", 180) != 180 or cards["CTYPE1"][5:8] in _WIDE_PROJECTIONS:
        return None
    steps = np.array([cards.get("CDELT1", 1.0), cards.get("CDELT2", 1.0)])
    if any(key.startswith(("CD1_", "CD2_")) for key in cards):
        matrix = np.array([[cards.get(f"CD{i}_{j}", 0.0) for j in "12"] for i in "12"])
    elif "CROTA2" in cards:
        angle = math.radians(cards["CROTA2"])
        cos, sin = math.cos(angle), math.sin(angle)
        matrix = np.array([[cos, -sin], [sin, cos]]) * steps
    else:
        turn = [[cards.get(f"PC{i}_{j}", float(i == j)) for j in "12"] for i in "12"]
        matrix = steps[:, None] * np.array(turn)
    matrix = matrix * [[3600 * _DEGREES.get(cards.text(f"CUNIT{axis}"), 1.0)] for axis in "12"]
    return matrix if kinds[0] == "RA--" else matrix[::-1]


def matrix_at(wcs: Any, x: float, y: float) -> Array:
    """Return the matrix from a step (x, y) in pixels to arcseconds (east, north), at this pixel of a WCS."""
    points = wcs.pixel_to_world(x + np.array([0, 1, 0]), y + np.array([0, 0, 1])).icrs
    return np.array([offset.arcsec for offset in points[0].spherical_offsets_to(points[1:])])


def pixel_area(keywords: Keywords) -> float | None:
    """Return a pixel's area in square arcseconds, or None if it is unknown."""
    matrix = sky_matrix(keywords)
    return None if matrix is None else abs(float(np.linalg.det(matrix)))


def sky_offset(keywords: Keywords, length: float, angle: float) -> Offset | None:
    """Return a step of `length` arcseconds in pixels. Its `angle` is in degrees east of north."""
    matrix = sky_matrix(keywords)
    if matrix is None:
        return None
    step = length * np.array([math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    # Rounding keeps a throw along an axis from reaching into the next row by 1e-15.
    dx, dy = np.linalg.solve(matrix, step).round(6) + 0.0
    return float(dx), float(dy)


def with_origin_at(cards: Cards, left: int, top: int) -> Cards:
    """Return the cards of an image whose first pixel is this one's (left, top), with the shift in LTV."""
    cards = copy.copy(cards)
    for axis, corner in ("1", left), ("2", top):
        if corner:
            for key, sign in (f"CRPIX{axis}", -1), (f"CNPIX{axis}", 1):
                if key in cards:
                    cards[key] += sign * corner
            cards[f"LTV{axis}"] = cards.get(f"LTV{axis}", 0) - corner
    return cards


def is_distorted(keywords: Keywords) -> bool:
    return any(kind.fullmatch(key) for key in keywords for kind in (_SIP, _PLATE, _PARAMETER))


def is_celestial(keywords: Keywords) -> bool:
    """Return whether the header places its image on the sky."""
    return _names_celestial_axes(keywords) and not _is_placeholder(keywords)


def _names_celestial_axes(keywords: Keywords) -> bool:
    kinds = {keywords.text("CTYPE1")[:4], keywords.text("CTYPE2")[:4]}
    return kinds in ({"RA--", "DEC-"}, {"GLON", "GLAT"}, {"ELON", "ELAT"}) or "AMDX1" in keywords


def build_wcs(keywords: Keywords, name: str) -> Any:
    """Return a new `astropy.wcs.WCS`, in a system that Astropy knows. Threads must not share one."""
    from astropy.io import fits
    from astropy.wcs import WCS

    cards = wcs_cards(keywords)
    if not is_celestial(cards):
        axes = " and ".join(filter(None, (cards.text("CTYPE1"), cards.text("CTYPE2"))))
        known = f": its axes, {axes}, are not equatorial, galactic or ecliptic" if axes else ""
        raise InputError(f"{name}: has no celestial WCS{known}", code="no-wcs")
    for key, value in keywords.items():
        if re.fullmatch(r"(CRVAL|CRPIX|CDELT|CROTA|(CD|PC)[12]_)[12]", key) and keywords.number(key) is None:
            raise invalid_wcs(name, f"{key} is {value!r:.70}, not a number")
    with quietly():
        try:
            wcs = WCS(fits.Header(cards), naxis=2)
            wcs.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:
            raise invalid_wcs(name, str(error).strip().splitlines()[-1]) from None
        if not wcs.has_celestial:
            raise InputError(f"{name}: has no celestial WCS", code="no-wcs")
        if wcs.wcs.radesys == "GAPPT" or (wcs.wcs.lngtyp == "ELON" and wcs.wcs.radesys.startswith("FK4")):
            cause = f"its WCS cannot be converted from the system {wcs.wcs.radesys}"
            raise InputError(cause, "give it in ICRS", code="bad-wcs", file=name)
        return _ecliptic_in_icrs(wcs) if wcs.wcs.lngtyp == "ELON" else wcs


def invalid_wcs(name: str, reason: str) -> InputError:
    return InputError(f"{name}: its WCS is invalid: {reason}", code="bad-wcs")


def usable_wcs(keywords: Keywords) -> Any:
    """Return what `build_wcs` does, or None where that would refuse the cards."""
    try:
        return build_wcs(keywords, "")
    except InputError:
        return None


def _ecliptic_in_icrs(wcs: Any) -> Any:
    """Give an ecliptic WCS equatorial axes, since Astropy and reproject take ELON and ELAT for RA and Dec.

    Turning the sphere leaves a projection as it is. It only moves the reference point, and the pole in the
    projection's native coordinates (Calabretta and Greisen 2002, section 2).
    """
    from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord

    params = wcs.wcs
    axes = [params.lng, params.lat]
    equinox = params.equinox if params.radesys == "FK5" else 2000
    ecliptic = BarycentricMeanEcliptic(equinox=f"J{equinox}")
    longitude, colatitude, lonpole = params.cel.euler[:3]
    reference = SkyCoord(*params.crval[axes], unit="deg", frame=ecliptic).icrs
    native_pole = SkyCoord(longitude, 90 - colatitude, unit="deg", frame=ecliptic)
    north = SkyCoord(0, 90, unit="deg").transform_to(ecliptic)
    params.lonpole = (lonpole - native_pole.position_angle(north).deg) % 360
    params.latpole = 90 - native_pole.separation(north).deg
    params.crval[axes] = reference.ra.deg, reference.dec.deg
    params.ctype = [kind.replace("ELON", "RA--").replace("ELAT", "DEC-") for kind in params.ctype]
    params.radesys = "ICRS"
    params.equinox = math.nan
    params.set()
    return wcs
