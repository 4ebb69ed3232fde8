"""Opening an image that a caller gives as a result, an array or an HDU."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io.images import array_image, opened_file
from .arguments import as_path, is_path
from .frames import with_wcs
from .result import Result, source_result

if TYPE_CHECKING:
    from ..catalogue.images.maps import Maps


def path_or_maps(argument: str, given: Any, name: str) -> Path | Maps:
    """Return the path of a file, or an opened image in memory, which messages call by `name`."""
    return as_path(argument, given) if is_path(given) else maps_of(given, name, None, None)


def maps_of(given: Any, name: str, hdu: str | None, plane: int | None) -> Maps:
    """Return what photometry needs of an image in memory. A result's unchanged copy stands for all of it."""
    from ..catalogue.images.maps import file_maps, plain_maps, reconstruction_maps
    from ..io.stored import output_of

    if isinstance(given, Result):
        return reconstruction_maps(output_of(name, given._output()))
    file = opened_file(given, name, hdu, plane)
    if file:
        return file_maps(file)
    image = array_image(with_wcs(given), name, hdu, plane)
    result = source_result(given)
    if result is None:
        return plain_maps(image)
    # The caller may have corrected the WCS or the unit.
    return reconstruction_maps(replace(output_of(name, result._output()), keywords=image.keywords))
