"""A difference that was formed in unsigned integers, so that its negative values wrapped round to the top."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Pixels, read_box
from ...imaging.sample import strips, windows

_BITS, _BINS = (16, 32), 64
_EDGE = 1 / 16
"""Noise about zero wraps from within this share of the range's bottom to within it of the top."""
_VARIED = 4
"""So many different values must lie across such steps. Hot pixels at the rail all have one."""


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
        """False if its sources span more than the integers do, so that no one cut can be right."""
        return not any(
            (np.abs(np.diff(image, axis=axis)) > 2.0**self.bits / 2).any()
            for image in _strips(self)
            for axis in (0, 1)
        )


def unwrapped(pixels: Pixels) -> Unwrapped | None:
    """None unless the image has wrapped. It goes by the values, which may have been saved as floats since."""
    if not _are_counts(read_box(pixels, Box.of(pixels.shape), windows(pixels, 64)[0], np.float64)):
        return None
    top = 0.0
    for image in _strips(pixels):
        if not _are_counts(image):
            return None
        top = max(top, np.nanmax(image, initial=0))
    # Single precision rounds the last counts of 32 bits up to the whole range.
    if not (bits := next((bits for bits in _BITS if 1 - _EDGE < top / 2**bits <= 1), 0)):
        return None
    counts, across = np.zeros(_BINS), set()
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
