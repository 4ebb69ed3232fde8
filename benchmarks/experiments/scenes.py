"""Three skies like the paper's, each with its noise, and the ways of looking at them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from chopnod_dask import ChopNodWarning, reconstruct, simulate
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from ..accuracy.scenes import shift_and_add

_MARGIN = 60
_Y, _X = np.indices((200 + 2 * _MARGIN,) * 2) - _MARGIN
FIELD = (slice(_MARGIN, -_MARGIN),) * 2


class Outcome(NamedTuple):
    sky: Array
    error: float
    history: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Scene:
    sky: Array
    sigma1: float
    sigma2: float
    judged: Array | None = None
    """The pixels whose error counts; all, if None."""

    @property
    def truth(self) -> Array:
        return self.sky[FIELD]

    def frames(self, throws: Sequence[Offset]) -> list[Array]:
        frames = simulate(self.sky, throws, sigma1=self.sigma1, sigma2=self.sigma2).frames
        top, left = (np.subtract(frames[0].shape, self.truth.shape) // 2).tolist()
        return [frame[top : top + 200, left : left + 200] for frame in frames]

    def solve(
        self, throws: Sequence[Offset], method: str, iterations: int | None = None, **more: Any
    ) -> Outcome:
        with warnings.catch_warnings(action="ignore", category=ChopNodWarning):
            result = reconstruct(self.frames(throws), throws, method=method, iterations=iterations, **more)
        return Outcome(result.sky, self.error(result.sky), result.history)

    def shift_and_add(self, throws: Sequence[Offset]) -> Outcome:
        skies = list(map(shift_and_add, self.frames(throws), throws))
        return Outcome(sky := np.mean(skies, axis=0), self.error(sky))

    def error(self, sky: Array) -> float:
        """The rms error over the rms of the truth, less the constant that chopping cannot measure."""
        judged = ... if self.judged is None else self.judged
        return float(np.std((sky - self.truth)[judged]) / np.std(self.truth[judged]))


def _distance(x: float, y: float) -> Array:
    return np.hypot(_X - x, _Y - y)


def _glow(x: float, y: float, width: float) -> Array:
    return np.exp(-0.5 * (_distance(x, y) / width) ** 2)


def _shapes() -> Scene:
    discs = [(60, 130, 18, 0.6), (140, 145, 9, 1.0), (150, 90, 4, 0.8), (100, 95, 2.5, 1.0)]
    sky = sum(level * (_distance(x, y) < radius) for x, y, radius, level in discs)
    sky = sky + 0.5 * ((abs(_X - 130) < 22) & (abs(_Y - 45) < 6)) + 0.7 * (abs(_distance(55, 55) - 14) < 3)
    return Scene(ndimage.gaussian_filter(sky, 0.7), 0.05, 1e-4)


def _halo() -> Scene:
    stars = 0.3 * _glow(50, 150, 1.8) + 0.2 * _glow(70, 45, 1.8) + 0.1 * _glow(120, 160, 2.5)
    return Scene(0.25 / (1 + (_distance(140, 90) / 30) ** 2) + 0.6 * _glow(140, 90, 7) + stars, 0.001, 1e-5)


def _nebula() -> Scene:
    lobes = sum(np.exp(-(((np.hypot((_X - x) / 1.4, _Y - 100) - 17) / 3.5) ** 2)) for x in (74, 126))
    knots = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(_X.shape), 2)
    nebula = 6e-4 * lobes * np.exp(0.35 * knots / knots.std()) + 1e-4 * _glow(100, 100, 40)
    return Scene(nebula + _glow(100, 100, 1.3), 5e-6, 1e-6, judged=_distance(100, 100)[FIELD] > 8)


SHAPES, HALO, NEBULA = _shapes(), _halo(), _nebula()
LARGE_DISC = _distance(60, 130)[FIELD]
"""Each pixel's distance from the centre of the largest of the shapes."""
