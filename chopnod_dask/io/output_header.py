"""The cards that pass from the frames' headers to an output's, each in a form that FITS allows."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .bands import CALIBRATION, band_groups, is_band
from .headers import CARD, Keywords, to_ascii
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
"""The keywords that never pass from an input to the output."""
_OF_THE_OLD_PIXELS = re.compile(
    # Their size and direction.
    r"(.* )?(.?PIX(EL)?[_-]?(SCAL|SIZE|SZ|AR|AREA|FOV|ANG).*|SECPIX.?|PLATESC.*|PLTSCALE?|PFOV)"
    r"|PSCALE?.?|SCALE.?"
    r"|CDELT.*|ORIENTAT?|PA|PA_APER|POSANG(LE)?|ROTANG(LE)?|ROT_ANGL|SKY_ANGL|NORTH.*|[XY]?BIN(NING)?|CCDSUM"
    # Places on them.
    r"|LT[VM]\d.*|WAT\d.*|WCSDIM|(DATA|TRIM|BIAS|CCD|DET|AMP)SEC.?|(SRCPOS|STCENT|BORESIT|BORSITE)[XY].?"
    r"|[XY](CEN|CENTER|CENTRE|OFFSET|REF|PIX|POS).?|STFWHM.*"
)
"""The keywords that resampling or a new grid makes false."""
_TEXT = re.compile(r"ORIGIN|AUTHOR|REFERENC|TELESCOP|INSTRUME|OBSERVER|OBJECT|TIMESYS")
"""The keywords whose value must be a string."""
_NUMBER = re.compile(r"MJD-?(OBS|AVG|BEG|END|REF)|OBSGEO-[XYZBLH]|REST(FRE?Q|WAV).?")
"""The keywords whose value must be a number."""
_FROM_FIRST = ("OBJECT", "DATE-OBS", "MJD-OBS")
"""The keywords that the first input supplies, even where the others differ."""
_LONGEST_STRING = 68
"""The most characters of a string that fit in one card, where a quote counts twice."""
_SAFE_PIECE = 33
"""A length of string that fits in a card with the mark of continuation, even if it is all quotes."""


def descriptive_header(inputs: Sequence[Keywords], grid: Keywords, unit: str) -> Header:
    """Return a header with the WCS of `grid`, the unit, and each other card on which all inputs agree."""
    from astropy.io import fits

    cards: dict[str, Any] = wcs_cards(grid)
    regridded = cards != wcs_cards(inputs[0])
    one_band = len(band_groups(inputs)) == 1
    if unit:
        cards["BUNIT"] = _valid("BUNIT", to_ascii(unit))
    for key, value in inputs[0].items():
        if is_wcs(key) or _LEFT_BEHIND.fullmatch(key) or (regridded and _OF_THE_OLD_PIXELS.fullmatch(key)):
            continue
        # Frames may spell one band in several ways, and the first's is as good as any.
        names_band = one_band and is_band(key) and key not in (*CALIBRATION, "INSTRUME", "TELESCOP")
        if key in _FROM_FIRST or names_band or all(other.get(key) == value for other in inputs[1:]):
            cards[key] = _valid(key, inputs[0].number(key) if _NUMBER.fullmatch(key) else value)
    text = "".join(_card_text(key, value) for key, value in cards.items() if value is not None)
    if any(text.startswith("CONTINUE", start) for start in range(0, len(text), CARD)):
        text = _card_text("LONGSTRN", "OGIP 1.0") + text
    return fits.Header.fromstring(text)


def _card_text(key: str, value: Any) -> str:
    """Return the card or cards that hold a value, or "" if none can hold all of it."""
    if len(key) > 8 or " " in key:
        # The standard allows no CONTINUE after HIERARCH, and half a value would be a false one.
        text = f"HIERARCH {key} = {_card_text('VALUE', value)[10:].strip()}"
        return text.ljust(CARD) if len(text) <= CARD else ""
    if isinstance(value, float):
        # Astropy would round the number to 20 characters, which moves a WCS.
        return f"{key:8}= {repr(value).upper():>20}".ljust(CARD)
    if isinstance(value, str) and "'" in value and len(value) + value.count("'") > _LONGEST_STRING:
        # Astropy would continue the string in the middle of a doubled quote, which no reader understands.
        *pieces, last = re.findall(rf".{{1,{_SAFE_PIECE}}}", value)
        first, *others = (_astropy_card(key, piece) for piece in [*(f"{piece}&" for piece in pieces), last])
        return first + "".join(f"CONTINUE  {other[10:]}" for other in others)
    return _astropy_card(key, value)


def _astropy_card(key: str, value: Any) -> str:
    from astropy.io import fits

    # Given to the constructor, a string such as "Run: 007" would be taken for a record and become "Run: 7".
    card = fits.Card(key)
    card.value = value
    return card.image


def _valid(key: str, value: Any) -> Any:
    """Return the value in a form that this keyword may hold, or None if it has no such form."""
    if not re.fullmatch(r"[A-Z0-9_-]+( [A-Z0-9_-]+)*", key):
        return None
    if key.startswith("DATE"):
        return _date(str(value).strip())
    if isinstance(value, str) or _TEXT.fullmatch(key):
        return str(value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if len(str(value)) <= CARD - 10 else None


def _date(text: str) -> str | None:
    """Return a date in the ISO form that FITS asks for, or None if the text is no date."""
    old = re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text)
    if old:
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    text = text.replace(" ", "T").removesuffix("Z")
    if not re.fullmatch(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d{1,12})?)?", text):
        return None
    try:
        datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return text
