"""The cards of the inputs that stay true of the output, in a form that is always valid FITS."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .bands import CALIBRATION, band_groups, is_band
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
_OF_THE_OLD_PIXELS = re.compile(
    # Their size and direction.
    r"(.* )?(.?PIX(EL)?[_-]?(SCAL|SIZE|SZ|AR|AREA|FOV|ANG).*|SECPIX.?|PLATESC.*|PLTSCALE?|PFOV)"
    r"|PSCALE?.?|SCALE.?"
    r"|CDELT.*|ORIENTAT?|PA|PA_APER|POSANG(LE)?|ROTANG(LE)?|ROT_ANGL|SKY_ANGL|NORTH.*|[XY]?BIN(NING)?|CCDSUM"
    # Places on them.
    r"|LT[VM]\d.*|WAT\d.*|WCSDIM|(DATA|TRIM|BIAS|CCD|DET|AMP)SEC.?|(SRCPOS|STCENT|BORESIT|BORSITE)[XY].?"
    r"|[XY](CEN|CENTER|CENTRE|OFFSET|REF|PIX|POS).?|STFWHM.*"
)
"""Cards that resampling or a new grid makes false."""
_TEXT = re.compile(r"ORIGIN|AUTHOR|REFERENC|TELESCOP|INSTRUME|OBSERVER|OBJECT|TIMESYS")
_NUMBER = re.compile(r"MJD-?(OBS|AVG|BEG|END|REF)|OBSGEO-[XYZBLH]|REST(FRE?Q|WAV).?")
_FROM_FIRST = ("OBJECT", "DATE-OBS", "MJD-OBS")
_LONGEST_STRING = 68
"""Characters that fit in one card."""


def descriptive_header(inputs: Sequence[Keywords], grid: Keywords, unit: str) -> Header:
    """The WCS of `grid`, the unit, and each other card on which all inputs agree."""
    from astropy.io import fits

    cards: dict[str, Any] = wcs_cards(grid)
    regridded = cards != wcs_cards(inputs[0])
    one_band = len(band_groups(inputs)) == 1
    if unit:
        cards["BUNIT"] = _valid("BUNIT", to_ascii(unit))
    for key, value in inputs[0].items():
        shared = key in _FROM_FIRST or all(other.get(key) == value for other in inputs[1:])
        false = _LEFT_BEHIND.fullmatch(key) or (regridded and _OF_THE_OLD_PIXELS.fullmatch(key))
        # Frames may spell one band in several ways, and the first's is as good as any.
        shared = shared or (one_band and is_band(key) and key not in (*CALIBRATION, "INSTRUME", "TELESCOP"))
        if shared and not false and not is_wcs(key):
            cards[key] = _valid(key, inputs[0].number(key) if _NUMBER.fullmatch(key) else value)
    lines = [line for key, value in cards.items() if value is not None for line in _cards(key, value)]
    if any(line.startswith("CONTINUE") for line in lines):
        lines = _cards("LONGSTRN", "OGIP 1.0") + lines
    return fits.Header.fromstring("".join(line.ljust(CARD) for line in lines))


def _cards(key: str, value: Any) -> list[str]:
    """Written by hand: Astropy rounds numbers to 20 characters, which can move a WCS."""
    standard = re.fullmatch(r"[A-Z0-9_-]{1,8}", key)
    if isinstance(value, str):
        text, *continued = _quoted(value)
    else:
        text, continued = "FT"[value] if isinstance(value, bool) else repr(value).upper(), []
        text = text.rjust(20) if standard else text
    first = f"{key:8}= {text}" if standard else f"HIERARCH {key} = {text}"
    # The standard allows no CONTINUE after HIERARCH, and half a value would be a false one.
    if len(first) > CARD or (continued and not standard):
        return []
    return [first, *(f"CONTINUE  {piece}" for piece in continued)]


def _quoted(text: str) -> list[str]:
    """A string as the values of one card or several. A doubled quote is never split."""
    pieces = [text.replace("'", "''")]
    if len(pieces[0]) > _LONGEST_STRING:
        pieces = [""]
        for letter in ("''" if letter == "'" else letter for letter in text):
            if len(pieces[-1] + letter) >= _LONGEST_STRING:
                pieces[-1:] = f"{pieces[-1]}&", ""
            pieces[-1] += letter
    return [f"'{piece:8}'" for piece in pieces]


def _valid(key: str, value: Any) -> Any:
    """The value as this keyword may hold it; None where it cannot be saved."""
    if not re.fullmatch(r"[A-Z0-9_-]+( [A-Z0-9_-]+)*", key):
        return None
    if key.startswith("DATE"):
        return _date(str(value).strip())
    if isinstance(value, str) or _TEXT.fullmatch(key):
        return str(value)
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
