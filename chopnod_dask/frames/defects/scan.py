"""One pass over a frame of any size, which lists the pixels that hold no measurement."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels
from ...imaging.sample import strips
from .flat import flat_pixels, tied_values
from .grain import Grain
from .saturation import BRIGHT, LARGEST_CORE, Core, clipped_pixels, find_cores

_CHANCE = 1e-6
"""The share of pixels that noise in single precision may tie."""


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


def scan(pixels: Pixels, grain: Grain, within: Box | None = None) -> Scan:
    """Search the whole image, or one box of it. The strips depend on that alone, and not on any tiles."""
    extent, runs, count, cores = within or Box.of(pixels.shape), [], 0, []
    for strip in strips(extent):
        if _is_sound(_read(pixels, strip), grain):
            continue
        box = strip.grown((LARGEST_CORE, 0)).overlap(extent)
        image, own = _read(pixels, box), strip.within(box).slices
        void = flat_pixels(image, grain) & np.isfinite(image)
        void |= clipped_pixels(np.where(void, np.nan, image), grain)
        found, saturated = find_cores(image, void, grain)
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


def _is_sound(image: Array, grain: Grain) -> bool:
    """The quick test that most of a large image passes: no holes, and no ties but a few in the noise."""
    tied = tied_values(image)
    faint = tied.size <= image.size * _CHANCE and (np.abs(tied - grain.level) < BRIGHT * grain.noise).all()
    return bool(faint and np.isfinite(image).all())
