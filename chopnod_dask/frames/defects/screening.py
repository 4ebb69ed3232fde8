"""Taking the defects out of an image as it is read: `mend` for a frame, and `screen` for any other map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.box import Box, section_box
from ...core.errors import InputError
from ...core.frame import Array, Pixels, read_box
from ...core.problems import Problem, abridged, doubtful, note
from ...imaging.oversampling import oversampling
from ...imaging.rebinning import Binned, from_bins
from ...imaging.sample import strips, windows
from ...io.images import Image
from ...io.pixels import Cropped, Section
from .crosstalk import fit_crosstalk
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
    """An image whose defects have been taken out, and what was found in it."""

    image: Image
    """The image with NaN in those pixels."""
    cores: list[Core]
    """The circles in which sources are saturated."""
    clipped: bool = False
    """Whether it is a fit or a model that stops at zero. Its zeros are then sky, and it shows no noise."""
    oversampling: int = 1
    """The number of a frame's pixels along an axis that share a sample of the noise."""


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
    return Screened(*_blank_bad_pixels(image, noise, box))


@dataclass(frozen=True)
class _WithoutZeros:
    """An image with NaN in place of its zeros."""

    pixels: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section])
        return np.where(values == 0, np.nan, values)


def mend(image: Image) -> Screened:
    """Take a detector's defects out of a frame. Each section is corrected only when it is read."""
    image = _without_wrapping(image)
    factor = oversampling(image.pixels)
    if factor > 1:
        return _mend_resampled(image, factor)
    noise = measure_noise(image.pixels)
    if noise is None:
        return Screened(image, [])
    image, cores = _blank_bad_pixels(image, noise, Box.of(image.pixels.shape))
    return Screened(_without_crosstalk(_warned_of_cores(image, cores), noise), cores)


def _mend_resampled(image: Image, factor: int) -> Screened:
    """Find a frame's defects in bins with independent noise. Its lines are no longer those of a readout."""
    extent = Box.of(image.pixels.shape)
    # Padding must go first, or it would dilute the bins along the edge of the data.
    samples = np.array([read_box(image.pixels, extent, box, float) for box in windows(image.pixels, _WINDOW)])
    if is_padded_with_zeros(samples):
        image = replace(image, pixels=_WithoutZeros(image.pixels))
    bins = Image(image.name, Binned(image.pixels, factor), image.keywords)
    noise = measure_noise(bins.pixels)
    if noise is None:
        return Screened(image, [], oversampling=factor)
    bins, found = _blank_bad_pixels(bins, noise, Box.of(bins.pixels.shape))
    if isinstance(bins.pixels, Blanked):
        runs = (bins.pixels.runs * factor).repeat(factor, axis=0)
        runs[:, 0] += np.arange(len(runs)) % factor
        image = replace(image, pixels=Blanked(image.pixels, runs[np.argsort(runs[:, 0], kind="stable")]))
    for problem in bins.problems:
        image = _corrected(image, image.pixels, _dead_pixels(problem.values["count"] * factor**2))
    cores = [Core(float(from_bins(x, factor)), float(from_bins(y, factor)), r * factor) for x, y, r in found]
    return Screened(_warned_of_cores(image, cores), cores, oversampling=factor)


def _warned_of_cores(image: Image, cores: list[Core]) -> Image:
    if not cores:
        return image
    places = abridged((f"{core.x:.0f}, {core.y:.0f}" for core in cores), 4, "; ")
    cause = (
        f"is saturated at x, y = {places}. Those pixels are left out, so a source's flux comes from "
        "its other beams, and is too low if they are saturated too"
    )
    warning = doubtful("saturated", cause, cores=[list(map(float, core)) for core in cores])
    return _corrected(image, image.pixels, warning)


def _dead_pixels(count: int) -> Problem:
    cause = f"{count} pixels that hold a constant are taken as dead or outside the data"
    return note("dead-pixels", cause, count=count)


def _corrected(image: Image, pixels: Pixels, problem: Problem) -> Image:
    """Return an image with other pixels, and with the problem that tells the user why."""
    return replace(image, pixels=pixels, problems=(*image.problems, problem))


