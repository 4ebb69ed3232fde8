"""Sources that were too bright for the detector: clipped at one value, or with their core blanked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box
from ...core.frame import Array, Pixels
from .grain import Grain, measure_grain

BRIGHT = 10.0
"""In σ, the least height of a clipped value, and of the pixels around a blanked core."""
_FALSE_ALARM = 1e-5
"""The probability that noise ties the highest pixels of a star that is merely bright."""
_FULL_SCALES = {2.0**bits - 1 for bits in (14, 15, 16, 31, 32)}
"""The last counts of converters and of integer types, where even one pixel is saturated."""
_SURROUND, _FALL = 3, 1.1
"""Within this many pixels of a core, its source fades by at least this factor."""
_SMALLEST_HOLE = 3
"""Fewer missing pixels on a peak are bad pixels, which their neighbours stand in for."""
LARGEST_CORE = 64
"""The radius in pixels. A larger hole is a gap in the data."""


class Core(NamedTuple):
    """A circle around saturated pixels."""

    x: float
    y: float
    radius: float


@dataclass(frozen=True)
class Railed:
    """An exposure with infinity for its saturated pixels.

    Differences keep that mark, but for a pixel that is stuck at the rail, which becomes NaN.
    """

    pixels: Pixels
    rail: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        values = np.asarray(self.pixels[section], np.float64)
        return np.where(values >= self.rail, np.inf, values)


def find_rail(exposure: Array) -> float | None:
    """The value at which a raw exposure is clipped, if it is."""
    top = _highest(exposure)
    if top in _FULL_SCALES:
        return top
    grain = measure_grain(exposure) if np.count_nonzero(exposure == top) > 1 else None
    return top if grain and _is_plateau(exposure, top, grain) else None


def clipped_pixels(image: Array, grain: Grain) -> Array:
    """Those at the highest or lowest value of a difference, if more share it than a peak's noise allows."""
    clipped = np.zeros(image.shape, bool)
    for extreme in _highest(image), -_highest(-image):
        if _is_plateau(image, extreme, grain):
            clipped |= image == extreme
    return clipped


def find_cores(image: Array, void: Array, grain: Grain) -> tuple[list[Core], Array]:
    """The holes on the peaks of bright sources, and their pixels. `void` marks pixels known to be bad."""
    missing = np.isnan(image)
    holes, pixels = void | missing | np.isinf(image) | (image == 0), np.zeros(image.shape, bool)
    if not holes.any():
        return [], pixels
    height = np.where(holes, 0, image - grain.level)
    if not (seeds := holes & _beside(np.abs(height) > BRIGHT * grain.noise)).any():
        return [], pixels
    labels, _ = scipy.ndimage.label(holes)
    cores, spans = [], scipy.ndimage.find_objects(labels)
    for label in np.unique(labels[seeds]):
        rows, columns = spans[label - 1]
        box = Box(rows.start, rows.stop, columns.start, columns.stop)
        if max(box.shape) > 2 * LARGEST_CORE:
            continue
        box = box.grown((_SURROUND, _SURROUND)).overlap(Box.of(image.shape))
        hole = labels[box.slices] == label
        if missing[box.slices][hole].all() and hole.sum() < _SMALLEST_HOLE:
            continue
        if _is_on_a_peak(hole, np.where(holes[box.slices], np.nan, height[box.slices]), grain):
            y, x = np.nonzero(hole)
            radius = np.hypot(x - x.mean(), y - y.mean()).max() + 0.5
            cores.append(Core(float(box.left + x.mean()), float(box.top + y.mean()), float(radius)))
            pixels[box.slices] |= hole
    return cores, pixels


def _highest(image: Array) -> float:
    return float(np.fmax.reduce(image, axis=None))


def _is_plateau(image: Array, value: float, grain: Grain) -> bool:
    if not BRIGHT * grain.noise < abs(value - grain.level) < np.inf:
        return False
    # Single precision hides the noise on a very bright star, whose top four pixels may then be equal.
    rounded = min(grain.improbable(_FALSE_ALARM, abs(value) * 2.0**-23 / grain.noise), 5)
    needed = max(grain.improbable(_FALSE_ALARM, _FALSE_ALARM), rounded)
    if np.count_nonzero(tied := image == value) < needed:
        return False
    # The flat top of a planet has many equal pixels too, but more just below them.
    near = np.count_nonzero(np.abs(image - value) < 2 * grain.noise) - np.count_nonzero(tied)
    return bool(np.count_nonzero(tied & _beside(tied)) >= needed + near)


def _is_on_a_peak(hole: Array, height: Array, grain: Grain) -> bool:
    """`height` is that above the background around the hole, and NaN where there are no data."""
    distance = np.where(np.isnan(height), 0, scipy.ndimage.distance_transform_edt(~hole))
    rim, outer = (height[(low < distance) & (distance <= high)] for low, high in ((0, 1.5), (1.5, _SURROUND)))
    if not rim.size or not outer.size:
        return False
    sign = np.sign(np.median(rim))
    rim, outer, touching = sign * rim, sign * outer, sign * height[distance == 1]
    fades = np.median(rim) > _FALL * np.median(outer) + grain.noise
    return bool(fades and touching.min(initial=np.inf) > BRIGHT * grain.noise and rim.max() > outer.max())


def _beside(mask: Array) -> Array:
    """The pixels that share a side with a true one."""
    found = np.zeros(mask.shape, bool)
    found[1:] |= mask[:-1]
    found[:-1] |= mask[1:]
    found[:, 1:] |= mask[:, :-1]
    found[:, :-1] |= mask[:, 1:]
    return found
