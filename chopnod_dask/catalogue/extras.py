"""What the user may know about the images that their headers do not say."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from ..core.errors import usage_error
from ..io.units import parse_unit
from ..options.apertures import positive

ByImage = Sequence[Any] | Mapping[str, Any]
"""A value for each image in order, where None leaves it to the header; or values for some, by their names."""


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The options of photometry that choose, describe or calibrate the images."""

    hdu: str | None = None
    """The name or the number of the extension that is measured in each file."""
    planes: ByImage = ()
    """The planes of cubes, from 1. A single one holds for all images."""
    wavelengths: ByImage = ()
    """The images' wavelengths in µm, which replace those of their headers."""
    units: ByImage = ()
    """The images' units, which replace those of their headers."""
    standards: Sequence[Path] = ()
    """The files of the standard stars, one for each band."""
    standard_fluxes: Sequence[float] = ()
    """The flux of each standard star in Jy."""

    def __post_init__(self) -> None:
        if self.standard_fluxes and len(self.standard_fluxes) != len(self.standards):
            raise usage_error("give one --standard-flux for each --standard")
        for wavelength in _values(self.wavelengths):
            positive("wavelength", wavelength)
        for plane in _values(self.planes):
            if isinstance(plane, bool) or not isinstance(plane, Integral) or int(plane) < 1:
                raise usage_error(f"--plane must be a whole number from 1, not {plane!r}")
        for unit in _values(self.units):
            if parse_unit(unit) is None:
                raise usage_error(f"--unit must be a unit such as Jy/pixel or MJy/sr, not {unit!r}")


def _values(given: ByImage) -> list[Any]:
    return [value for value in (given.values() if isinstance(given, Mapping) else given) if value is not None]


def for_each(flag: str, given: ByImage, names: Sequence[Collection[str]], count: int) -> list[Any]:
    """Return the value for each image, or None where there is none.

    `names` has the names by which each image may be called. The first `count` are to be measured, and the
    others are standard stars, which take a value only by name.
    """
    if not isinstance(given, Mapping):
        if given and len(given) != count:
            raise usage_error(
                f"give one {flag} for each image, which is {count} in all, or name the images that it is for"
            )
        return [*given, *[None] * (len(names) - len(given))]
    unknown = given.keys() - {name for own in names for name in own}
    if unknown:
        known = ", ".join(min(own, key=len) for own in names[:5])
        raise usage_error(
            f"{flag} names {min(unknown)!r}, which is no image; they have names such as {known}"
        )
    return [next((value for name, value in given.items() if name in own), None) for own in names]
