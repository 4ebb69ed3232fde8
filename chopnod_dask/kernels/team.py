"""A team of threads shares the rows of one task's kernels, where there are fewer tiles than cores."""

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
"""A thread gets at least this many pixels. Waking it takes as long as a light kernel needs for them."""
_CACHED_PIXELS = 2**17
"""A formula's temporary arrays stay in the processor's cache if they have this many pixels."""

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
    """Give the calling thread `threads` − 1 helpers for the rest of its life."""
    _team.set((ThreadPoolExecutor(max(threads - 1, 1), "chopnod-team"), threads))


def is_shared(shape: tuple[int, ...]) -> bool:
    """Return whether an image of this shape is worth a second thread, and there is one."""
    return _threads_for(shape) > 1


def _threads_for(shape: tuple[int, ...]) -> int:
    own_team = _team.get()
    threads = 1 if own_team is None else own_team[1]
    return min(threads, shape[0] * shape[1] // LEAST_SHARE)


def share_rows(kernel: Callable[..., Result], shape: Shape, *arguments: Any) -> list[Result]:
    """Call `kernel(top, bottom, *arguments)` on bands of rows that fill an image, each from an even row."""
    own_team = _team.get()
    rows = shape[0]
    count = _threads_for(shape)
    if own_team is None or count < 2:
        return [kernel(0, rows, *arguments)]
    own, *others = pairwise([*(rows * n // count & ~1 for n in range(count)), rows])
    futures = [own_team[0].submit(kernel, *band, *arguments) for band in others]
    try:
        return [kernel(*own, *arguments), *(future.result() for future in futures)]
    finally:
        wait(futures)


def pixelwise(formula: Callable[..., Array], *images: Array) -> Array:
    """Return `formula(*images)`, computed a few rows at a time, in the first image's shape and type."""
    if images[0].size <= _CACHED_PIXELS:
        return formula(*images)
    return assign(np.empty_like(images[0]), formula, *images)


def assign(out: Array, formula: Callable[..., Array], *images: Array) -> Array:
    """Put `formula(*images)` into `out`, a few rows at a time. `out` may be one of the images."""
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
    """Copy `source` into `out`, with the first axis shared among the team, and return `out`."""
    return assign(out, np.asarray, source)
