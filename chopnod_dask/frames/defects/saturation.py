"""Values that left the detector's range: saturated cores, and differences that wrapped round in integers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from ...imaging.sample import strips, windows
from .flat import NeighbourNoise, measure_noise

BRIGHT = 10.0
"""The least height in σ of a clipped value, and of the pixels around a blanked core."""
_FALSE_ALARM = 1e-5
"""The probability that noise ties the highest pixels of a star that is merely bright."""
_FULL_SCALES = {2.0**bits - 1 for bits in (14, 15, 16, 31, 32)}
"""The last counts of converters and of integer types, where even one pixel is saturated."""
_SURROUND, _FALL = 3, 1.1
"""Within this many pixels of a core, its source fades by at least this factor."""
_SMALLEST_HOLE = 3
"""Fewer missing pixels on a peak are bad pixels, which their neighbours stand in for."""
LARGEST_CORE = 64
"""The largest radius of a saturated core, in pixels. A larger hole is a gap in the data."""

_FLANK = 0.05
"""Pixels down to this share of the brightest that is left are fitted."""
_HIGHEST = 1000.0
"""A limit on the peak, in units of that pixel."""

_BITS, _BINS = (16, 32), 64
_EDGE = 1 / 16
"""Noise about zero wraps from within this share of the range's bottom to within it of the top."""
_VARIED = 4
"""So many different values must lie across such steps. Hot pixels at the rail all have one."""


class Core(NamedTuple):
    """A circle around saturated pixels."""

    x: float
    y: float
    radius: float


@dataclass(frozen=True)
class SaturationMasked:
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


def saturation_level(exposure: Array) -> float | None:
    """Return the value at which a raw exposure is clipped, if it is."""
    top = _highest(exposure)
    if top in _FULL_SCALES:
        return top
    noise = measure_noise(exposure) if np.count_nonzero(exposure == top) > 1 else None
    return top if noise and _is_plateau(exposure, top, noise) else None


def clipped_pixels(image: Array, noise: NeighbourNoise) -> Array:
    """Return a mask of the pixels at the highest or lowest value of a difference, if more share it than a
    peak's noise allows.
    """
    clipped = np.zeros(image.shape, bool)
    for extreme in _highest(image), -_highest(-image):
        if _is_plateau(image, extreme, noise):
            clipped |= image == extreme
    return clipped


def find_cores(image: Array, void: Array, noise: NeighbourNoise) -> tuple[list[Core], Array]:
    """Return the holes on the peaks of bright sources, and their pixels.

    `void` marks pixels known to be bad.
    """
    missing = np.isnan(image)
    holes = void | missing | np.isinf(image) | (image == 0)
    pixels = np.zeros(image.shape, bool)
    if not holes.any():
        return [], pixels
    height = np.where(holes, 0, image - noise.level)
    seeds = holes & _beside(np.abs(height) > BRIGHT * noise.sigma)
    if not seeds.any():
        return [], pixels
    labels, _ = scipy.ndimage.label(holes)
    cores = []
    spans = scipy.ndimage.find_objects(labels)
    for label in np.unique(labels[seeds]):
        rows, columns = spans[label - 1]
        box = Box(rows.start, rows.stop, columns.start, columns.stop)
        if max(box.shape) > 2 * LARGEST_CORE:
            continue
        box = box.grown((_SURROUND, _SURROUND)).overlap(Box.of(image.shape))
        hole = labels[box.slices] == label
        if missing[box.slices][hole].all() and hole.sum() < _SMALLEST_HOLE:
            continue
        if _is_on_a_peak(hole, np.where(holes[box.slices], np.nan, height[box.slices]), noise):
            y, x = np.nonzero(hole)
            radius = np.hypot(x - x.mean(), y - y.mean()).max() + 0.5
            cores.append(Core(float(box.left + x.mean()), float(box.top + y.mean()), float(radius)))
            pixels[box.slices] |= hole
    return cores, pixels


def _highest(image: Array) -> float:
    return float(np.fmax.reduce(image, axis=None))


def _is_plateau(image: Array, value: float, noise: NeighbourNoise) -> bool:
    if not BRIGHT * noise.sigma < abs(value - noise.level) < np.inf:
        return False
    # Single precision hides the noise on a very bright star, whose top four pixels may then be equal.
    rounded = min(noise.improbable(_FALSE_ALARM, abs(value) * 2.0**-23 / noise.sigma), 5)
    needed = max(noise.improbable(_FALSE_ALARM, _FALSE_ALARM), rounded)
    tied = image == value
    if np.count_nonzero(tied) < needed:
        return False
    # The flat top of a planet has many equal pixels too, but more just below them.
    near = np.count_nonzero(np.abs(image - value) < 2 * noise.sigma) - np.count_nonzero(tied)
    return bool(np.count_nonzero(tied & _beside(tied)) >= needed + near)


