"""Header cards as plain values, read with the tolerance that observatories' files need.

Astropy raises or warns on the very cards that must be survived here (stray bytes, missing quotes),
and its warnings cannot be silenced from several threads at once.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

CARD = 80
WAVELENGTH_KEYS = (
    *("WAVELNTH", "WAVELEN", "WVLNGTH", "WAVELENGTH", "LAMREF", "WAVECENT", "ESO INS FILT1 WLEN"),
    *("WAVELENG", "PHOTPLAM", "WAVE", "LAMBDA"),
)
"""Where the comment of such a card names a unit, that is kept as another keyword, such as `WAVELEN UNIT`."""
MICRONS = {
    **{"angstrom": 1e-4, "nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6},
    **{"nanometer": 1e-3, "micron": 1.0, "micrometer": 1.0, "millimeter": 1e3, "meter": 1e6},
}
"""The µm in each unit of wavelength."""

_STRING = re.compile(r"\s*'((?:[^']|'')*)'\s*(?:/(.*))?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE)
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "ß": "ss", "″": '"', "−": "-", "\0": " "})


class Keywords(dict[str, Any]):
    """Values by upper-case keyword. HIERARCH cards go by their words alone, as `ESO INS PFOV`."""

    @classmethod
    def parse(cls, header: bytes) -> Keywords:
        """Read 80-byte cards. Of a repeated keyword the first counts; commentary is left out."""
        keywords, last = cls(), ""
        pieces: dict[str, list[str]] = {}
        for start in range(0, len(header), CARD):
            card = _decode(header[start : start + CARD])
            if card.startswith("CONTINUE") and last in pieces and pieces[last][-1].endswith("&"):
                pieces[last][-1:] = pieces[last][-1][:-1], str(_value(card[8:]) or "")
                continue
            name, equals, text = card.partition("=")
            if name.upper().startswith("HIERARCH "):
                name = name[9:]
            elif len(name) > 9 or name.startswith(("COMMENT", "HISTORY", " " * 8)):
                continue
            name, last = " ".join(name.upper().split()), ""
            if equals and name and name not in keywords and (value := _value(text)) is not None:
                keywords[name], last = value, name
                if isinstance(value, str):
                    pieces[name] = [value]
                if name in WAVELENGTH_KEYS:
                    keywords.update(_wavelength_unit(name, text.partition("/")[2]))
        return keywords.updated({name: "".join(parts).rstrip() for name, parts in pieces.items()})

    @classmethod
    def of(cls, cards: Mapping[str, Any]) -> Keywords:
        """From an Astropy header, or any mapping; values that no card could hold are left out."""
        if hasattr(cards, "cards"):
            return cls.parse(b"".join(card.image.encode("ascii", "replace") for card in cards.cards))
        values = {str(name).upper().removeprefix("HIERARCH "): value for name, value in cards.items()}
        values = {name: value.item() if _is_scalar(value) else value for name, value in values.items()}
        return cls(
            (name, to_ascii(value) if isinstance(value, str) else value)
            for name, value in values.items()
            if isinstance(value, str | int | float)
        )

    def updated(self, other: Mapping[str, Any]) -> Keywords:
        return Keywords({**self, **other})

    def text(self, name: str) -> str:
        """The value in upper case without blanks around it; empty where there is none."""
        return str(self.get(name, "")).strip().upper()

    def number(self, *names: str) -> float | None:
        """The first of these keywords that holds a finite number, even one written as a string."""
        for name in names:
            value = self.get(name)
            if isinstance(value, str):
                value = _number(value.strip())
            if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
                return float(value)
        return None

    def logical(self, name: str) -> bool | None:
        return {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}.get(
            self.text(name)
        )


def to_ascii(text: str) -> str:
    """The nearest text that a card may hold."""
    if text.isascii() and text.isprintable():
        return text
    letters = unicodedata.normalize("NFKD", text.translate(_SPELLINGS))
    kept = (letter for letter in letters if not unicodedata.combining(letter))
    return "".join(letter if " " <= letter <= "~" else " " if letter.isspace() else "?" for letter in kept)


def _wavelength_unit(name: str, comment: str) -> dict[str, str]:
    """Return a keyword for the unit that a card's comment names, if it names one."""
    words = (
        word.removesuffix("s").replace("metre", "meter") for word in re.findall("[a-z]+", comment.lower())
    )
    units = [word for word in words if word in MICRONS]
    return {f"{name} UNIT": units[0]} if units else {}


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) == () and not hasattr(value, "unit")


def _decode(card: bytes) -> str:
    try:
        return to_ascii(card.decode("utf-8"))
    except UnicodeDecodeError:
        return to_ascii(card.decode("latin-1"))


def _number(text: str) -> int | float | None:
    if len(text) > CARD or not _NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdigit() else float(text.upper().replace("D", "E"))


def _value(text: str) -> Any:
    if string := _STRING.fullmatch(text):
        return string[1].replace("''", "'").rstrip()
    text = text.strip()
    if text.startswith("'"):
        # A quote that is never closed, or one inside that is not doubled.
        return re.split(r"'\s*/|\s/\s", text[1:])[0].rstrip("' ")
    bare = text.partition("/")[0].strip()
    if bare in ("T", "F"):
        return bare == "T"
    if (number := _number(bare)) is not None:
        return number
    return re.split(r"(?:^|\s)/", text)[0].strip() or None
