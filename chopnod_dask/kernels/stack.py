"""Combining a stack of images pixel by pixel. A value of +∞ abstains: it marks a frame without data."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from . import networks
from .jit import row_kernel
from .rows import aligned_rows, copy_row, whole_lines
from .vectors import LANES, fill, load, maximum, minimum, store_within, total

ABSTAIN = np.inf
RULES = {"median": 0, "clipped-mean": 1, "mean": 2}
_MEDIAN, _CLIPPED_MEAN, _MEAN = RULES.values()
# Three standard deviations of a normal distribution, in median absolute deviations.
_CLIP = 3 * 1.4826


class Ballot(NamedTuple):
    """How rows are combined, with the room to do it in."""

    votes: Array
    """A row for each image, which combining reorders."""
    rule: int
    empty: float
    """The result where all abstain."""
    network: Array
    spare: Array


def make_ballot(count: int, rule: str, empty: float, image: Array) -> Ballot:
    rows = aligned_rows(2 * count + 2, whole_lines(image.shape[1]), image)
    return Ballot(rows[:count], RULES[rule], empty, _sorting_network(count), rows[count:])


def combine(images: Sequence[Array], rule: str) -> Array:
    """The median, clipped mean or mean of the images; 0 where all abstain."""
    stack = np.stack(images)
    combined = np.empty(stack.shape[1:], stack.dtype)
    _combine(stack, make_ballot(len(stack), rule, 0.0, combined), combined)
    return combined


@cache
def _sorting_network(count: int) -> Array:
    return np.array(networks.sorting(count), np.int64).reshape(-1, 2)


@row_kernel
def _combine(stack: Array, ballot: Ballot, combined: Array) -> None:
    for y in range(len(combined)):
        for k in range(len(stack)):
            copy_row(stack[k, y], ballot.votes[k])
        combine_row(ballot, combined[y])


@row_kernel
def combine_row(ballot: Ballot, out: Array) -> None:
    votes, rule, empty, network, spare = ballot
    count, width = len(votes), out.size
    if rule == _MEAN:
        _mean(votes, empty, spare[0], out)
        return
    if rule == _MEDIAN and count <= 5 and _median_of_few(votes, out):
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
def _median_of_few(votes: Array, out: Array) -> bool:
    """The usual case, in registers. Returns False, with `out` spoilt, if any image abstains."""
    count, half = len(votes), fill(votes.dtype.type(0.5))
    a, b, c, d, e = votes[0], votes[1 % count], votes[2 % count], votes[3 % count], votes[4 % count]
    highest = half
    for x in range(0, out.size, LANES):
        low, high = minimum(load(a, x), load(b, x)), maximum(load(a, x), load(b, x))
        highest = maximum(highest, high)
        if count > 3:
            lower, upper = minimum(load(c, x), load(d, x)), maximum(load(c, x), load(d, x))
            low, high, highest = maximum(low, lower), minimum(high, upper), maximum(highest, upper)
        # The middle two of an even count are now `low` and `high`, in either order.
        if count % 2:
            odd = load(c if count == 3 else e if count == 5 else a, x)
            middle = maximum(minimum(low, high), minimum(maximum(low, high), odd))
            highest = maximum(highest, odd)
        else:
            middle = half * (low + high)
        store_within(out, x, middle)
    return total(highest) < ABSTAIN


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
