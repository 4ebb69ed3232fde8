"""A frame's beams as they really are, shifted, dimmed and blurred, and the filters that apply them."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core.beams import Beam, BeamPattern, Offset
from ...core.box import Box, Shape
from ...core.frame import Array
from ...kernels.filters import TAPS, Filters, add_filtered, filtered

LARGEST_SHIFT = 6
"""Pixels by which a beam may be found to lie from where the throw puts it."""


class Aberration(NamedTuple):
    """How a displaced beam differs from an exact copy of the central one."""

    dx: float = 0.0
    dy: float = 0.0
    gain: float = 1.0
    blur_x: float = 0.0
    """The variance of a Gaussian blur in pixels²; negative for a beam sharper than the central one."""
    blur_y: float = 0.0


class Optics(NamedTuple):
    """How one frame sees the sky."""

    pattern: BeamPattern
    aberrations: tuple[Aberration, ...]
    """Of each beam after the first."""
    offset: Offset = (0.0, 0.0)
    """How far the frame shows the sky from its place on the grid."""
    gain: float = 1.0

    @classmethod
    def ideal(cls, pattern: BeamPattern, offset: Offset = (0.0, 0.0), gain: float = 1.0) -> Optics:
        return cls(pattern, (Aberration(),) * (len(pattern.beams) - 1), offset, gain)

    @property
    def beams(self) -> list[Beam]:
        """With the offset, the gain and the aberrations, except for their blur."""
        dx, dy = self.offset
        return [
            Beam(beam.dx + own.dx + dx, beam.dy + own.dy + dy, beam.weight * own.gain * self.gain)
            for beam, own in zip(self.pattern.beams, (Aberration(), *self.aberrations), strict=True)
        ]

    @property
    def reach(self) -> Shape:
        """How far the operator can look, whatever aberrations are yet to be measured."""
        rows, columns = (
            reach + math.ceil(abs(moved)) + LARGEST_SHIFT + TAPS // 2
            for reach, moved in zip(self.pattern.reach, self.offset[::-1], strict=True)
        )
        return rows, columns


_FREQUENCIES = np.linspace(0, np.pi, 65)
# Images hold little near the Nyquist frequency, where no short filter can shift them. Flux must be exact.
_EMPHASIS = np.where(_FREQUENCIES > 0, np.exp(-_FREQUENCIES), 1e3)
# What undersampled stars alias onto each frequency, for a sky whose power falls as the fourth power.
_ALIASES = _FREQUENCIES + 2 * np.pi * np.arange(-2, 3)[:, None]
_POWER = (_ALIASES**2 + 1e-6) ** -2.0
_SHARES = _POWER / _POWER.sum(axis=0)
_WAVES = _EMPHASIS[:, None] * np.exp(1j * np.outer(_FREQUENCIES, np.arange(TAPS)))
_DESIGN = np.linalg.pinv(np.vstack([_WAVES.real, _WAVES.imag]))


@lru_cache(maxsize=1024)
def interpolator(position: float, blur: float = 0.0) -> tuple[int, Array]:
    """The first pixel and the taps that best sample a blurred row at `position`."""
    first = math.floor(position) - TAPS // 2 + 1
    spread = blur * _ALIASES**2 / 2
    # Sharpening levels off, or it would amplify the finest noise without bound.
    damping = np.exp(-np.abs(spread)) if blur >= 0 else 1 - blur * (1 - np.cos(_ALIASES))
    wanted = _EMPHASIS * (_SHARES * damping * np.exp(1j * _ALIASES * (position - first))).sum(axis=0)
    return first, _DESIGN @ np.concatenate([wanted.real, wanted.imag])


def shifted(image: Array, by: Beam) -> Array:
    """The image moved and scaled as a beam would be; NaN where that needs pixels which it lacks."""
    border = math.ceil(max(abs(by.dx), abs(by.dy))) + TAPS
    moved = BeamOperator(Optics.ideal(BeamPattern((1, 0), None), (by.dx, by.dy), by.weight), image.dtype.name)
    box = Box.of(image.shape, (border, border))
    return moved.apply(np.pad(image, border, constant_values=np.nan), box, slice(1))


class BeamOperator:
    """The filters of A and of Aᵀ for one frame."""

    def __init__(self, optics: Optics, dtype: str) -> None:
        self.beams = beams = tuple(optics.beams)
        corners, taps, sizes = Filters.of_copies(beams, "float64")
        for b, (beam, own) in enumerate(zip(beams, (Aberration(), *optics.aberrations), strict=True)):
            y, x = -beam.dy, -beam.dx
            if (y, x, own.blur_y, own.blur_x) != (round(y), round(x), 0, 0):
                sizes[b] = TAPS
                corners[b, 0], taps[b, 0] = interpolator(y, own.blur_y)
                corners[b, 1], taps[b, 1] = interpolator(x, own.blur_x)
                taps[b, 0] *= beam.weight
        self.forward = Filters(corners, taps.astype(dtype), sizes)
        self.adjoint = self.forward.transposed()
        self.norm = float(np.abs(np.fft.rfft(taps, 64)).max(axis=2).prod(axis=1).sum())
        """A bound on ‖A‖."""
        self.reach: Shape = tuple(np.abs([corners, self.adjoint.corners]).max(axis=(0, 1)).tolist())

    def apply(self, sky: Array, box: Box, beams: slice = slice(None)) -> Array:
        """A u over a box, or the part of it that some of the beams make. The sky is 0 beyond its edges."""
        return filtered(sky, Filters(*(values[beams] for values in self.forward)), box)

    def add_adjoint(self, image: Array, box: Box, total: Array) -> None:
        """Add Aᵀv to `total`, for v over a box."""
        self._add(image, box, self.adjoint, total)

    def add_at_sources(self, image: Array, box: Box, power: int, total: Array) -> None:
        """For each pixel of the sky, add the image's values under its beams, times |their weights|^power."""
        self._add(image, box, self.adjoint._replace(taps=self._sizes(self.adjoint, power)), total)

    def at_beams(self, sky: Array, box: Box, power: int) -> Array:
        """The transpose of `add_at_sources`."""
        return filtered(sky, self.forward._replace(taps=self._sizes(self.forward, power)), box)

    def _sizes(self, filters: Filters, power: int) -> Array:
        taps = np.abs(filters.taps) ** power
        taps /= taps.sum(axis=2, keepdims=True)
        taps[:, 0] *= np.abs([[beam.weight] for beam in self.beams]) ** power
        return taps

    def _add(self, image: Array, box: Box, filters: Filters, total: Array) -> None:
        reached = box.grown(self.reach).overlap(Box.of(total.shape))
        if reached.area:
            add_filtered(image, filters, box, total, reached)


@lru_cache(maxsize=256)
def operator(optics: Optics, dtype: str) -> BeamOperator:
    return BeamOperator(optics, dtype)
