"""The paper's conjugate-gradient method as one would write it with other tools. Throws are whole pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pylops

from chopnod_dask.core.frame import Array

Throw = tuple[int, int]


def second_difference(sky: Array, throw: Throw) -> Array:
    """For a throw with no negative part."""
    (dx, dy), (rows, columns) = throw, sky.shape
    frame = 2 * sky
    frame[dy:, dx:] -= sky[: rows - dy, : columns - dx]
    frame[: rows - dy, : columns - dx] -= sky[dy:, dx:]
    return frame


def _two_steps(sky: Any, frame: Any, apply: Callable[[Any], Any], dot: Callable[[Any, Any], Any]) -> Any:
    """The textbook recurrence, and the projection."""
    direction = residual = frame - apply(sky)
    size = dot(residual, residual)
    for _ in range(2):
        image = apply(direction)
        length = size / dot(direction, image)
        sky, residual = sky + length * direction, residual - length * image
        last_size, size = size, dot(residual, residual)
        direction = residual + size / last_size * direction
    return np.maximum(sky, 0)


def with_numpy(frames: Sequence[Array], throws: Sequence[Throw], iterations: int) -> Array:
    sky = np.zeros_like(frames[0])
    for _ in range(iterations):
        pairs = zip(frames, throws, strict=True)
        sky = np.median(
            [_two_steps(sky, f, partial(second_difference, throw=h), np.vdot) for f, h in pairs], axis=0
        )
    return sky


def with_dask_array(frames: Sequence[Array], throws: Sequence[Throw], iterations: int, threads: int) -> Array:
    def overlapped(image: Any, throw: Throw) -> Any:
        return da.map_overlap(
            second_difference, image, depth=throw[::-1], boundary=0, throw=throw, dtype="f4"
        )

    lazy = [da.from_array(frame, 2048, name=False) for frame in frames]
    sky = da.zeros_like(lazy[0])
    with dask.config.set(scheduler="threads", num_workers=threads):
        for _ in range(iterations):
            pairs = zip(lazy, throws, strict=True)
            steps = [
                _two_steps(sky, f, partial(overlapped, throw=h), lambda a, b: (a * b).sum()) for f, h in pairs
            ]
            sky = da.map_blocks(lambda *tiles: np.median(tiles, axis=0), *steps, dtype="f4").persist()
        return sky.compute()


def with_pylops(frame: Array, throw: Throw, iterations: int) -> Array:
    def apply(flat: Array) -> Array:
        return second_difference(flat.reshape(frame.shape), throw).ravel()

    operator = pylops.FunctionOperator(apply, apply, frame.size, dtype="float32")
    sky = np.zeros(frame.size, "f4")
    for _ in range(iterations):
        sky = np.maximum(pylops.optimization.basic.cg(operator, frame.ravel(), sky, niter=1, tol=0)[0], 0)
    return sky.reshape(frame.shape)
