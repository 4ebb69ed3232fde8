"""Checking what the user has said about the images, and giving each image its own values."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from ..core.errors import usage_error
from ..io.units import parse_unit
from ..options.apertures import positive
from ..options.photometry import ByImage, ImageOptions


def checked(options: ImageOptions) -> ImageOptions:
    """Return the options with the standards' fluxes as floats, or refuse a value that cannot be used."""
    fluxes = positive("standard_flux", options.standard_flux) if options.standard_flux else ()
    if fluxes and len(fluxes) != len(options.standard):
        raise usage_error("give one --standard-flux for each --standard")
    for wavelength in _values(options.wavelength):
        positive("wavelength", wavelength)
    for plane in _values(options.plane):
        if isinstance(plane, bool) or not isinstance(plane, Integral) or int(plane) < 1:
            raise usage_error(f"--plane must be a whole number from 1, not {plane!r}")
    for share in _values(options.calibration_error):
        if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise usage_error(f"--calibration-error must be a share under 1, like 0.1 for 10%, not {share!r}")
    for unit in _values(options.unit):
        if parse_unit(unit) is None:
            raise usage_error(f"--unit must be a unit such as Jy/pixel or MJy/sr, not {unit!r}")
    return replace(options, standard_flux=fluxes)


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
