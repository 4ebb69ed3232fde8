"""Sorting networks: fixed sequences of min and max, which sort many pixels at once without branches.

A network acts on numbered wires. An exchange (a, b) leaves the lesser value on a and the greater on b.
"""

from __future__ import annotations

from collections.abc import Sequence

Exchanges = list[tuple[int, int]]


def merge(first: Sequence[int], second: Sequence[int], exchanges: Exchanges) -> list[int]:
    """Append Batcher's odd-even merge of two sorted runs of wires, and return the wires in order."""
    if not first or not second:
        return [*first, *second]
    if len(first) == len(second) == 1:
        exchanges.append((first[0], second[0]))
        return [first[0], second[0]]
    even = merge(first[::2], second[::2], exchanges)
    odd = merge(first[1::2], second[1::2], exchanges)
    pairs = list(zip(odd, even[1:], strict=False))
    exchanges.extend(pairs)
    return [even[0], *(wire for pair in pairs for wire in pair), *odd[len(pairs) :], *even[len(pairs) + 1 :]]


def merge_all(runs: Sequence[Sequence[int]], exchanges: Exchanges) -> list[int]:
    if len(runs) == 1:
        return list(runs[0])
    half = len(runs) // 2
    return merge(merge_all(runs[:half], exchanges), merge_all(runs[half:], exchanges), exchanges)


def sorting(count: int) -> Exchanges:
    """Exchanges that leave wires 0 to count − 1 in ascending order."""
    exchanges: Exchanges = []
    order = merge_all([[wire] for wire in range(count)], exchanges)
    # The input is unordered, so the wires may be renamed after their final rank.
    rank = {wire: place for place, wire in enumerate(order)}
    return [(rank[a], rank[b]) for a, b in exchanges]


def window_median(side: int) -> tuple[Exchanges, int]:
    """Exchanges for the median of `side` sorted columns of `side` wires, and the wire that ends with it.

    Most of these exchanges have an output that is never used; the compiler drops those.
    """
    exchanges: Exchanges = []
    columns = [range(start, start + side) for start in range(0, side * side, side)]
    return exchanges, merge_all(columns, exchanges)[side * side // 2]
