"""Our own keywords, which describe a difference image from any instrument."""

from __future__ import annotations

from ...core.beams import NO_THROW, BeamPattern, Offset
from ...core.errors import InputError
from ...io.images import Image
from ...options.reading import with_nod


def pattern_cards(pattern: BeamPattern) -> dict[str, tuple[float | str, str]]:
    """Values and comments of the cards from which `carded_pattern` reads a pattern back."""
    cards: dict[str, tuple[float | str, str]] = {
        "CHOPDX": (float(pattern.chop[0]), "[pixel] chop throw along axis 1"),
        "CHOPDY": (float(pattern.chop[1]), "[pixel] chop throw along axis 2"),
    }
    if pattern.nod is None:
        cards["NODMODE"] = ("NONE", "chopped without nodding")
    elif not pattern.symmetric:
        cards["NODDX"] = (float(pattern.nod[0]), "[pixel] nod along axis 1")
        cards["NODDY"] = (float(pattern.nod[1]), "[pixel] nod along axis 2")
    return cards


def carded_pattern(image: Image) -> BeamPattern | None:
    if image.keywords.text("CHOPDX") == "NONE":
        return NO_THROW
    if (chop := _offset(image, "CHOPDX", "CHOPDY")) is None:
        return None
    if image.keywords.text("NODMODE") == "NONE":
        return BeamPattern(chop, None)
    return with_nod(chop, _offset(image, "NODDX", "NODDY"))


def _offset(image: Image, *keys: str) -> Offset | None:
    if not any(key in image.keywords for key in keys):
        return None
    dx, dy = map(image.keywords.number, keys)
    if dx is None or dy is None:
        key = keys[dx is not None]
        fault = f"is {image.keywords[key]!r}, not a number" if key in image.keywords else "is missing"
        raise InputError(
            f"{image.name}: {key} {fault}; mend the header or give --throw DX,DY", code="bad-throw"
        )
    return dx, dy
