"""The structure of a FITS file: its headers, and where their data lie. No pixel is read here.

Astropy would trust a header's claims and unpack a whole file to reach an extension, so the limits could be
checked only once the harm is done.
"""

from __future__ import annotations

import bz2
import gzip
import hashlib
import lzma
import math
import os
import re
import shutil
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ..core.errors import InputError, RunError, writing
from ..core.limits import MAX_CARDS, MAX_FILE_CARDS, MAX_HDUS, MAX_SIDE, shape_text
from .files import replacing, size_and_mtime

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


@dataclass(frozen=True)
class Hdu:
    """One header of a file, and the place of its data."""

    index: int
    keywords: Keywords
    axes: tuple[int, ...]
    """The shape of the image, in NumPy's order. It is empty for a table or a bare header."""
    start: int = 0
    """The byte at which the data begin."""
    size: int = 0
    """The bytes of data, without their padding."""

    @property
    def name(self) -> str:
        return self.keywords.text("EXTNAME")

    @property
    def version(self) -> int:
        return int(self.keywords.number("EXTVER") or 1)

    @property
    def tiled(self) -> bool:
        """Whether the image is tile-compressed."""
        return _is_tiled(self.keywords)

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's shape without axes of length 1."""
        return self.axes if len(self.axes) <= 2 else tuple(length for length in self.axes if length != 1)


def is_packed(start: bytes) -> bool:
    """Return whether a file that begins with these bytes is compressed as a whole."""
    return start.startswith(tuple(_UNPACKERS))


def read_hdus(path: Path, name: str) -> Iterator[Hdu]:
    """Yield the HDUs of a file, plain or compressed. Messages call the file `name`."""
    with _opened(path, name) as (file, packed):
        length = os.fstat(file.fileno()).st_size
        for hdu in _walk(file, name):
            if not packed and hdu.size > length - hdu.start:
                raise _truncated(name, hdu, length - hdu.start)
            yield hdu
            file.seek(hdu.start + _padded(hdu.size))


def hdu_bytes(path: Path, name: str, hdus: Sequence[Hdu], hdu: Hdu) -> bytes:
    """Return the header and the data of an extension, which is one of all the `hdus` of a file."""
    before = hdus[hdu.index - 1]
    start = before.start + _padded(before.size)
    with _opened(path, name) as (file, _):
        file.seek(start)
        return file.read(hdu.start + _padded(hdu.size) - start)


def unpacked(path: Path, name: str, folder: Path) -> Path:
    """Return the file itself, or its plain copy in `folder` if it is compressed as a whole."""
    with _opened(path, name) as (file, packed):
        if not packed:
            return path
        identity = os.fsencode(f"{path.resolve()} {size_and_mtime(path)}")
        copy = folder / f"{hashlib.sha256(identity).hexdigest()[:24]}.fits"
        if not copy.exists():
            with replacing(copy) as draft, draft.open("wb") as plain:
                _unpack(file, name, plain, folder)
        return copy


def _unpack(file: IO[bytes], name: str, plain: IO[bytes], folder: Path) -> None:
    """Copy only what the headers announce, so that a small file cannot fill the disk unannounced."""
    with _reading(name):
        for hdu in _walk(file, name, plain):
            free = shutil.disk_usage(folder).free
            if hdu.size > free:
                raise InputError(
                    f"{name}: its header claims {hdu.size:,} bytes of data, "
                    f"more than the {free:,} free in {folder} to unpack them",
                    code="no-space",
                )
            held = 0
            while held < _padded(hdu.size):
                chunk = file.read(min(_padded(hdu.size) - held, _CHUNK_BYTES))
                if not chunk:
                    break
                with writing(folder):
                    plain.write(chunk)
                held += len(chunk)
            if held < hdu.size:
                raise _truncated(name, hdu, held)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Report a file that cannot be read or unpacked as an `InputError`."""
    try:
        yield
    except RunError:
        raise
    except EOFError:
        raise InputError(f"{name}: the compressed file is truncated", code="damaged-file") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"the compressed data are damaged ({error})"
        raise InputError(f"{name}: cannot read: {reason}", code="unreadable-file") from None


@contextmanager
def _opened(path: Path, name: str) -> Iterator[tuple[IO[bytes], bool]]:
    """Yield a stream of the file's plain bytes, and whether it unpacks them."""
    with _reading(name):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not an ordinary file"
            raise InputError(f"{name}: is {kind}; give a FITS file or a Zarr array", code="not-fits")
        with path.open("rb") as file:
            magic = file.read(8)
            file.seek(0)
            unpack = next((opener for mark, opener in _UNPACKERS.items() if magic.startswith(mark)), None)
            if unpack is None:
                yield file, False
            else:
                with unpack(file) as stream:
                    yield stream, True


