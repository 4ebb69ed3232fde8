"""Values that left the detector's range: saturated cores, and differences that wrapped round in integers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box, section_box
from ...core.errors import InputError
from ...core.frame import Array, Pixels
from ...core.problems import doubtful
from ...imaging.sample import strips, windows
from ...io.images import Image
from ...io.pixels import Pixelwise, Section, read_part
from .flat import NeighbourNoise, beside, measure_noise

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


def saturation_marked(exposure: Pixels) -> Pixels:
    """Return a raw exposure with infinity wherever it is clipped.

    Differences keep that mark, but for a pixel that is stuck at the rail, which becomes NaN.
    """
    values = read_part(exposure)
    top = float(np.fmax.reduce(values, axis=None))
    if top not in _FULL_SCALES:
        noise = measure_noise(values) if np.count_nonzero(values == top) > 1 else None
        if not (noise and _is_plateau(values, top, noise)):
            return exposure
    return Pixelwise(_infinite_from, exposure, rail=top)


def _infinite_from(values: Array, rail: float) -> Array:
    return np.where(values >= rail, np.inf, values)


def clipped_pixels(image: Array, noise: NeighbourNoise) -> Array:
    """Return a mask of the pixels at an image's extremes, if more share one than a peak's noise allows."""
    clipped = np.zeros(image.shape, bool)
    for extreme in float(np.fmax.reduce(image, axis=None)), float(np.fmin.reduce(image, axis=None)):
        if _is_plateau(image, extreme, noise):
            clipped |= image == extreme
    return clipped


def find_cores(image: Array, void: Array, noise: NeighbourNoise) -> tuple[list[Core], Array]:
    """Return the holes on the peaks of bright sources, and their pixels. `void` marks known bad pixels."""
    missing = np.isnan(image)
    holes = void | missing | np.isinf(image) | (image == 0)
    pixels = np.zeros(image.shape, bool)
    if not holes.any():
        return [], pixels
    height = np.where(holes, 0, image - noise.level)
    seeds = holes & beside(np.abs(height) > BRIGHT * noise.sigma)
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
    return bool(np.count_nonzero(tied & beside(tied)) >= needed + near)


def _is_on_a_peak(hole: Array, height: Array, noise: NeighbourNoise) -> bool:
    """Return whether a hole lies on a peak, given the heights above the background around it, or NaN."""
    distance = np.where(np.isnan(height), 0, scipy.ndimage.distance_transform_edt(~hole))
    rim, outer = (height[(low < distance) & (distance <= high)] for low, high in ((0, 1.5), (1.5, _SURROUND)))
    if not rim.size or not outer.size:
        return False
    sign = np.sign(np.median(rim))
    rim, outer, touching = sign * rim, sign * outer, sign * height[distance == 1]
    fades = np.median(rim) > _FALL * np.median(outer) + noise.sigma
    return bool(fades and touching.min(initial=np.inf) > BRIGHT * noise.sigma and rim.max() > outer.max())


class CoresFilled:
    """An image with each core filled by the Gaussian that fits its flanks.

    Holes would displace the beams, and flat tops would make three beams look like two.
    """

    def __init__(self, pixels: Pixels, cores: Sequence[Core]) -> None:
        self.shape = pixels.shape
        self._pixels = pixels
        self._cores = cores

    def __getitem__(self, section: Section, /) -> Array:
        wanted = section_box(section, self.shape)
        image = read_part(self._pixels, wanted)
        for x, y, radius in self._cores:
            box = Box.of((1, 1), (round(y), round(x))).grown((math.ceil(radius) + 2,) * 2)
            box = box.overlap(Box.of(self.shape))
            shared = box.overlap(wanted)
            if shared.area:
                filled = _filled(read_part(self._pixels, box))
                image[shared.within(wanted).slices] = filled[shared.within(box).slices]
        return image


def _filled(patch: Array) -> Array:
    rim = patch.flat[np.nanargmax(np.abs(patch))]
    y, x = np.indices(patch.shape)
    terms = np.stack([x**0, x, y, x**2 + y**2], axis=-1)
    flanks = patch / rim > _FLANK
    logarithm = terms @ np.linalg.lstsq(terms[flanks], np.log(patch[flanks] / rim))[0]
    return np.where(np.isnan(patch), rim * np.exp(np.minimum(logarithm, math.log(_HIGHEST))), patch)


def unwrapped(image: Image) -> Image:
    """Return an image with its negative values restored, if they have wrapped round in unsigned integers.

    It goes by the values, which may have been saved as floats since.
    """
    bits = _filled_bits(image.pixels)
    if not bits:
        return image
    counts = np.zeros(_BINS)
    across = set()
    for strip in _strips(image.pixels):
        share = strip / 2**bits
        counts += np.histogram(share[np.isfinite(share)], _BINS, (0, 1))[0]
        for first, second in (share[:, 1:], share[:, :-1]), (share[1:], share[:-1]):
            high = np.maximum(first, second)[np.abs(first - second) > 1 - 2 * _EDGE]
            across.update(np.unique(high)[:_VARIED].tolist())
    if len(across) < _VARIED:
        return image
    # The widest gap among the values lies between the brightest positive one and the deepest negative one.
    filled = np.flatnonzero(counts)
    cut = float(filled[np.diff(filled).argmax() + 1] * 2**bits / _BINS)
    signed = Pixelwise(_signed, image.pixels, bits=bits, cut=cut)
    fault = f"its negative values had wrapped round in unsigned integers of {bits} bits"
    # Where sources span more than the integers do, no one cut is right, and steps remain.
    steps = (np.abs(np.diff(strip, axis=axis)) for strip in _strips(signed) for axis in (0, 1))
    if any((step > 2.0**bits / 2).any() for step in steps):
        cause = f"{fault}, and its sources are too bright for that to be undone"
        remedy = "give the exposures themselves with --exposures"
        raise InputError(
            cause, remedy, code="wrapped-integers", file=image.name, options={"exposures": "yes"}
        )
    return image.corrected(signed, doubtful("wrapped-integers", f"{fault}, which was undone", bits=bits))


def _filled_bits(pixels: Pixels) -> int:
    """Return the bits of the unsigned integers whose range an image's values fill to the top, or else 0."""
    top = 0.0
    # A small window rules out most images.
    for image in chain([read_part(pixels, windows(pixels, 64)[0])], _strips(pixels)):
        if ((image < 0) | (np.floor(image) < image)).any():
            return 0
        top = max(top, np.nanmax(image, initial=0))
    # Single precision rounds the last counts of 32 bits up to the whole range.
    return next((bits for bits in _BITS if 1 - _EDGE < top / 2**bits <= 1), 0)


def _signed(values: Array, bits: int, cut: float) -> Array:
    values = np.asarray(values, np.float64)
    return np.where(values >= cut, values - 2.0**bits, values)


def _strips(pixels: Pixels) -> Iterator[Array]:
    return (read_part(pixels, strip.grown((1, 0))) for strip in strips(Box.of(pixels.shape)))
