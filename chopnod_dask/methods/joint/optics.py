"""A frame's beams as they really are, shifted, dimmed and blurred, and the filters that apply them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...core.beams import Beam, BeamPattern, Offset
from ...core.box import Box, Shape
from ...core.frame import Array
from ...kernels.filters import TAPS, Filters, filtered
from ...kernels.team import assign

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
    moved = Operator(Optics.ideal(BeamPattern((1, 0), None), (by.dx, by.dy), by.weight), image.dtype.name)
    box = Box.of(image.shape, (border, border))
    return moved.apply(np.pad(image, border, constant_values=np.nan), box, slice(1))


class Operator:
    """The filters of A and of Aᵀ for one frame."""

    def __init__(self, optics: Optics, dtype: str) -> None:
        self.beams = beams = optics.beams
        corners = np.zeros((len(beams), 2), np.int64)
        taps, sizes = np.zeros((len(beams), 2, TAPS)), np.ones(len(beams), np.int64)
        for b, (beam, own) in enumerate(zip(beams, (Aberration(), *optics.aberrations), strict=True)):
            y, x = -beam.dy, -beam.dx
            corners[b], taps[b, :, 0] = (round(y), round(x)), 1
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
        reached = box.grown(self.reach).overlap(Box.of(total.shape))
        total[reached.slices] += filtered(image, self.adjoint, reached.within(box))

    def add_at_sources(
        self, image: Array, box: Box, level: int, shares: Sequence[float], total: Array
    ) -> None:
        """For each pixel of the sky, add a map's values where its beams fall, times their shares.

        The map and `total` are on one level of the pyramid, while `box` is in pixels.
        """
        steps = [(round(beam.dy / 2**level), round(beam.dx / 2**level)) for beam in self.beams]
        own = box.on_level(level)
        wide = own.grown((max(abs(dy) for dy, _ in steps), max(abs(dx) for _, dx in steps)))
        # The beams are summed first, so that adding frames here or in separate tasks rounds alike.
        summed = np.zeros(wide.shape, total.dtype)
        for (dy, dx), share in zip(steps, shares, strict=True):
            part = summed[Box.of(image.shape, (own.top - dy, own.left - dx)).within(wide).slices]
            assign(part, partial(_add_scaled, float(share)), part, image)
        shared = wide.overlap(Box.of(total.shape))
        assign(total[shared.slices], np.add, total[shared.slices], summed[shared.within(wide).slices])


def _add_scaled(factor: float, total: Array, image: Array) -> Array:
    return total + factor * image


@lru_cache(maxsize=256)
def operator(optics: Optics, dtype: str) -> Operator:
    return Operator(optics, dtype)
