"""This module models a frame's beams as they really are: shifted, dimmed and blurred.

The operator from the sky u to the frame is (Au)(x) = Σ w (g ∗ u)(x − d). The sum runs over the beams, each
with its weight w, offset d and Gaussian blur g. Each beam is applied as a separable filter.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.beams import Beam, BeamPattern, Offset
from ..core.box import Box, Shape
from ..core.frame import Array
from ..kernels.filters import TAPS, Filters, add_filtered, filtered

LARGEST_SHIFT = 6
"""A beam may be found up to this many pixels from where the throw puts it."""


class Aberration(NamedTuple):
    """An aberration says how a displaced beam differs from an exact copy of the central one."""

    dx: float = 0.0
    dy: float = 0.0
    gain: float = 1.0
    blur_x: float = 0.0
    """The blur is a Gaussian's variance in pixels². It is negative for a beam that is sharper."""
    blur_y: float = 0.0


class Optics(NamedTuple):
    """The optics say how one frame sees the sky."""

    pattern: BeamPattern
    aberrations: tuple[Aberration, ...]
    """Each beam after the first has one aberration."""
    offset: Offset = (0.0, 0.0)
    """The frame shows the sky this far from its place on the grid."""
    gain: float = 1.0

    @classmethod
    def ideal(cls, pattern: BeamPattern, offset: Offset = (0.0, 0.0), gain: float = 1.0) -> Optics:
        return cls(pattern, (Aberration(),) * (len(pattern.beams) - 1), offset, gain)

    @property
    def beams(self) -> list[Beam]:
        """Return the beams with the offset, the gain and the aberrations applied, except for the blur."""
        dx, dy = self.offset
        return [
            Beam(beam.dx + own.dx + dx, beam.dy + own.dy + dy, beam.weight * own.gain * self.gain)
            for beam, own in zip(self.pattern.beams, (Aberration(), *self.aberrations), strict=True)
        ]

    @property
    def reach(self) -> Shape:
        """Return how far the operator can look, whatever aberrations are yet to be measured."""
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
    """Return the first pixel and the taps that best sample a blurred row at `position`."""
    first = math.floor(position) - TAPS // 2 + 1
    spread = blur * _ALIASES**2 / 2
    # Sharpening levels off, or it would amplify the finest noise without bound.
    damping = np.exp(-np.abs(spread)) if blur >= 0 else 1 - blur * (1 - np.cos(_ALIASES))
    wanted = _EMPHASIS * (_SHARES * damping * np.exp(1j * _ALIASES * (position - first))).sum(axis=0)
    return first, _DESIGN @ np.concatenate([wanted.real, wanted.imag])


def shifted(image: Array, by: Beam) -> Array:
    """Return the image moved and scaled as by a beam, with NaN where that needs pixels which it lacks."""
    border = math.ceil(max(abs(by.dx), abs(by.dy))) + TAPS
    moved = BeamOperator(Optics.ideal(BeamPattern((1, 0), None), (by.dx, by.dy), by.weight), image.dtype.name)
    box = Box.of(image.shape, (border, border))
    return moved.apply(np.pad(image, border, constant_values=np.nan), box, slice(1))


def derivatives(beam: Array) -> Array:
    """Return the derivatives of a beam's image by each field of `Aberration`, as finite differences."""
    columns = np.zeros((len(Aberration._fields), *beam.shape), beam.dtype)
    left, right = beam[:, :-2], beam[:, 2:]
    below, above = beam[:-2], beam[2:]
    columns[0, :, 1:-1] = (left - right) / 2
    columns[1, 1:-1] = (below - above) / 2
    columns[2] = beam
    columns[3, :, 1:-1] = (left + right) / 2 - beam[:, 1:-1]
    columns[4, 1:-1] = (below + above) / 2 - beam[1:-1]
    return columns


class BeamOperator:
    """This class applies one frame's operator A and its adjoint Aᵀ."""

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
        """This is an upper bound on ‖A‖."""
        self.reach: Shape = tuple(np.abs([corners, self.adjoint.corners]).max(axis=(0, 1)).tolist())

    def apply(self, sky: Array, box: Box, beams: slice = slice(None)) -> Array:
        """Return Au over a box, or the part that some beams make. The sky is 0 beyond its edges."""
        return filtered(sky, Filters(*(values[beams] for values in self.forward)), box)

    def add_adjoint(self, image: Array, box: Box, total: Array) -> None:
        """Add Aᵀv to `total`, for v over a box."""
        self._add(image, box, self.adjoint, total)

    def add_at_sources(self, image: Array, box: Box, power: int, total: Array) -> None:
        """Add to each pixel of `total` the image's values under its beams, times |weight|^power."""
        self._add(image, box, self.adjoint._replace(taps=self._sizes(self.adjoint, power)), total)

    def at_beams(self, sky: Array, box: Box, power: int) -> Array:
        """Apply the transpose of `add_at_sources` to a sky, and return the result over a box."""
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


@lru_cache(maxsize=4096)
def operator_for(optics: Optics, dtype: str) -> BeamOperator:
    """Return the operator of these optics, from a cache."""
    return BeamOperator(optics, dtype)
