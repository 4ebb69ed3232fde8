"""Bringing frames to one unit, and to one pixel area where the unit is per pixel."""

from __future__ import annotations

from ...core.errors import InputError
from ...io.images import Image
from ...io.units import conversion, is_per_pixel, parse_unit


def unit_factor(image: Image, first: Image, area: float | None, grid_area: float | None) -> float:
    """What turns `image` into the unit of `first` on the grid. Areas are of a pixel, in arcsec²."""
    resized = area is not None and grid_area is not None and area != grid_area
    if image.unit == first.unit and not resized:
        return 1.0
    own, wanted = parse_unit(image.unit), parse_unit(first.unit)
    if own is not None and wanted is not None:
        if (factor := conversion(own, wanted, area, grid_area)) is not None:
            return factor
        if is_per_pixel(own) != is_per_pixel(wanted) and conversion(own, wanted, 1, 1):
            raise _mismatch(image, first, "without a WCS to give the area of a pixel")
    elif image.unit.lower() == first.unit.lower():
        return 1.0
    raise _mismatch(image, first, "and one cannot be converted to the other")


def _mismatch(image: Image, first: Image, why: str) -> InputError:
    own, wanted = (repr(each.unit) if each.unit else "none" for each in (image, first))
    return InputError(
        f"{image.name}: its unit ({own}) differs from that of {first.name} ({wanted}), {why}",
        code="units-differ",
    )
