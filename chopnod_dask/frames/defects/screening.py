"""Finding the pixels of an image that hold no measurement: padding, dead pixels and saturated cores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.box import Box, section_box
from ...core.errors import InputError
from ...core.frame import Array, Pixels, read_box
from ...core.problems import abridged, doubtful, note
from ...imaging.sample import strips, windows
from ...io.images import Image
from ...io.pixels import Cropped, Section
from ..instruments.base import DifferenceImage
from .crosstalk import without_crosstalk
from .flat import (
    NeighbourNoise,
    flat_pixels,
    is_clipped_at_zero,
    is_padded_with_zeros,
    measure_noise,
    tied_values,
)
from .saturation import BRIGHT, LARGEST_CORE, Core, clipped_pixels, find_cores, unwrapped

_WINDOW = 512
"""The side, in pixels, of each part of a large image that is sampled."""


_CHANCE = 1e-6
"""The share of pixels that noise in single precision may tie."""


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
    noise = measure_noise(part)
    if noise is None:
        # A bright or finely resampled map is too smooth for the test of equal neighbours.
        padded = is_padded_with_zeros(samples)
        return Screened(replace(image, pixels=_WithoutZeros(image.pixels)) if padded else image, [])
    pixels, count, cores = scan(image.pixels, noise, box)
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


def mend(difference: DifferenceImage) -> DifferenceImage:
    """The pixels stay where they are, and each section is corrected when it is read."""
    image = difference.image
    pixels, problems, cores = image.pixels, list(image.problems), list[Core]()
    if signed := unwrapped(pixels):
        fault = f"its negative values had wrapped round in unsigned integers of {signed.bits} bits"
        if not signed.is_continuous():
            raise InputError(
                f"{image.name}: {fault}, and its sources are too bright for that to be undone; "
                "give the exposures themselves with --exposures",
                code="wrapped-integers",
            )
        pixels = signed
        problems.append(doubtful("wrapped-integers", f"{fault}, which was undone", bits=signed.bits))
    if noise := measure_noise(pixels):
        pixels, flat, cores = scan(pixels, noise)
        if flat:
            cause = f"{flat} pixels that hold a constant are taken as dead or outside the data"
            problems.append(note("dead-pixels", cause, count=int(flat)))
        if cores:
            places = abridged((f"{core.x:.0f}, {core.y:.0f}" for core in cores), 4, "; ")
            cause = (
                f"is saturated at x, y = {places}. Those pixels are left out, so a source's flux comes from "
                "its other beams, and is too low if they are saturated too"
            )
            problems.append(doubtful("saturated", cause, cores=[list(map(float, core)) for core in cores]))
        if ghostless := without_crosstalk(pixels, noise):
            pixels = ghostless
            cause = (
                f"crosstalk of {-ghostless.share:+.2%} between {'columns' if ghostless.axis else 'rows'} "
                f"{ghostless.period} apart was removed"
            )
            problems.append(
                note("crosstalk", cause, share=-float(ghostless.share), period=int(ghostless.period))
            )
    if pixels is not image.pixels:
        image = replace(image, pixels=pixels, problems=tuple(problems))
    return difference._replace(image=image, saturated=tuple(cores))


@dataclass(frozen=True)
class Blanked:
    """An image with NaN in runs of its pixels. Unlike a mask, they are few enough to send to every worker."""

    pixels: Pixels
    runs: Array
    """Rows of (row, first column, last column + 1), in order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box, values = section_box(section, self.shape), np.asarray(self.pixels[section])
        rows, starts, stops = self.runs[slice(*np.searchsorted(self.runs[:, 0], (box.top, box.bottom)))].T
        if not rows.size or not box.area:
            return values
        edges = np.zeros((box.shape[0], box.shape[1] + 1), np.int32)
        for columns, step in (starts, 1), (stops, -1):
            np.add.at(edges, (rows - box.top, np.clip(columns - box.left, 0, box.shape[1])), step)
        return np.where(edges.cumsum(axis=1, dtype=np.int32)[:, :-1], np.nan, values)


class Scan(NamedTuple):
    pixels: Pixels
    """The image without them."""
    flat: int
    """How many were dead or padding."""
    cores: list[Core]


def scan(pixels: Pixels, noise: NeighbourNoise, within: Box | None = None) -> Scan:
    """Search the whole image, or one box of it. The strips depend on that alone, and not on any tiles."""
    extent, runs, count, cores = within or Box.of(pixels.shape), [], 0, []
    for strip in strips(extent):
        if _is_sound(_read(pixels, strip), noise):
            continue
        box = strip.grown((LARGEST_CORE, 0)).overlap(extent)
        image, own = _read(pixels, box), strip.within(box).slices
        void = flat_pixels(image, noise) & np.isfinite(image)
        void |= clipped_pixels(np.where(void, np.nan, image), noise)
        found, saturated = find_cores(image, void, noise)
        found = [core._replace(x=core.x + box.left, y=core.y + box.top) for core in found]
        cores += [core for core in found if strip.top <= core.y < strip.bottom]
        count += int(np.count_nonzero((void & ~saturated)[own]))
        edges = np.diff((void | saturated)[own], prepend=False, append=False)
        rows, columns = np.divmod(np.flatnonzero(edges), edges.shape[1])
        columns += strip.left
        runs.append(np.column_stack([rows[::2] + strip.top, columns[::2], columns[1::2]]).astype(np.int32))
    return Scan(Blanked(pixels, np.concatenate(runs)) if count or cores else pixels, count, cores)


def _read(pixels: Pixels, box: Box) -> Array:
    values = np.asarray(pixels[box.slices])
    return np.asarray(values, np.result_type(values.dtype.newbyteorder("="), np.float32))


def _is_sound(image: Array, noise: NeighbourNoise) -> bool:
    """The quick test that most of a large image passes: no holes, and no ties but a few in the noise."""
    tied = tied_values(image)
    faint = tied.size <= image.size * _CHANCE and (np.abs(tied - noise.level) < BRIGHT * noise.sigma).all()
    return bool(faint and np.isfinite(image).all())
