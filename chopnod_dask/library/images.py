"""The images that a caller gives to `photometry`, as photometry reads them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..catalogue.maps import Maps, plain_maps, reconstruction_maps
from ..files.arrays import array_image
from ..files.stored import output_of
from .arguments import as_path
from .arrays import with_wcs
from .result import Result


def image_to_measure(given: Any, number: int) -> Path | Maps:
    """Return the path of a file, which is opened later, or the maps of an image in memory."""
    if isinstance(given, str | os.PathLike):
        return as_path("sky", given)
    if not isinstance(given, Result):
        return plain_maps(array_image(with_wcs(given), f"image {number}"))
    return reconstruction_maps(output_of(f"result {number}", given._output()))
