"""The joint objective, with its weights held fixed, as one would write it for SciPy's L-BFGS-B."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage, optimize, sparse

from chopnod_dask.core.frame import Array
from chopnod_dask.methods.joint.fit.objective import FrameTerm


@cache
def _doubling(size: int) -> Any:
    return sparse.csr_array(ndimage.zoom(np.eye(size), (2, 1), order=1, mode="nearest", grid_mode=True))


def _expand(image: Array) -> Array:
    return _doubling(image.shape[0]) @ image @ _doubling(image.shape[1]).T


def _reduce(image: Array) -> Array:
    return _doubling(image.shape[0] // 2).T @ image @ _doubling(image.shape[1] // 2)


def _pyramid(image: Array, count: int) -> list[Array]:
    return [image, *_pyramid(_reduce(image), count - 1)] if count else []


def flat(levels: Sequence[Array]) -> Array:
    return np.concatenate([level.ravel() for level in levels], dtype=float)


class Objective:
    """½ rᵀC⁻¹r + λᵀa for one frame, and its gradient."""

    def __init__(self, term: FrameTerm, penalties: Sequence[Array]) -> None:
        self._shapes, self._penalties = [each.shape for each in penalties], flat(penalties)
        self._data, self._mask = np.nan_to_num(term.data.astype(float)), term.noise.weights.astype(float)
        gains = np.sqrt(term.noise.variances[0] / np.array(term.noise.variances))
        masses = _pyramid(self._mask, len(gains))[1:]
        self._factors = [a / np.maximum(b, 1e-20) for a, b in zip(np.diff(gains), masses, strict=True)]
        axes = list(zip((term.box.top, term.box.left), term.box.shape, self._shapes[0], strict=True))
        self._beams = [
            [
                sparse.diags_array(
                    own[:size], offsets=start + at + np.arange(size), shape=shape, format="csr"
                )
                for own, at, (start, *shape) in zip(taps.astype(float), corner, axes, strict=True)
            ]
            for corner, taps, size in zip(*term.operator.forward, strict=True)
        ]

    def __call__(self, values: Array) -> tuple[float, Array]:
        ends = np.cumsum([0, *map(np.prod, self._shapes)])
        levels = [
            values[a:b].reshape(shape) for (a, b), shape in zip(pairwise(ends), self._shapes, strict=True)
        ]
        sky = levels.pop()
        while levels:
            sky = levels.pop() + _expand(sky)
        residual = sum(down @ sky @ across.T for down, across in self._beams) - self._data
        weighted = self._mask * self._whitened(self._whitened(residual))
        gradient = sum(down.T @ weighted @ across for down, across in self._beams)
        value = np.vdot(residual, weighted) / 2 + self._penalties @ values
        return float(value), flat(_pyramid(gradient, len(self._shapes))) + self._penalties

    def _whitened(self, image: Array) -> Array:
        sums, smooth = _pyramid(self._mask * image, len(self._factors) + 1), 0.0
        for total, factor in zip(sums[:0:-1], self._factors[::-1], strict=True):
            smooth = _expand(smooth + total * factor)
        return image + smooth

    def minimise(self, steps: Sequence[Array], goal: float) -> None:
        """From zero until the value is `goal`, preconditioned by our own step lengths."""
        scale = np.sqrt(flat(steps))

        def scaled(x: Array) -> tuple[float, Array]:
            value, gradient = self(x * scale)
            return value, gradient * scale

        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= goal:
                raise StopIteration

        details = {"method": "L-BFGS-B", "bounds": optimize.Bounds(0), "options": {"ftol": 0, "gtol": 0}}
        result = optimize.minimize(scaled, np.zeros(scale.size), jac=True, callback=stop, **details)
        if result.fun > goal:
            raise RuntimeError(f"L-BFGS-B stopped at {result.fun}, short of {goal}")
