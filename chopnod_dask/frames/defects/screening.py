"""Taking the defects out of an image as it is read: `mend` for a frame, and `screen` for any other map."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels
from ...core.problems import abridged, doubtful, note
from ...imaging.binning import Binned, from_bins
from ...imaging.oversampling import oversampling
from ...imaging.sample import strips, windows
from ...io.images import Image
from ...io.pixels import Cropped, Pixelwise, Section, read_part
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
    samples = _samples(part)
    if is_clipped_at_zero(samples):
        return Screened(image, [], clipped=True)
    noise = measure_noise(part)
    if noise is None:
        # A bright or finely resampled map is too smooth for the test of equal neighbours.
        return Screened(_without_padding(image, samples), [])
    return Screened(*_without_bad_pixels(image, noise, box))


def mend(image: Image) -> Screened:
    """Take a detector's defects out of a frame. Those of a resampled frame are sought in bins."""
    image = unwrapped(image)
    binning = oversampling(image.pixels)
    if binning > 1:
        # Padding must go first, or it would dilute the bins along the edge of the data.
        image = _without_padding(image, _samples(image.pixels))
    bins = in_bins(image.pixels, binning)
    noise = measure_noise(bins)
    if noise is None:
        return Screened(image, [], oversampling=binning)
    image, cores = _without_bad_pixels(image, noise, Box.of(bins.shape), binning)
    if cores:
        places = abridged((f"{core.x:.0f}, {core.y:.0f}" for core in cores), 4, "; ")
        cause = (
            f"is saturated at x, y = {places}. Those pixels are left out, so a source's flux comes from "
            "its other beams, and is too low if they are saturated too"
        )
        image = image.corrected(image.pixels, doubtful("saturated", cause, cores=list(map(list, cores))))
    # The lines of a resampled frame are no longer those of a readout.
    return Screened(_without_crosstalk(image, noise) if binning == 1 else image, cores, oversampling=binning)


def in_bins(pixels: Pixels, binning: int) -> Pixels:
    """Return an image in bins of this side, which may be 1."""
    return Binned(pixels, binning) if binning > 1 else pixels


def _samples(pixels: Pixels) -> Array:
    return np.array([read_part(pixels, box) for box in windows(pixels, _WINDOW)])


def _without_padding(image: Image, samples: Array) -> Image:
    return (
        replace(image, pixels=Pixelwise(_nonzero, image.pixels)) if is_padded_with_zeros(samples) else image
    )


def _nonzero(values: Array) -> Array:
    return np.where(values == 0, np.nan, values)


def _without_crosstalk(image: Image, noise: NeighbourNoise) -> Image:
    fitted = fit_crosstalk(image.pixels, noise)
    if fitted is None:
        return image
    lines = "columns" if fitted.axis else "rows"
    cause = f"crosstalk of {-fitted.share:+.2%} between {lines} {fitted.period} apart was removed"
    return image.corrected(fitted, note("crosstalk", cause, share=-float(fitted.share), period=fitted.period))


def _without_bad_pixels(
    image: Image, noise: NeighbourNoise, extent: Box, binning: int = 1
) -> tuple[Image, list[Core]]:
    """Return an image with NaN for the dead, padded and saturated bins in a box, and the saturated cores.

    It is read in strips that depend on the box alone, so the result does not depend on any tiles.
    """
    bins = in_bins(image.pixels, binning)
    runs = []
    cores = []
    dead = 0
    for strip in strips(extent):
        if _is_sound(_read(bins, strip), noise):
            continue
        box = strip.grown((LARGEST_CORE, 0)).overlap(extent)
        values = _read(bins, box)
        own = strip.within(box).slices
        void = flat_pixels(values, noise) & np.isfinite(values)
        void |= clipped_pixels(np.where(void, np.nan, values), noise)
        found, saturated = find_cores(values, void, noise)
        for x, y, radius in found:
            if strip.top <= y + box.top < strip.bottom:
                centre = from_bins(np.array([x + box.left, y + box.top]), binning)
                cores.append(Core(float(centre[0]), float(centre[1]), radius * binning))
        dead += int(np.count_nonzero((void & ~saturated)[own])) * binning**2
        runs.append(_runs((void | saturated)[own], strip, binning))
    if dead or cores:
        image = replace(image, pixels=_Blanked(image.pixels, np.concatenate(runs)))
    if dead:
        cause = f"{dead} pixels that hold a constant are taken as dead or outside the data"
        image = image.corrected(image.pixels, note("dead-pixels", cause, count=dead))
    return image, cores


def _read(pixels: Pixels, box: Box) -> Array:
    values = np.asarray(pixels[box.slices])
    return np.asarray(values, np.result_type(values.dtype.newbyteorder("="), np.float32))


def _is_sound(image: Array, noise: NeighbourNoise) -> bool:
    """Return whether a strip has no holes, and no ties but a few in the noise."""
    tied = tied_values(image)
    faint = tied.size <= image.size * _CHANCE and (np.abs(tied - noise.level) < BRIGHT * noise.sigma).all()
    return bool(faint and np.isfinite(image).all())


def _runs(mask: Array, box: Box, binning: int) -> Array:
    """Return (row, first column, last column + 1), in pixels, for each run in a mask of a box of bins."""
    edges = np.diff(mask, prepend=False, append=False).repeat(binning, axis=0)
    rows, columns = np.divmod(np.flatnonzero(edges), edges.shape[1])
    columns = (columns + box.left) * binning
    return np.column_stack([rows[::2] + box.top * binning, columns[::2], columns[1::2]]).astype(np.int32)


class _Blanked:
    """An image with NaN in runs of its pixels. Unlike a mask, they are few enough to send to every worker."""

    def __init__(self, pixels: Pixels, runs: Array) -> None:
        self.shape = pixels.shape
        self._pixels = pixels
        self._runs = runs

    def __getitem__(self, section: Section, /) -> Array:
        box = section_box(section, self.shape)
        values = np.asarray(self._pixels[section])
        rows, starts, stops = self._runs[slice(*np.searchsorted(self._runs[:, 0], (box.top, box.bottom)))].T
        if not rows.size or not box.area:
            return values
        edges = np.zeros((box.shape[0], box.shape[1] + 1), np.int32)
        for columns, step in (starts, 1), (stops, -1):
            np.add.at(edges, (rows - box.top, np.clip(columns - box.left, 0, box.shape[1])), step)
        return np.where(edges.cumsum(axis=1, dtype=np.int32)[:, :-1], np.nan, values)
