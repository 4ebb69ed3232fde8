"""The headers of a FITS file as plain values, and where their data lie. No pixel is read here.

Astropy's reader does not serve. It takes several times as long over a header, which slows a survey's dry
run, and it gives some sloppy cards another meaning: `BUNIT = Jy/pixel` without quotes becomes Jy. It would
also trust a header's claims and unpack a whole file to reach an extension, before any limit could be checked.
"""

from __future__ import annotations

import bz2
import gzip
import hashlib
import io
import lzma
import math
import os
import re
import shutil
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ..core.errors import InputError
from ..core.limits import MAX_CARDS, MAX_FILE_CARDS, MAX_HDUS, MAX_SIDE, shape_text
from .files import replacing
from .fingerprints import size_and_mtime

CARD = 80
"""The bytes in a header card."""
WAVELENGTH_KEYS = (
    *("WAVELNTH", "WAVELEN", "WVLNGTH", "WAVELENGTH", "LAMREF", "WAVECENT", "ESO INS FILT1 WLEN"),
    *("WAVELENG", "PHOTPLAM", "WAVE", "LAMBDA"),
)
"""The keywords that hold a wavelength. A unit in the comment of one is kept too, as in `WAVELEN UNIT`."""
MICRONS = {
    **{"angstrom": 1e-4, "nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6},
    **{"nanometer": 1e-3, "micron": 1.0, "micrometer": 1.0, "millimeter": 1e3, "meter": 1e6},
}
"""The µm in each unit of wavelength."""

_STRING = re.compile(r"\s*'((?:[^']|'')*)'\s*(?:/(.*))?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE)
_UP_TO_END = re.compile(rb"((?:.{80})*?)END(?:[ \0]{5}|[ \0]*\Z)", re.DOTALL)
_LOGICAL = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "ß": "ss", "″": '"', "−": "-", "\0": " "})
BLOCK = 2880
"""The bytes in a FITS block. Each header and each HDU's data fill whole blocks."""
_CHUNK_BYTES = 2**22
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
"""The function that opens each kind of compressed file, by the file's first bytes."""
_FOREIGN = {
    b"\x1f\x9d": "is packed with `compress`; unpack it with gunzip first",
    b"PK\x03\x04": "is a zip archive; unpack it first",
    b"version https://git-lfs": "is a Git LFS pointer, not the FITS file itself",
    b"<": "is a web page or XML, not a FITS file",
}
"""The words for files that are often mistaken for FITS, by their first bytes."""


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
        keywords = cls()
        for name, given in cards.items():
            # A quantity is not a NumPy scalar, since it would lose its unit.
            is_scalar = getattr(given, "shape", None) == () and not hasattr(given, "unit")
            value = given.item() if is_scalar else given
            if isinstance(value, str | int | float):
                key = str(name).upper().removeprefix("HIERARCH ")
                keywords[key] = to_ascii(value) if isinstance(value, str) else value
        return keywords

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
        return _LOGICAL.get(self.text(name))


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