def _is_on_a_peak(hole: Array, height: Array, noise: NeighbourNoise) -> bool:
    """Return whether a hole lies on a peak.

    `height` is that above the background around the hole, and NaN where there are no data.
    """
    distance = np.where(np.isnan(height), 0, scipy.ndimage.distance_transform_edt(~hole))
    rim, outer = (height[(low < distance) & (distance <= high)] for low, high in ((0, 1.5), (1.5, _SURROUND)))
    if not rim.size or not outer.size:
        return False
    sign = np.sign(np.median(rim))
    rim = sign * rim
    outer = sign * outer
    touching = sign * height[distance == 1]
    fades = np.median(rim) > _FALL * np.median(outer) + noise.sigma
    return bool(fades and touching.min(initial=np.inf) > BRIGHT * noise.sigma and rim.max() > outer.max())


def _beside(mask: Array) -> Array:
    """Return the pixels that share a side with a true one."""
    found = np.zeros(mask.shape, bool)
    found[1:] |= mask[:-1]
    found[:-1] |= mask[1:]
    found[:, 1:] |= mask[:, :-1]
    found[:, :-1] |= mask[:, 1:]
    return found


@dataclass(frozen=True)
class CoresFilled:
    """An image with each core filled by the Gaussian that fits its flanks.

    Holes would displace the beams, and flat tops would make three beams look like two.
    """

    pixels: Pixels
    cores: tuple[Core, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        wanted = section_box(section, self.shape)
        extent = Box.of(self.shape)
        image = read_box(self.pixels, extent, wanted, np.float64)
        for x, y, radius in self.cores:
            box = Box.of((1, 1), (round(y), round(x))).grown((math.ceil(radius) + 2,) * 2).overlap(extent)
            shared = box.overlap(wanted)
            if shared.area:
                filled = _filled(read_box(self.pixels, extent, box, np.float64))
                image[shared.within(wanted).slices] = filled[shared.within(box).slices]
        return image


def _filled(patch: Array) -> Array:
    rim = patch.flat[np.nanargmax(np.abs(patch))]
    y, x = np.indices(patch.shape)
    terms = np.stack([x**0, x, y, x**2 + y**2], axis=-1)
    flanks = patch / rim > _FLANK
    logarithm = terms @ np.linalg.lstsq(terms[flanks], np.log(patch[flanks] / rim))[0]
    return np.where(np.isnan(patch), rim * np.exp(np.minimum(logarithm, math.log(_HIGHEST))), patch)


@dataclass(frozen=True)
class Unwrapped:
    """An image whose values from `cut` up are negative ones that had wrapped."""

    pixels: Pixels
    bits: int
    cut: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        values = np.asarray(self.pixels[section], np.float64)
        return np.where(values >= self.cut, values - 2.0**self.bits, values)

    def is_continuous(self) -> bool:
        """Return False if its sources span more than the integers do, so that no one cut can be right."""
        return not any(
            (np.abs(np.diff(image, axis=axis)) > 2.0**self.bits / 2).any()
            for image in _strips(self)
            for axis in (0, 1)
        )


def unwrapped(pixels: Pixels) -> Unwrapped | None:
    """Return the image with its negative values restored, or None unless they have wrapped.

    It goes by the values, which may have been saved as floats since.
    """
    if not _are_counts(read_box(pixels, Box.of(pixels.shape), windows(pixels, 64)[0], np.float64)):
        return None
    top = 0.0
    for image in _strips(pixels):
        if not _are_counts(image):
            return None
        top = max(top, np.nanmax(image, initial=0))
    # Single precision rounds the last counts of 32 bits up to the whole range.
    bits = next((bits for bits in _BITS if 1 - _EDGE < top / 2**bits <= 1), 0)
    if not bits:
        return None
    counts = np.zeros(_BINS)
    across = set()
    for image in _strips(pixels):
        share = image / 2**bits
        counts += np.histogram(share[np.isfinite(share)], _BINS, (0, 1))[0]
        for first, second in (share[:, 1:], share[:, :-1]), (share[1:], share[:-1]):
            high = np.maximum(first, second)[np.abs(first - second) > 1 - 2 * _EDGE]
            across.update(np.unique(high)[:_VARIED].tolist())
    if len(across) < _VARIED:
        return None
    # The widest gap among the values lies between the brightest positive one and the deepest negative one.
    filled = np.flatnonzero(counts)
    return Unwrapped(pixels, bits, float(filled[np.diff(filled).argmax() + 1] * 2**bits / _BINS))


def _are_counts(image: Array) -> bool:
    return not ((image < 0) | (np.floor(image) < image)).any()


def _strips(pixels: Pixels) -> Iterator[Array]:
    extent = Box.of(pixels.shape)
    return (read_box(pixels, extent, strip.grown((1, 0)), np.float64) for strip in strips(extent))