def _walk(file: IO[bytes], name: str, copy: IO[bytes] | None = None) -> Iterator[Hdu]:
    """Yield each HDU with the file at its data. The caller must move on to the next header.

    The bytes of each header are also written to `copy`.
    """
    cards = 0
    for index in range(MAX_HDUS + 1):
        block = file.read(BLOCK)
        if index == 0 and not block.startswith(b"SIMPLE"):
            reasons = (reason for mark, reason in _FOREIGN.items() if block.lstrip().startswith(mark))
            raise InputError(
                f"{name}: {next(reasons, 'is not a FITS file' if block else 'is empty')}", code="not-fits"
            )
        if index and not block.startswith(b"XTENSION"):
            return
        header, end = _header(file, block, name)
        cards += end // CARD
        if cards > MAX_FILE_CARDS:
            raise InputError(
                f"{name}: its headers have more cards than the limit of {MAX_FILE_CARDS} in a file",
                code="past-limit",
            )
        if copy is not None:
            with writing(Path(copy.name)):
                copy.write(header)
        yield _describe(index, Keywords.parse(header[:end]), file.tell(), name)
    raise InputError(f"{name}: has more extensions than the limit of {MAX_HDUS}", code="past-limit")


def _header(file: IO[bytes], block: bytes, name: str) -> tuple[bytes, int]:
    """Read the header that starts with `block`. Return its bytes and the place of its END card."""
    blocks = [block]
    while True:
        end = _end_card(blocks[-1])
        if end is not None:
            return b"".join(blocks), (len(blocks) - 1) * BLOCK + end
        if len(blocks[-1]) < BLOCK:
            raise InputError(f"{name}: is truncated, or a header lacks its END card", code="damaged-file")
        if len(blocks) * BLOCK > MAX_CARDS * CARD:
            raise InputError(
                f"{name}: a header has no END within the limit of {MAX_CARDS} cards", code="past-limit"
            )
        blocks.append(file.read(BLOCK))


def _end_card(block: bytes) -> int | None:
    """Return the byte of a block at which its END card starts, if it has one."""
    if b"END" not in block:
        return None
    starts = range(0, len(block), CARD)
    return next((at for at in starts if block[at : at + 8].rstrip(b" \0") == b"END"), None)


def _describe(index: int, keywords: Keywords, start: int, name: str) -> Hdu:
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
    tiled = _is_tiled(keywords)
    if tiled:
        image = axes("ZNAXIS")
    elif index == 0 or keywords.text("XTENSION") in ("IMAGE", "IUEIMAGE"):
        image = stored
    else:
        image = ()
    if len(image) > 1 and max(image[-2:]) > MAX_SIDE:
        raise InputError(
            f"{name}: its header claims {shape_text(image)} pixels, past the limit of {MAX_SIDE} a side",
            code="past-limit",
        )
    if tiled and image:
        # Astropy, which unpacks the tiles, would count through all the columns and tiles that are claimed.
        if count("TFIELDS") > 999:
            raise invalid("TFIELDS")
        sides = [count(f"ZTILE{k + 1}", 1 if k else image[-1]) or 1 for k in range(len(image))]
        tiles = math.prod(-(-length // side) for length, side in zip(reversed(image), sides, strict=True))
        held = stored[0] if stored else 0
        if tiles > held:
            raise InputError(
                f"{name}: its header claims {tiles} compressed tiles but the file holds {held}",
                code="damaged-file",
            )
    return Hdu(index, keywords, image, start, elements * abs(int(bits)) // 8)


def _is_tiled(keywords: Keywords) -> bool:
    return bool(keywords.logical("ZIMAGE")) and keywords.text("XTENSION") == "BINTABLE"


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _truncated(name: str, hdu: Hdu, held: int) -> InputError:
    return InputError(
        f"{name}: is truncated: the header of HDU {hdu.index} claims {hdu.size:,} bytes of data "
        f"but the file holds {max(held, 0):,}",
        code="damaged-file",
    )
