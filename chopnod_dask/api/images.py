"""Opening an image that a caller gives as a file's name, a result, an array or one of Astropy's objects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io.images import Image, array_image, opened_file
from .arguments import as_path, is_path, listed

if TYPE_CHECKING:
    from ..catalogue.images.maps import Maps


def is_cutout(given: Any) -> bool:
    return hasattr(given, "slices_original")


def image_of(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> Image:
    """Return an image in memory, which messages call by `name`, with any WCS, unit and mask."""
    if is_cutout(given):
        from astropy.nddata import NDData

        given = NDData(given.data, wcs=given.wcs)
    return array_image(given, name, hdu, plane)


def maps_of(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> Maps:
    """Return what photometry needs of an image in memory. A result's unchanged copy stands for all of it."""
    from ..catalogue.images.maps import file_maps, plain_maps, reconstruction_maps
    from ..io.stored import output_of
    from .result import Result, source_result

    if isinstance(given, Result):
        return reconstruction_maps(output_of(name, given._output()))
    file = opened_file(given, name, hdu, plane)
    if file:
        return file_maps(file)
    image = image_of(given, name, hdu, plane)
    result = source_result(given)
    if result is None:
        return plain_maps(image)
    # The caller may have corrected the WCS or the unit.
    return reconstruction_maps(replace(output_of(name, result._output()), keywords=image.keywords))


def path_or_maps(argument: str, given: Any, name: str) -> Path | Maps:
    """Return the path of a file, or an opened image in memory."""
    return as_path(argument, given) if is_path(given) else maps_of(given, name)


def with_stars(values: Mapping[str, Any], psf: Any) -> dict[str, Any]:
    """Return the values of options with the stars of `psf` among them, and with each star's place listed."""
    stars = tuple(path_or_maps("psf", star, f"star {number}") for number, star in enumerate(listed(psf), 1))
    places = {
        name: tuple(values[name]) if isinstance(values[name], list) else (values[name],)
        for name in values.keys() & {"psf_xy", "psf_radec"}
    }
    return {**values, **places, "psf": stars}
