"""Header cards as plain values, read with the tolerance that observatories' files need.

Astropy's parser does not serve. It takes five times as long, which doubles a survey's dry run, and it gives
some sloppy cards another meaning: `BUNIT = Jy/pixel` without quotes becomes Jy, and `A =5` a string.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

CARD = 80
"""The bytes in a header card."""
WAVELENGTH_KEYS = (
    *("WAVELNTH", "WAVELEN", "WVLNGTH", "WAVELENGTH", "LAMREF", "WAVECENT", "ESO INS FILT1 WLEN"),
    *("WAVELENG", "PHOTPLAM", "WAVE", "LAMBDA"),
)
"""The keywords that hold a wavelength.

Where the comment of such a card names a unit, that is kept as another keyword, such as `WAVELEN UNIT`.
"""
MICRONS = {
    **{"angstrom": 1e-4, "nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6},
    **{"nanometer": 1e-3, "micron": 1.0, "micrometer": 1.0, "millimeter": 1e3, "meter": 1e6},
}
"""The µm in each unit of wavelength."""

_STRING = re.compile(r"\s*'((?:[^']|'')*)'\s*(?:/(.*))?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE)
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "ß": "ss", "″": '"', "−": "-", "\0": " "})


class Keywords(dict[str, Any]):
    """A header's values by upper-case keyword. HIERARCH cards go by their words alone, as `ESO INS PFOV`."""

    @classmethod
    def parse(cls, header: bytes) -> Keywords:
        """Read 80-byte cards. Of a repeated keyword the first counts; commentary is left out."""
        keywords = cls()
        # The pieces of each string, of which CONTINUE cards add more to the last one that was read.
        strings: dict[str, list[str]] = {}
        pieces: list[str] = []
        for start in range(0, len(header), CARD):
            card = _decode(header[start : start + CARD])
            if card.startswith("CONTINUE") and pieces and pieces[-1].endswith("&"):
                pieces[-1] = pieces[-1].removesuffix("&")
                pieces.append(str(_value(card[8:]) or ""))
                continue
            name, equals, text = card.partition("=")
            if name.upper().startswith("HIERARCH "):
                name = name[9:]
            elif len(name) > 9 or name.startswith(("COMMENT", "HISTORY", " " * 8)):
                continue
            name = " ".join(name.upper().split())
            pieces = []
            value = _value(text) if equals and name and name not in keywords else None
            if value is None:
                continue
            keywords[name] = value
            if isinstance(value, str):
                pieces.append(value)
                strings[name] = pieces
            if name in WAVELENGTH_KEYS:
                keywords.update(_wavelength_unit(name, text.partition("/")[2]))
        return keywords.updated({name: "".join(parts).rstrip() for name, parts in strings.items()})

    @classmethod
    def of(cls, cards: Mapping[str, Any]) -> Keywords:
        """Read an Astropy header or any mapping. Values that no card could hold are left out."""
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
        """Return a copy in which the values of `other` are added, or replace these."""
        return Keywords({**self, **other})

    def without(self, is_unwanted: Callable[[str], object]) -> Keywords:
        """Return a copy without the keywords that a function picks out."""
        return Keywords({name: value for name, value in self.items() if not is_unwanted(name)})

    def text(self, name: str) -> str:
        """Return a value in upper case without blanks around it, or "" if there is none."""
        return str(self.get(name, "")).strip().upper()

    def number(self, *names: str) -> float | None:
        """Return the first finite number among these keywords, even one written as a string."""
        for name in names:
            value = self.get(name)
            if isinstance(value, str):
                value = _number(value.strip())
            if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
                return float(value)
        return None

    def logical(self, name: str) -> bool | None:
        """Return a value that says true or false, even as a string or a digit, and otherwise None."""
        return {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}.get(
            self.text(name)
        )


def to_ascii(text: str) -> str:
    """Return the nearest text that a card may hold, such as "um" for "µm"."""
    if text.isascii() and text.isprintable():
        return text
    letters = unicodedata.normalize("NFKD", text.translate(_SPELLINGS))
    kept = (letter for letter in letters if not unicodedata.combining(letter))
    return "".join(letter if " " <= letter <= "~" else " " if letter.isspace() else "?" for letter in kept)


def _wavelength_unit(name: str, comment: str) -> dict[str, str]:
    """Return a keyword for the unit that a card's comment names, if it names one."""
    # A unit that follows a number belongs to that number.
    bare = re.findall("[a-z]+", re.sub(r"\d ?[a-z]+", " ", comment.lower()))
    words = (word.removesuffix("s").replace("metre", "meter") for word in bare)
    units = [word for word in words if word in MICRONS]
    return {f"{name} UNIT": units[0]} if units else {}


def _is_scalar(value: Any) -> bool:
    """Return whether a value is a NumPy scalar. A quantity is not, since it would lose its unit."""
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
    """Return the value in the text after a card's equals sign, or None if it has none."""
    string = _STRING.fullmatch(text)
    if string:
        return string[1].replace("''", "'").rstrip()
    text = text.strip()
    if text.startswith("'"):
        # A quote that is never closed, or one inside that is not doubled.
        return re.split(r"'\s*/|\s/\s", text[1:])[0].rstrip("' ")
    bare = text.partition("/")[0].strip()
    if bare in ("T", "F"):
        return bare == "T"
    number = _number(bare)
    if number is not None:
        return number
    return re.split(r"(?:^|\s)/", text)[0].strip() or None
