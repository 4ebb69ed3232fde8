"""A small picture of a sky, for the report."""

from __future__ import annotations

import base64
import io

import numpy as np
from PIL import Image, ImageOps

from ..core.frame import Array
from ..pipeline.preview import stretch

_SIDE = 128


def thumbnail(sky: Array) -> str:
    """A JPEG in base 64, with the first row at the bottom as FITS viewers show it."""
    levels = (255 * np.nan_to_num(stretch(sky))[::-1]).astype(np.uint8)
    picture = Image.fromarray(levels)
    picture.thumbnail((_SIDE, _SIDE))
    buffer = io.BytesIO()
    ImageOps.colorize(picture, "#000004", "#fcf8d8", mid="#d0503a").save(buffer, "JPEG", quality=80)
    return base64.b64encode(buffer.getvalue()).decode()
