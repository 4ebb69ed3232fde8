"""What the titles of a table of positions say: the meaning, unit and coordinate system of each column."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from astropy.coordinates import FK4, FK5, ICRS

_TITLES = {
    "x": "x xcentroid xcenter xpeak xpix xpixel",
    "y": "y ycentroid ycenter ypeak ypix ypixel",
    "ra": "ra radeg alphaj2000 alphab1950 rightascension skycoordra",
    "dec": "dec de decl declination decdeg dedeg deltaj2000 deltab1950 skycoorddec",
    "glon": "glon glondeg gallon gall galacticlongitude",
    "glat": "glat glatdeg gallat galb galacticlatitude",
    "l": "l ldeg lii",
    "b": "b bdeg bii",
    "name": "name id source object label mainid",
    "other_name": "objectname sourcename target number",
    "radius": "radius radiuspix radiuspx",
    "radius_arcsec": "radiusarcsec",
    # These are SExtractor's.
    "alphawin": "alphawinj2000",
    "deltawin": "deltawinj2000",
    "x_image": "ximage",
    "y_image": "yimage",
    "xwin_image": "xwinimage",
    "ywin_image": "ywinimage",
    "x_world": "xworld",
    "y_world": "yworld",
    "alpha_sky": "alphasky",
    "delta_sky": "deltasky",
}
_MEANINGS = {title: kind for kind, titles in _TITLES.items() for title in titles.split()}

PAIRS = {
    ("ra", "dec"): "equatorial",
    ("glon", "glat"): "galactic",
    ("x", "y"): "pixels",
    ("alphawin", "deltawin"): "equatorial",
    ("x_image", "y_image"): "pixels from 1",
    ("xwin_image", "ywin_image"): "pixels from 1",
    ("l", "b"): "galactic",
    ("alpha_sky", "delta_sky"): "equatorial",
    ("x_world", "y_world"): "equatorial",
}
"""The pairs of columns that give a place, from the most preferred, with their kinds of coordinates.

The sky wins over pixels, since it holds for any image, except where its titles could mean something else.
"""
WANTED = "x,y or ra,dec or l,b"

DEGREES = {"deg", "degree", "degrees", "°"}
PIXELS = {"pix", "px", "pixel", "pixels"}
HOURS = {"h", "hr", "hour", "hours"}
IN_PARTS = {"hms", "h:m:s", "h m s", "hh:mm:ss", "hh:mm:ss.s"}
IN_PARTS |= {unit.replace("h", "d") for unit in IN_PARTS}
UNITS = DEGREES | PIXELS | HOURS | IN_PARTS

SYSTEM_KEYWORDS = "RADESYS", "RADECSYS", "EQUINOX", "EPOCH"
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_SYSTEM = re.compile(r"j?2000(\.?0)?|b?1950(\.?0)?|icrs|fk[45]")


def meaning(title: str) -> str | None:
    """Return the standard name of a column, or None if photometry has no use for it."""
    plain = re.sub(r"[^a-z0-9]", "", _BRACKETS.sub("", title.lower()))
    return _MEANINGS.get(plain) or _MEANINGS.get(_SYSTEM.sub("", plain))


def coordinate_pair(titles: Iterable[str]) -> tuple[str, str] | None:
    """Return the standard names of the two columns that give the places, if there are such."""
    meanings = set(map(meaning, titles))
    return next(filter(meanings.issuperset, PAIRS), None)


def unit_in(title: str) -> str:
    """Return what a title says in brackets, except for a coordinate system."""
    found = _BRACKETS.search(title.lower())
    return _SYSTEM.sub("", found[1]).strip(" ,;") if found else ""


def system_in(title: str) -> str:
    """Return FK4 for a title of B1950, ICRS for one of ICRS or J2000, and else nothing."""
    found = _SYSTEM.search(title.lower())
    if not found:
        return ""
    return "FK4" if re.search("1950|fk4", found[0]) else "ICRS"


def equatorial_frame(system: Any, equinox: Any) -> Any:
    """Return the frame that a FITS header's RADESYS and EQUINOX, or a VOTable's COOSYS, state.

    Either may be missing, and then has the default of the FITS standard. Raise ValueError for other systems.
    """
    name = str(system or "").strip().upper().removeprefix("EQ_")
    year = float(str(equinox).strip().upper().lstrip("BJ")) if equinox else None
    if not name:
        name = "FK4" if year and year < 1984 else "FK5"
    if name in ("FK4", "FK4-NO-E", "B1950"):
        return FK4(equinox=f"B{year or 1950}")
    # J2000 differs from ICRS by far less than a pixel.
    if name in ("ICRS", "ICRF", "J2000") or (name == "FK5" and year in (None, 2000)):
        return ICRS()
    if name == "FK5":
        return FK5(equinox=f"J{year}")
    raise ValueError(f"the system {system!r} is none of ICRS, FK5 and FK4")
