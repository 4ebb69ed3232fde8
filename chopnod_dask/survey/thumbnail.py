"""Small pictures of a field's data and sky, for the report."""

from __future__ import annotations

import base64
import io
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..core.frame import Array, Pixels
from ..files.images import open_input
from ..instruments.registry import differences_of_files
from ..pipeline.preview import preview, signed_stretch, stretch
from .field import Field

_SIDE = 112
"""Pixels. Two pictures then take some 6 kB of a report, which may hold 10,000 fields."""
_MOST_FILES = 4
"""That make one difference: the four exposures, or the two nods."""


def sky_thumbnail(sky: Array) -> str:
    return _encoded(ImageOps.colorize(_picture(stretch(sky)), "#000004", "#fcf8d8", mid="#d0503a"))


def data_thumbnail(field: Field, scratch: Path) -> str:
    """Of the field's first frame; empty if that cannot be read. `scratch` is made and removed."""
    reading = field.options.reading

    def difference(count: int) -> Pixels:
        files = [open_input(spec, scratch, reading.hdu) for spec in field.inputs[:count]]
        return differences_of_files(files, reading, scratch)[0].image.pixels

    def as_stored() -> Pixels:
        file = open_input(field.inputs[0], scratch, reading.hdu)
        return file.plane(file.science())

    counts = range(1, min(len(field.inputs), _MOST_FILES) + 1)
    readers: list[Callable[[], Pixels]] = [partial(difference, count) for count in counts]
    try:
        for read in (*readers, as_stored):
            # The picture is an extra, and the field has its own message for whatever is wrong with a file.
            with suppress(Exception):
                return _encoded(_picture(signed_stretch(preview(read(), 2 * _SIDE))))
        return ""
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _picture(brightness: Array) -> Image.Image:
    """With the first row at the bottom, as FITS viewers show it."""
    picture = Image.fromarray((255 * np.nan_to_num(brightness)[::-1]).astype(np.uint8))
    picture.thumbnail((_SIDE, _SIDE))
    return picture


def _encoded(picture: Image.Image) -> str:
    """A JPEG in base 64."""
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=70, optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()