@dataclass(frozen=True)
class Hdu:
    """One header of a file, and the place of its data."""

    index: int
    keywords: Keywords
    axes: tuple[int, ...]
    """The shape of the image, in NumPy's order. It is empty for a table or a bare header."""
    header_start: int = 0
    start: int = 0
    """The byte at which the data begin."""
    size: int = 0
    """The bytes of data, without their padding."""
    tiled: bool = False
    """Whether the image is tile-compressed."""

    @property
    def name(self) -> str:
        return self.keywords.text("EXTNAME")

    @property
    def version(self) -> int:
        return int(self.keywords.number("EXTVER") or 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return without_unit_axes(self.axes)

    @property
    def plane_count(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def end(self) -> int:
        """The byte after the data's padding, at which the next header begins."""
        return self.start + self.size + -self.size % BLOCK


def without_unit_axes(axes: tuple[int, ...]) -> tuple[int, ...]:
    """Return a cube's shape without its axes of length 1, and an image's as it is."""
    return axes if len(axes) <= 2 else tuple(length for length in axes if length != 1)


def read_hdus(path: Path, name: str) -> Iterator[Hdu]:
    """Yield the HDUs of a file, plain or compressed. Messages call the file `name`."""
    with opened(path, name) as file:
        for hdu, _ in _walk(file, name):
            if isinstance(file, io.BufferedReader):
                _check_whole(name, hdu, os.fstat(file.fileno()).st_size)
            yield hdu
            file.seek(hdu.end)


def unpacked(path: Path, name: str, folder: Path) -> Path:
    """Return the file itself, or its plain copy in `folder` if it is compressed as a whole."""
    with opened(path, name) as file:
        if isinstance(file, io.BufferedReader):
            return path
    identity = os.fsencode(f"{path.resolve()} {size_and_mtime(path)}")
    copy = folder / f"{hashlib.sha256(identity).hexdigest()[:24]}.fits"
    if not copy.exists():
        with replacing(copy) as draft, draft.open("wb") as plain:
            plain.writelines(_announced_bytes(path, name, folder))
    return copy


def _announced_bytes(path: Path, name: str, folder: Path) -> Iterator[bytes]:
    """Unpack only what the headers announce, so that a small file cannot fill `folder` unannounced."""
    with opened(path, name) as file:
        for hdu, header in _walk(file, name):
            free = shutil.disk_usage(folder).free
            if hdu.size > free:
                raise InputError(
                    f"{name}: its header claims {hdu.size:,} bytes of data, "
                    f"more than the {free:,} free in {folder} to unpack them",
                    code="no-space",
                )
            chunk = header
            while chunk:
                yield chunk
                chunk = file.read(min(hdu.end - file.tell(), _CHUNK_BYTES))
            _check_whole(name, hdu, file.tell())


def _check_whole(name: str, hdu: Hdu, length: int) -> None:
    if hdu.start + hdu.size > length:
        raise InputError(
            f"{name}: is truncated: the header of HDU {hdu.index} claims {hdu.size:,} bytes of data "
            f"but the file holds {length - hdu.start:,}",
            code="damaged-file",
        )


@contextmanager
def opened(path: Path, name: str) -> Iterator[IO[bytes]]:
    """Yield a stream of a file's plain bytes, which is a `BufferedReader` unless it unpacks them."""
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not an ordinary file"
            raise InputError(f"{name}: is {kind}; give a FITS file or a Zarr array", code="not-fits")
        with path.open("rb") as file:
            start = file.peek()
            unpack = next((opener for mark, opener in _UNPACKERS.items() if start.startswith(mark)), None)
            with unpack(file) if unpack else file as stream:
                yield stream
    except EOFError:
        raise InputError(f"{name}: the compressed file is truncated", code="damaged-file") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"the compressed data are damaged ({error})"
        raise InputError(f"{name}: cannot read: {reason}", code="unreadable-file") from None


def _walk(file: IO[bytes], name: str) -> Iterator[tuple[Hdu, bytes]]:
    """Yield each HDU and its header's bytes, with the file at its data. The caller moves on to its end."""
    count = 0
    for index in range(MAX_HDUS + 1):
        block = file.read(BLOCK)
        if index == 0 and not block.startswith(b"SIMPLE"):
            reasons = (reason for mark, reason in _FOREIGN.items() if block.lstrip().startswith(mark))
            reason = next(reasons, "is not a FITS file" if block else "is empty")
            raise InputError(f"{name}: {reason}", code="not-fits")
        if index and not block.startswith(b"XTENSION"):
            return
        header, cards = _header(file, block, name)
        count += len(cards) // CARD
        if count > MAX_FILE_CARDS:
            cause = f"its headers have more cards than the limit of {MAX_FILE_CARDS} in a file"
            raise InputError(cause, code="past-limit", file=name)
        yield _describe(name, index, Keywords.parse(cards), file.tell() - len(header), file.tell()), header
    raise InputError(f"{name}: has more extensions than the limit of {MAX_HDUS}", code="past-limit")


def _header(file: IO[bytes], block: bytes, name: str) -> tuple[bytes, bytes]:
    """Read the header that starts with `block`. Return all its bytes, and those before its END card."""
    blocks: list[bytes] = []
    while len(blocks) * BLOCK <= MAX_CARDS * CARD:
        last_cards = _UP_TO_END.match(block)
        if last_cards:
            return b"".join([*blocks, block]), b"".join([*blocks, last_cards[1]])
        if len(block) < BLOCK:
            raise InputError(f"{name}: is truncated, or a header lacks its END card", code="damaged-file")
        blocks.append(block)
        block = file.read(BLOCK)
    raise InputError(f"{name}: a header has no END within the limit of {MAX_CARDS} cards", code="past-limit")


def _describe(name: str, index: int, keywords: Keywords, header_start: int, start: int) -> Hdu:
    """Return the HDU that a header announces. Refuse one that is invalid or past a limit."""

    def invalid(key: str) -> InputError:
        return InputError(f"{name}: HDU {index} has no valid {key}", code="damaged-file")

    def count(key: str, default: int | None = None) -> int:
        value = keywords.number(key) if key in keywords else default
        if value is None or value < 0 or value % 1:
            raise invalid(key)
        return int(value)

    def axes(prefix: str) -> tuple[int, ...]:
        lengths = [count(f"{prefix}{axis}") for axis in range(1, min(count(prefix), 999) + 1)]
        # COMICS writes unused trailing axes with length 0.
        while len(lengths) > 2 and lengths[-1] == 0:
            lengths.pop()
        return tuple(reversed(lengths)) if all(lengths) else ()

    bits = keywords.number("BITPIX") or 0
    if bits not in (8, 16, 32, 64, -32, -64):
        raise invalid("BITPIX")
    stored = axes("NAXIS")
    elements = (math.prod(stored) + count("PCOUNT", 0)) * max(count("GCOUNT", 1), 1) if stored else 0
    tiled = bool(keywords.logical("ZIMAGE")) and keywords.text("XTENSION") == "BINTABLE"
    if tiled:
        image = axes("ZNAXIS")
    elif index == 0 or keywords.text("XTENSION") in ("IMAGE", "IUEIMAGE"):
        image = stored
    else:
        image = ()
    if len(image) > 1 and max(image[-2:]) > MAX_SIDE:
        cause = f"its header claims {shape_text(image)} pixels, past the limit of {MAX_SIDE} a side"
        raise InputError(cause, code="past-limit", file=name)
    if tiled and image:
        # Astropy, which unpacks the tiles, would count through all the columns and tiles that are claimed.
        if count("TFIELDS") > 999:
            raise invalid("TFIELDS")
        sides = [count(f"ZTILE{k + 1}", 1 if k else image[-1]) or 1 for k in range(len(image))]
        tiles = math.prod(-(-length // side) for length, side in zip(reversed(image), sides, strict=True))
        held = stored[0] if stored else 0
        if tiles > held:
            cause = f"its header claims {tiles} compressed tiles but the file holds {held}"
            raise InputError(cause, code="damaged-file", file=name)
    return Hdu(index, keywords, image, header_start, start, elements * abs(int(bits)) // 8, tiled)
