"""The images that a caller gives to `photometry`, as photometry reads them."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..catalogue.images.maps import Maps, file_maps, plain_maps, reconstruction_maps
from ..io.arrays import array_image, opened_file
from ..io.stored import output_of
from .arguments import as_path
from .arrays import with_wcs
from .result import Result, source_result


def image_to_measure(given: Any, number: int) -> Path | Maps:
    """Return the path of a file, which is opened later, or the maps of an image in memory."""
    if isinstance(given, str | os.PathLike):
        return as_path("sky", given)
    if isinstance(given, Result):
        return reconstruction_maps(output_of(f"result {number}", given._output()))
    name = f"image {number}"
    file = opened_file(given, name)
    if file:
        return file_maps(file)
    image, result = array_image(with_wcs(given), name), source_result(given)
    if result is None:
        return plain_maps(image)
    # The caller may have corrected the WCS or the unit.
    return reconstruction_maps(replace(output_of(name, result._output()), keywords=image.keywords))