def _without_wrapping(image: Image) -> Image:
    signed = unwrapped(image.pixels)
    if signed is None:
        return image
    fault = f"its negative values had wrapped round in unsigned integers of {signed.bits} bits"
    if not signed.is_continuous():
        raise InputError(
            f"{image.name}: {fault}, and its sources are too bright for that to be undone; "
            "give the exposures themselves with --exposures",
            code="wrapped-integers",
        )
    return _corrected(
        image, signed, doubtful("wrapped-integers", f"{fault}, which was undone", bits=signed.bits)
    )


def _without_crosstalk(image: Image, noise: NeighbourNoise) -> Image:
    fitted = fit_crosstalk(image.pixels, noise)
    if fitted is None:
        return image
    lines = "columns" if fitted.axis else "rows"
    cause = f"crosstalk of {-fitted.share:+.2%} between {lines} {fitted.period} apart was removed"
    return _corrected(
        image, fitted, note("crosstalk", cause, share=-float(fitted.share), period=int(fitted.period))
    )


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
        box = section_box(section, self.shape)
        values = np.asarray(self.pixels[section])
        rows, starts, stops = self.runs[slice(*np.searchsorted(self.runs[:, 0], (box.top, box.bottom)))].T
        if not rows.size or not box.area:
            return values
        edges = np.zeros((box.shape[0], box.shape[1] + 1), np.int32)
        for columns, step in (starts, 1), (stops, -1):
            np.add.at(edges, (rows - box.top, np.clip(columns - box.left, 0, box.shape[1])), step)
        return np.where(edges.cumsum(axis=1, dtype=np.int32)[:, :-1], np.nan, values)


def _blank_bad_pixels(image: Image, noise: NeighbourNoise, extent: Box) -> tuple[Image, list[Core]]:
    """Return an image with NaN for the dead, padded and saturated pixels in a box, and the saturated cores.

    It is read in strips that depend on the box alone, so the result does not depend on any tiles.
    """
    runs = []
    cores = []
    dead = 0
    for strip in strips(extent):
        if _is_sound(_read(image.pixels, strip), noise):
            continue
        box = strip.grown((LARGEST_CORE, 0)).overlap(extent)
        values = _read(image.pixels, box)
        own = strip.within(box).slices
        void = flat_pixels(values, noise) & np.isfinite(values)
        void |= clipped_pixels(np.where(void, np.nan, values), noise)
        found, saturated = find_cores(values, void, noise)
        found = [core._replace(x=core.x + box.left, y=core.y + box.top) for core in found]
        cores += [core for core in found if strip.top <= core.y < strip.bottom]
        dead += int(np.count_nonzero((void & ~saturated)[own]))
        runs.append(_runs((void | saturated)[own], strip))
    if dead or cores:
        image = replace(image, pixels=Blanked(image.pixels, np.concatenate(runs)))
    if dead:
        image = _corrected(image, image.pixels, _dead_pixels(dead))
    return image, cores


def _runs(mask: Array, box: Box) -> Array:
    """Return the true pixels of a mask that covers a box, in the form of `Blanked.runs`."""
    edges = np.diff(mask, prepend=False, append=False)
    rows, columns = np.divmod(np.flatnonzero(edges), edges.shape[1])
    columns += box.left
    return np.column_stack([rows[::2] + box.top, columns[::2], columns[1::2]]).astype(np.int32)


def _read(pixels: Pixels, box: Box) -> Array:
    values = np.asarray(pixels[box.slices])
    return np.asarray(values, np.result_type(values.dtype.newbyteorder("="), np.float32))


def _is_sound(image: Array, noise: NeighbourNoise) -> bool:
    """Return whether a strip has no holes, and no ties but a few in the noise."""
    tied = tied_values(image)
    faint = tied.size <= image.size * _CHANCE and (np.abs(tied - noise.level) < BRIGHT * noise.sigma).all()
    return bool(faint and np.isfinite(image).all())
