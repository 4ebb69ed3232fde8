"""Finding the pixels of an image that hold no measurement: padding, dead pixels and saturated cores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Pixels, read_box
from ...core.problems import note
from ...imaging.sample import windows
from ...io.images import Image
from ...io.pixels import Cropped, Section
from .flat import is_clipped_at_zero, is_padded_with_zeros
from .grain import measure_grain
from .saturation import Core
from .scan import scan

_WINDOW = 512
"""The side, in pixels, of each part of a large image that is sampled."""


class Screened(NamedTuple):
    image: Image
    """The image with NaN in those pixels."""
    cores: list[Core]
    """The circles in which sources are saturated."""
    clipped: bool = False
    """Whether it is a fit or a model that stops at zero. Its zeros are then sky, and it shows no noise."""


def screen(image: Image, box: Box | None = None) -> Screened:
    """Search an image for bad pixels as a frame is searched. Only `box` is read, if it is given."""
    extent = Box.of(image.pixels.shape)
    box = box.overlap(extent) if box else extent
    if not box.area:
        return Screened(image, [])
    part = Cropped(image.pixels, box)
    samples = np.array([read_box(part, Box.of(box.shape), each, float) for each in windows(part, _WINDOW)])
    if is_clipped_at_zero(samples):
        return Screened(image, [], clipped=True)
    grain = measure_grain(part)
    if grain is None:
        # A bright or finely resampled map is too smooth for the test of equal neighbours.
        padded = is_padded_with_zeros(samples)
        return Screened(replace(image, pixels=_WithoutZeros(image.pixels)) if padded else image, [])
    pixels, count, cores = scan(image.pixels, grain, box)
    problems = image.problems
    if count:
        cause = f"{count} pixels that hold a constant are taken as dead or outside the data"
        problems += (note("dead-pixels", cause, count=count),)
    return Screened(replace(image, pixels=pixels, problems=problems), cores)


@dataclass(frozen=True)
class _WithoutZeros:
    pixels: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section])
        return np.where(values == 0, np.nan, values)
