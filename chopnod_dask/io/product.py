"""What an output holds, whichever format it is written in."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from .scratch import TiledImage

if TYPE_CHECKING:
    from astropy.io.fits import Header

FORMAT = 1
"""The version of the output's layout, in the card CNFORMAT."""
LONGEST_TEXT = 28_799
"""The most characters that CFITSIO reads as one string."""
_LENGTHS = {
    "offsets": 1,
    "dx": 1,
    "dy": 1,
    "blur_x": 2,
    "blur_y": 2,
    "shift": 1,
    "beam_fwhm": 1,
    "CNMFWHM": 1,
}
"""The power of a length that each of these parameters and cards is."""


class Layer(NamedTuple):
    """One image of an output. `version` tells apart those of one name, from 1."""

    name: str
    pixels: TiledImage
    header: Header
    version: int | None = None


class Product(NamedTuple):
    """The images and tables of an output."""

    layers: Iterable[Layer]
    """The images, with the sky first. They can be iterated over only once."""
    tables: dict[str, dict[str, list[Any]]]
    """The columns of numbers or of text, by the names of their table and of themselves."""


def rescaled(value: Any, factor: float, name: str = "") -> Any:
    """Return an output's parameters, or the one of this name, with each length multiplied by a factor."""
    if isinstance(value, dict):
        return {key: rescaled(item, factor, key) for key, item in value.items()}
    if isinstance(value, list):
        return [rescaled(item, factor, name) for item in value]
    return value * factor ** _LENGTHS[name] if name in _LENGTHS and isinstance(value, int | float) else value


def strict_json(value: Any) -> Any:
    """Return the value with None for each NaN and infinity, for which JSON has no words."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_column(values: Collection[Any]) -> list[str]:
    """Return the cells of a column that holds each value as JSON.

    A column so wide that CFITSIO reads it in pieces has no blanks, which it would strip from their ends.
    """
    texts = [json.dumps(strict_json(value), default=str) for value in values]
    if max(map(len, texts)) <= LONGEST_TEXT:
        return texts
    compact = (json.dumps(strict_json(value), default=str, separators=(",", ":")) for value in values)
    return [text.replace(" ", r"\u0020") for text in compact]
