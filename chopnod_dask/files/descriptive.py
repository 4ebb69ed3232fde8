"""The cards of the inputs that stay true of the output, in a form that is always valid FITS."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .keywords import CARD, Keywords, to_ascii
from .wcs import is_wcs, wcs_cards

if TYPE_CHECKING:
    from astropy.io.fits import Header

_LEFT_BEHIND = re.compile(
    # How the input was stored.
    r"SIMPLE|XTENSION|BITPIX|NAXIS.*|EXTEND|[PG]COUNT|GROUPS|BLOCKED|END|CONTINUE|COMMENT|HISTORY|LONGSTRN"
    r"|EXT(NAME|VER|LEVEL)|HDU.*|NEXTEND|INHERIT|B(SCALE|ZERO|LANK|UNIT)|FUNITS|O_B.*|UTYPE|ZARR PATH|HEADER"
    r"|Z(IMAGE|CMPTYPE|BITPIX|NAXIS.*|TILE.*|NAME.*|VAL.*|MASKCMP|SIMPLE|TENSION|EXTEND|BLOCKED|[PG]COUNT)"
    r"|Z(HECKSUM|DATASUM|QUANTIZ|DITHER0|BLANK|SCALE|ZERO)|TFIELDS|THEAP|P(TYPE|SCAL|ZERO)\d.*"
    r"|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DISP|DIM|BCOL|[DL]MIN|[DL]MAX|C[A-Z]{3})\d.*"
    # What was true of its pixels only.
    r"|CNFORMAT|CHECKSUM|DATASUM|DATA(MIN|MAX|MEAN|MD5)|DATE|CREATOR|FILENAME|PRODTYPE|PROCSTAT|ESO PRO .*"
    # The beams, which the output no longer has.
    r"|(CHOP|CHP|NOD|MRG).*|.* (CHOP|NOD).*"
    # Parts of a WCS that `wcs_cards` does not carry.
    r"|(CTYPE|CUNIT|CNAME|CRPIX|CRVAL|CDELT|CROTA|CRDER|CSYER|CPDIS|CQDIS|CPERR|D2IM).*|(CD|PC|PV|PS|D[PQ])\d.*"
    r"|(SPECSYS|SSYSOBS|SSYSSRC|VELOSYS|ZSOURCE|VELANGL).?"
)
_TEXT = re.compile(r"ORIGIN|AUTHOR|REFERENC|TELESCOP|INSTRUME|OBSERVER|OBJECT|TIMESYS")
_NUMBER = re.compile(r"MJD-?(OBS|AVG|BEG|END|REF)|OBSGEO-[XYZBLH]|REST(FRE?Q|WAV).?")
_FROM_FIRST = ("OBJECT", "DATE-OBS", "MJD-OBS")


def descriptive_header(inputs: Sequence[Keywords], grid: Keywords, unit: str) -> Header:
    """The WCS of `grid`, the unit, and each other card on which all inputs agree."""
    from astropy.io import fits

    cards: dict[str, Any] = wcs_cards(grid)
    if unit:
        cards["BUNIT"] = _valid("BUNIT", to_ascii(unit))
    for key, value in inputs[0].items():
        shared = key in _FROM_FIRST or all(other.get(key) == value for other in inputs[1:])
        if shared and not is_wcs(key) and not _LEFT_BEHIND.fullmatch(key):
            cards[key] = _valid(key, inputs[0].number(key) if _NUMBER.fullmatch(key) else value)
    images = (_card(key, value) for key, value in cards.items() if value is not None)
    return fits.Header.fromstring("".join(image.ljust(CARD) for image in images if len(image) <= CARD))


def _card(key: str, value: Any) -> str:
    """Written by hand because Astropy rounds numbers to 20 characters, which can move a WCS."""
    if isinstance(value, str):
        text = "'{:8}'".format(value.replace("'", "''"))
    else:
        text = "FT"[value] if isinstance(value, bool) else repr(value).upper()
    if re.fullmatch(r"[A-Z0-9_-]{1,8}", key):
        return f"{key:8}= {text if isinstance(value, str) else text.rjust(20)}"
    return f"HIERARCH {key} = {text}"


def _valid(key: str, value: Any) -> Any:
    """The value as this keyword may hold it; None where it cannot be saved."""
    if not re.fullmatch(r"[A-Z0-9_-]+( [A-Z0-9_-]+)*", key):
        return None
    if key.startswith("DATE"):
        return _date(str(value).strip())
    if isinstance(value, str) or _TEXT.fullmatch(key):
        text = str(value)[:68]
        while len(text) + text.count("'") > 68:
            text = text[:-1]
        return text
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _date(text: str) -> str | None:
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    text = text.replace(" ", "T").removesuffix("Z")
    if not re.fullmatch(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d{1,12})?)?", text):
        return None
    try:
        datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return text
