"""Combining a stack of images pixel by pixel. A value of +∞ abstains: it marks a frame without data."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..core.frame import Array
from . import networks
from .jit import kernel, row_kernel
from .rows import aligned_rows, copy_row, whole_lines

ABSTAIN = np.inf
RULES = {"median": 0, "clipped-mean": 1, "mean": 2}
_MEDIAN, _CLIPPED_MEAN, _MEAN = RULES.values()
# Three standard deviations of a normal distribution, in median absolute deviations.
_CLIP = 3 * 1.4826


def combine(images: Sequence[Array], rule: str) -> Array:
    """The median, clipped mean or mean of the images; 0 where all abstain."""
    stack = np.stack(images)
    combined = np.empty(stack.shape[1:], stack.dtype)
    _combine(stack, RULES[rule], sorting_network(len(stack)), combined)
    return combined


@cache
def sorting_network(count: int) -> Array:
    return np.array(networks.sorting(count), np.int64).reshape(-1, 2)


@kernel
def make_workspace(count: int, image: Array) -> tuple[Array, Array]:
    """The `votes` and `spare` of `combine_row`, for rows of this image."""
    width = whole_lines(image.shape[1])
    return aligned_rows(count, width, image), aligned_rows(count + 2, width, image)


@kernel
def _combine(stack: Array, rule: int, network: Array, combined: Array) -> None:
    count, height = stack.shape[:2]
    votes, spare = make_workspace(count, combined)
    for y in range(height):
        for k in range(count):
            copy_row(stack[k, y], votes[k])
        combine_row(votes, rule, network, 0.0, spare, combined[y])


@row_kernel
def combine_row(votes: Array, rule: int, network: Array, empty: float, spare: Array, out: Array) -> None:
    """Combine the rows of `votes`, which it reorders."""
    count, width = len(votes), out.size
    if rule == _MEAN:
        _mean(votes, empty, spare[0], out)
        return
    _median(votes, network, empty, out)
    if rule == _CLIPPED_MEAN:
        distances, spread = spare[:count], spare[count]
        for k in range(count):
            for x in range(width):
                distances[k, x] = abs(votes[k, x] - out[x]) if votes[k, x] < ABSTAIN else ABSTAIN
        _median(distances, network, 0.0, spread)
        for k in range(count):
            for x in range(width):
                if abs(votes[k, x] - out[x]) > _CLIP * spread[x]:
                    votes[k, x] = ABSTAIN
        _mean(votes, empty, spare[count + 1], out)


@row_kernel
def _median(votes: Array, network: Array, empty: float, out: Array) -> None:
    count, width = len(votes), out.size
    for exchange in range(len(network)):
        low, high = votes[network[exchange, 0]], votes[network[exchange, 1]]
        for x in range(width):
            a, b = low[x], high[x]
            low[x], high[x] = a if a < b else b, a if a > b else b
    half = votes.dtype.type(0.5)
    low, high, last = votes[(count - 1) // 2], votes[count // 2], votes[count - 1]
    gaps = False
    for x in range(width):
        out[x] = half * (low[x] + high[x])
        gaps |= last[x] == ABSTAIN
    if gaps:
        for x in range(width):
            present = count
            while present and votes[present - 1, x] == ABSTAIN:
                present -= 1
            out[x] = half * (votes[(present - 1) // 2, x] + votes[present // 2, x]) if present else empty


@row_kernel
def _mean(votes: Array, empty: float, present: Array, out: Array) -> None:
    count, width = len(votes), out.size
    zero, one = votes.dtype.type(0), votes.dtype.type(1)
    for x in range(width):
        out[x], present[x] = zero, zero
    for k in range(count):
        row = votes[k]
        for x in range(width):
            out[x] += row[x] if row[x] < ABSTAIN else zero
            present[x] += one if row[x] < ABSTAIN else zero
    for x in range(width):
        out[x] = out[x] / present[x] if present[x] else empty
