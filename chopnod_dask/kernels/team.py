"""Threads that share the rows of one task's kernels, where there are fewer tiles than cores."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..core.box import Shape
from ..core.frame import Array

Result = TypeVar("Result")

LEAST_SHARE = 2**17
"""Pixels for one thread. Waking it takes about as long as a light kernel needs for these."""
_CACHED_PIXELS = 2**17
"""Of which a formula's temporary arrays stay in the processor's cache."""

_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


@contextmanager
def team(threads: int) -> Iterator[None]:
    """Within this block, the calling thread has `threads` − 1 helpers."""
    with ThreadPoolExecutor(max(threads - 1, 1), "chopnod-team") as helpers:
        token = _team.set((helpers, threads))
        try:
            yield
        finally:
            _team.reset(token)


def join_team(threads: int) -> None:
    """The same for the rest of the calling thread's life, with which its helpers end."""
    _team.set((ThreadPoolExecutor(max(threads - 1, 1), "chopnod-team"), threads))


def is_shared(shape: tuple[int, ...]) -> bool:
    """Whether an image is worth a second thread, and there is one."""
    return _threads_for(shape) > 1


def _threads_for(shape: tuple[int, ...]) -> int:
    return min((_team.get() or (None, 1))[1], shape[0] * shape[1] // LEAST_SHARE)


def share_rows(kernel: Callable[..., Result], shape: Shape, *arguments: Any) -> list[Result]:
    """Call `kernel(top, bottom, *arguments)` on bands of rows that fill an image, each from an even row."""
    own_team, rows, count = _team.get(), shape[0], _threads_for(shape)
    if own_team is None or count < 2:
        return [kernel(0, rows, *arguments)]
    own, *others = pairwise([*(rows * n // count & ~1 for n in range(count)), rows])
    futures = [own_team[0].submit(kernel, *band, *arguments) for band in others]
    try:
        return [kernel(*own, *arguments), *(future.result() for future in futures)]
    finally:
        wait(futures)


def pixelwise(formula: Callable[..., Array], *images: Array) -> Array:
    """`formula(*images)`, a few rows at a time. The result has the shape and type of the first image."""
    if images[0].size <= _CACHED_PIXELS:
        return formula(*images)
    return assign(np.empty_like(images[0]), formula, *images)


def assign(out: Array, formula: Callable[..., Array], *images: Array) -> Array:
    """The same, into `out`, which may be one of the images."""
    if out.size <= _CACHED_PIXELS:
        out[...] = formula(*images)
        return out
    step = max(_CACHED_PIXELS * len(out) // out.size, 1)

    def fill(top: int, bottom: int) -> None:
        for start in range(top, bottom, step):
            rows = slice(start, min(start + step, bottom))
            out[rows] = formula(*(image[rows] for image in images))

    share_rows(fill, (len(out), out.size // len(out)))
    return out


def copy(source: Array, out: Array) -> Array:
    """`out[...] = source`, shared along the first axis."""
    return assign(out, np.asarray, source)
