"""A frame's beams as they really are, shifted, dimmed and blurred, and the filters that apply them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core.beams import BeamPattern
from ...core.box import Box, Shape
from ...core.frame import Array
from ...kernels.filters import TAPS, Filters, predict


class Flaw(NamedTuple):
    """How a displaced beam differs from an exact copy of the central one."""

    dx: float = 0.0
    dy: float = 0.0
    gain: float = 1.0
    blur_x: float = 0.0
    """The variance of a Gaussian blur in pixels²; negative for a beam sharper than the central one."""
    blur_y: float = 0.0


class Optics(NamedTuple):
    """A frame's pattern, and the flaw of each beam after the first."""

    pattern: BeamPattern
    flaws: tuple[Flaw, ...]

    @classmethod
    def perfect(cls, pattern: BeamPattern) -> Optics:
        return cls(pattern, (Flaw(),) * (len(pattern.beams) - 1))


_FREQUENCIES = np.linspace(0, np.pi, 65)
# Images hold little near the Nyquist frequency, where no short filter can shift them. Flux must be exact.
_EMPHASIS = np.where(_FREQUENCIES > 0, np.exp(-_FREQUENCIES), 1e3)
# What undersampled stars alias onto each frequency, for a sky whose power falls as the fourth power.
_ALIASES = _FREQUENCIES + 2 * np.pi * np.arange(-2, 3)[:, None]
_POWER = (_ALIASES**2 + 1e-6) ** -2.0
_SHARES = _POWER / _POWER.sum(axis=0)
_WAVES = _EMPHASIS[:, None] * np.exp(1j * np.outer(_FREQUENCIES, np.arange(TAPS)))
_DESIGN = np.linalg.pinv(np.vstack([_WAVES.real, _WAVES.imag]))


def interpolator(position: float, blur: float = 0.0) -> tuple[int, Array]:
    """The first pixel and the taps that best sample a blurred row at `position`."""
    first = math.floor(position) - TAPS // 2 + 1
    spread = blur * _ALIASES**2 / 2
    # Sharpening levels off, or it would amplify the finest noise without bound.
    damping = np.exp(-np.abs(spread)) if blur >= 0 else 1 - blur * (1 - np.cos(_ALIASES))
    wanted = _EMPHASIS * (_SHARES * damping * np.exp(1j * _ALIASES * (position - first))).sum(axis=0)
    return first, _DESIGN @ np.concatenate([wanted.real, wanted.imag])


class Operator:
    """The filters of A, of Aᵀ, and of a bound on AᵀA, for one frame."""

    def __init__(self, optics: Optics, dtype: str) -> None:
        beams = optics.pattern.beams
        corners, centres = np.zeros((2, len(beams), 2), np.int64)
        taps, sizes = np.zeros((len(beams), 2, TAPS)), np.ones(len(beams), np.int64)
        for b, (beam, flaw) in enumerate(zip(beams, (Flaw(), *optics.flaws), strict=True)):
            y, x = -beam.dy - flaw.dy, -beam.dx - flaw.dx
            corners[b] = centres[b] = round(y), round(x)
            taps[b, :, 0] = 1
            if (y, x, flaw.blur_y, flaw.blur_x) != (round(y), round(x), 0, 0):
                sizes[b] = TAPS
                corners[b, 0], taps[b, 0] = interpolator(y, flaw.blur_y)
                corners[b, 1], taps[b, 1] = interpolator(x, flaw.blur_x)
            taps[b, 0] *= beam.weight * flaw.gain
        doubts = np.array([0] + [beam.weight**2 for beam in beams[1:]], dtype)
        mirrored = np.where(sizes[:, None, None] > 1, taps[..., ::-1], taps)
        peaks = np.abs(np.fft.rfft(taps, 64)).max(axis=2)
        envelope = np.abs(mirrored) * (peaks / np.abs(taps).sum(axis=2))[..., None]
        envelope[:, 0] *= peaks.prod(axis=1).sum()
        self.forward, self.adjoint, self.envelope = (
            Filters(corners, values.astype(dtype), sizes, centres, doubts)
            for values in (taps, mirrored, envelope)
        )
        self.before = -corners.min(axis=0)
        self.after = (corners + sizes[:, None] - 1).max(axis=0)

    @property
    def reach(self) -> Shape:
        rows, columns = np.maximum(self.before, self.after)
        return int(rows), int(columns)

    def seen(self, shape: Sequence[int]) -> Box:
        """The data pixels whose beams all fall on a sky of this shape."""
        (top, left), (bottom, right) = self.before.tolist(), self.after.tolist()
        return Box(top, shape[0] - bottom, left, shape[1] - right)

    def apply(self, sky: Array, box: Box, beams: slice = slice(None)) -> Array:
        """A u over a box within `seen`, or the part of it that some of the beams make."""
        out = np.empty(box.shape, sky.dtype)
        filters = Filters(*(values[beams] for values in self.forward))
        predict(sky, filters, box.top, box.left, np.empty(box.shape[1] + TAPS, sky.dtype), out)
        return out

    def doubt(self, doubt: Array, box: Box) -> Array:
        """The variance that the beams add to the data over a box within `seen`."""
        total = np.zeros(box.shape, doubt.dtype)
        for (dy, dx), share in zip(self.forward.centres, self.forward.doubts, strict=True):
            if share:
                total += share * doubt[Box.of(box.shape, (box.top + dy, box.left + dx)).slices]
        return total


@lru_cache(maxsize=256)
def operator(optics: Optics, dtype: str) -> Operator:
    return Operator(optics, dtype)
