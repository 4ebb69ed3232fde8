"""A field's pictures for the report: two small ones for its row, and a sheet of large ones."""

from __future__ import annotations

import base64
import hashlib
import io
import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from scipy.ndimage import uniform_filter

from ...core.beams import BeamPattern
from ...core.box import Shape
from ...core.frame import Array, Pixels
from ...frames.instruments.registry import differences_of_files
from ...imaging.peaks import highest_pixel
from ...imaging.sample import levels, preview
from ...io.images import open_input
from ...io.stored import StoredOutput
from ..field import SurveyField
from ..folder import SurveyFolder, replacing_restricted

_SMALL = 112
"""The most pixels on a side of a small picture. Two take some 4 kB, and a report may hold 10,000 fields."""
_LARGE = 1024
"""The most pixels on a side of a large picture."""
_MOST_FILES = 4
"""The most files that make one difference: the four exposures, or the two nods."""
_BLOCK = 8
"""The side of JPEG's blocks in pixels. Pictures that shared one would bleed into each other."""
_GREY = "#000000", "#808080", "#ffffff"
"""The dark, middle and bright colours of an image that has both signs."""
_HEAT = "#000004", "#d0503a", "#fcf8d8"
"""The dark, middle and bright colours of a sky."""


class BinnedImage(NamedTuple):
    """An image, binned if it is larger than a picture may be."""

    pixels: Array
    shape: Shape
    """The shape of the image before it was binned."""

    @classmethod
    def of(cls, image: Pixels) -> BinnedImage:
        return cls(preview(image, _LARGE), (image.shape[0], image.shape[1]))

    @property
    def step(self) -> int:
        """The number of the image's pixels on a side of each bin."""
        return math.ceil(max(self.shape) / _LARGE)

    def inner(self) -> Array:
        """Return the pixels, with NaN near the edge of the data, where a dithered frame is noisy."""
        width = max(min(self.pixels.shape) // 8, 1)
        covered = uniform_filter(np.isfinite(self.pixels).astype(np.float32), width, mode="constant")
        return np.where(covered > 0.95 * covered.max(), self.pixels, np.nan)


Images = dict[str, BinnedImage]
"""A field's images by name. It may have "data", "restored", "sky", "residual" and "background"."""


class _Stretch(NamedTuple):
    """An arcsinh scale of brightness: linear within `knee` of `level`, and logarithmic beyond."""

    level: float
    knee: float
    low: float
    """The value that gets the darkest colour, counted from `level`."""
    high: float
    """The value that gets the brightest colour, counted from `level`."""
    colours: tuple[str, str, str]

    @classmethod
    def of(cls, name: str, image: Array) -> _Stretch:
        """Return the scale for the image of this name."""
        sample = _sample(image)
        if name in ("sky", "restored"):
            knee, peak = levels(np.append(sample, _peak(image)))
            # The scale starts a little below zero where the image has noise.
            return cls(0.0, knee, -knee if name == "restored" else 0.0, peak, _HEAT)
        # With the median at mid-grey, negative beams show as well as sources.
        level = float(np.median(sample))
        knee, peak = levels(np.append(sample, [_peak(image), -_peak(-image)]) - level)
        # An empty frame is to look faint, and not as if its noise were sources.
        knee = max(knee, 3 * float(np.median(np.abs(sample - level))))
        return cls(level, knee, -max(peak, 5 * knee), max(peak, 5 * knee), _GREY)

    def paint(self, image: Array) -> Image.Image:
        """Paint an image with its first row at the bottom, as FITS viewers show it."""
        low, high = self._ends
        brightness = np.clip((np.arcsinh((image[::-1] - self.level) / self.knee) - low) / (high - low), 0, 1)
        grey = Image.fromarray((255 * np.nan_to_num(brightness)).astype(np.uint8))
        dark, middle, bright = self.colours
        return grey if self.colours == _GREY else ImageOps.colorize(grey, dark, bright, middle)

    def ticks(self) -> list[float]:
        """Return the values at five even steps from the darkest to the brightest."""
        return [
            float(f"{value:.3g}") for value in self.level + self.knee * np.sinh(np.linspace(*self._ends, 5))
        ]

    @property
    def _ends(self) -> tuple[float, float]:
        return math.asinh(self.low / self.knee), math.asinh(self.high / self.knee)


def draw(
    images: Images, marks: Mapping[str, dict[str, Any]], folder: SurveyFolder, stem: str
) -> dict[str, Any]:
    """Paint the images, save their sheet, and return the entries of the field's record.

    `marks` has what the report is to draw on each picture.
    """
    if not images:
        return {}
    scales = {name: _Stretch.of(name, image.pixels) for name, image in images.items()}
    painted = {name: scales[name].paint(image.pixels) for name, image in images.items()}
    lefts = np.cumsum([0, *(math.ceil(each.width / _BLOCK) * _BLOCK for each in painted.values())]).tolist()
    sheet = Image.new("RGB", (lefts[-1], max(each.height for each in painted.values())))
    panels = []
    for left, (name, picture) in zip(lefts, painted.items(), strict=False):
        sheet.paste(picture, (left, 0))
        layout = {"name": name, "left": left, "size": picture.size, "step": images[name].step}
        scale = {"colours": scales[name].colours, "ticks": scales[name].ticks()}
        panels.append(layout | scale | marks.get(name, {}))
    # The colours are not subsampled, since a star's colour may be one pixel wide.
    jpeg = _jpeg(sheet, quality=75, subsampling=0)
    # An older report cannot mean this name.
    path = folder.pictures / f"{stem}.{hashlib.sha256(jpeg).hexdigest()[:8]}.jpg"
    with replacing_restricted(path, folder.permissions(stem)) as draft:
        draft.write_bytes(jpeg)
    small = {"data_thumbnail": _thumbnail(painted.get("data")), "thumbnail": _thumbnail(painted.get("sky"))}
    return {"sheet": path.name, "panels": panels, **small}


def first_frame(field: SurveyField, folder: SurveyFolder) -> Images:
    """Read the field's first difference as the image "data", or else its first file as stored, or nothing."""
    reading = field.options.reading
    scratch = folder.work / f"{field.stem}.preview"
    try:
        for count in range(1, min(len(field.inputs), _MOST_FILES) + 1):
            # The picture is an extra, and the field has its own message for whatever is wrong with a file.
            with suppress(Exception):
                scratch.mkdir(0o700, exist_ok=True)
                files = [open_input(spec, scratch, reading.hdu) for spec in field.inputs[:count]]
                return {"data": BinnedImage.of(differences_of_files(files, reading, scratch)[0].image.pixels)}
        with suppress(Exception):
            file = open_input(field.inputs[0], scratch, reading.hdu)
            return {"data": BinnedImage.of(file.plane(file.science()))}
        return {}
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def beam_marks(images: Images, output: StoredOutput) -> dict[str, dict[str, Any]]:
    """Return for each picture the beams of the brightest source, and whether it is on the sky's grid."""
    first = output.inputs[0]
    sky, data = images.get("restored") or images["sky"], images.get("data")
    beams = _beams(first.pattern, sky)
    marks = {name: {"on_grid": True, "beams": beams} for name in images}
    if data and (data.shape != sky.shape or output.image("COVERAGE") is not None):
        marks |= {"data": {"beams": _beams(first.own_pattern, data)}, "residual": {}, "background": {}}
    return marks


def _beams(pattern: BeamPattern, image: BinnedImage) -> list[tuple[float, float, float]]:
    """Return the place and the weight of each beam of the brightest source, in the image's own pixels."""
    if not pattern.has_throw:
        return []
    smooth = uniform_filter(uniform_filter(np.nan_to_num(image.inner()), 3), 3)
    x, y = ((index + 0.5) * image.step - 0.5 for index in highest_pixel(smooth))
    return [(round(x + dx, 1), round(y + dy, 1), weight) for dx, dy, weight in pattern.beams]


def _sample(image: Array) -> Array:
    """Return enough finite values for a median, and at least one."""
    step = max(math.isqrt(image.size) // 256, 1)
    part = image[::step, ::step]
    finite = part[np.isfinite(part)]
    return finite.astype(float) if finite.size else np.zeros(1)


def _peak(image: Array) -> float:
    peak = float(np.max(image, initial=-np.inf, where=np.isfinite(image)))
    return peak if math.isfinite(peak) else 0.0


def _thumbnail(picture: Image.Image | None) -> str:
    if picture is None:
        return ""
    picture.thumbnail((_SMALL, _SMALL))
    return base64.b64encode(_jpeg(picture, quality=70)).decode()


def _jpeg(picture: Image.Image, **details: int) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", optimize=True, **details)
    return buffer.getvalue()
