"""The chop-nod operator A with bilinear interpolation, applied a row at a time.

The sky is zero outside the image. Data are NaN in their holes, where every result is zero. Rows stream
through ring buffers, so that r = f − Au, Aᵀr and so on are all made in one pass and never leave the cache.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from .jit import inlined, kernel
from .rows import aligned_rows, whole_lines
from .vectors import LANES, Vector, fill, load, load_within, multiply_add, store, where_valid


class Stencils(NamedTuple):
    """(A u)[y, x] = Σ weight · u[y + dy, x + dx] for each frame, with at least three taps."""

    offsets: Array
    """(frames, taps, 2): dy and dx."""
    weights: Array
    """(frames, taps)."""
    sizes: Array
    """(frames, 3): the number of taps, and the largest |dy| and |dx|."""


class Rings(NamedTuple):
    """The latest rows of the sky and of each frame's vectors, padded by the throw on each side."""

    pixels: Array
    starts: Array
    """(frames, levels): the first row of each ring. All frames share that of the sky."""
    lengths: Array
    taps: Array
    """Where each tap of the row in the making reads."""
    width: int
    pad: int
    height: int
    lead: int
    """How many rows the sky runs ahead of the last level."""


Aim = tuple[Any, ...]


def taps(beams: Sequence[Beam]) -> dict[tuple[int, int], float]:
    """The weight at each (dy, dx) of the operator."""
    weights: dict[tuple[int, int], float] = {}
    for beam in beams:
        for dy, share_y in _neighbours(-beam.dy):
            for dx, share_x in _neighbours(-beam.dx):
                weights[dy, dx] = weights.get((dy, dx), 0.0) + beam.weight * share_y * share_x
    return weights


def _neighbours(position: float) -> list[tuple[int, float]]:
    below = math.floor(position)
    fraction = position - below
    return [(below, 1 - fraction), (below + 1, fraction)] if fraction else [(below, 1.0)]


@lru_cache(maxsize=64)
def stencils(frames: tuple[tuple[Beam, ...], ...], dtype: np.dtype) -> Stencils:
    """The operators of several frames, from the beams of each."""
    tables = [taps(beams) for beams in frames]
    counts = [max(len(table), 3) for table in tables]
    offsets = np.zeros((len(tables), max(counts), 2), np.int64)
    weights = np.zeros(offsets.shape[:2], dtype)
    for k, table in enumerate(tables):
        offsets[k, : len(table)], weights[k, : len(table)] = list(table), list(table.values())
    return Stencils(offsets, weights, np.column_stack([counts, np.abs(offsets).max(axis=1)]))


@kernel
def make_rings(sky: Array, stencil: Stencils, depth: int) -> Rings:
    """Zeroed buffers for the sky and for each frame's vectors but the last, which is never stored."""
    # Loading a kernel that calls an array's `max` would import SciPy's linear algebra.
    lag = pad = 0
    for k in range(len(stencil.sizes)):
        lag, pad = max(lag, stencil.sizes[k, 1]), max(pad, whole_lines(stencil.sizes[k, 2]))
    width = whole_lines(sky.shape[1]) + 2 * pad
    lengths = np.empty((len(stencil.sizes), depth), np.int64)
    starts = np.zeros_like(lengths)
    lengths[:, 0], starts[:, 0] = (depth + 1) * lag + 1, 1
    rows = 1 + lengths[0, 0]
    for k in range(len(lengths)):
        for level in range(1, depth):
            # The rows that the next vector, or else the caller, still wants.
            lengths[k, level] = max(depth - level, 2) * stencil.sizes[k, 1] + 1
            starts[k, level] = rows
            rows += lengths[k, level]
    pixels = aligned_rows(rows, width, sky).reshape(-1)
    at = np.empty(stencil.weights.shape[1], np.int64)
    return Rings(pixels, starts, lengths, at, width, pad, len(sky), depth * lag)


@inlined
def row_start(rings: Rings, k: int, level: int, y: int) -> int:
    """Where row y begins in `rings.pixels`: of the sky at level 0, of r at 1, of Aᵀr at 2, and so on."""
    # The first row stays zero, and stands for every row outside the image.
    row = rings.starts[k, level] + np.uint32(y) % np.uint32(rings.lengths[k, level])
    return (row if 0 <= y < rings.height else 0) * rings.width + rings.pad


@inlined
def lead_in(rings: Rings) -> int:
    """How many rows before the first wanted one `advance` must start."""
    return 2 * rings.lead


@inlined
def aim(rings: Rings, stencil: Stencils, k: int, level: int, y: int) -> Aim:
    """Prepare to make row y of a level from the one below: f − Au at level 1, and Aᵀv above it."""
    real, mirror = rings.pixels.dtype.type, 1 if level == 1 else -1
    at, weights, sign = rings.taps, stencil.weights[k], real(-mirror)
    for tap in range(stencil.sizes[k, 0]):
        dy, dx = mirror * stencil.offsets[k, tap, 0], mirror * stencil.offsets[k, tap, 1]
        at[tap] = row_start(rings, k, level - 1, y + dy) + dx
    # Three taps are all that a whole throw has, so they are kept in registers.
    first = fill(sign * weights[0]), fill(sign * weights[1]), fill(sign * weights[2])
    return (at[0], at[1], at[2]), first, fill(real(level == 1)), weights[: stencil.sizes[k, 0]], sign


@inlined
def applied(rings: Rings, aimed: Aim, data: Vector, x: int) -> Vector:
    """The vector at x of the row that was aimed at; zero where there are no data."""
    at, first, keep, weights, sign = aimed
    value = multiply_add(first[0], load(rings.pixels, at[0] + x), keep * data)
    value = multiply_add(first[1], load(rings.pixels, at[1] + x), value)
    value = multiply_add(first[2], load(rings.pixels, at[2] + x), value)
    for tap in range(np.uint64(3), np.uint64(len(weights))):
        value = multiply_add(fill(sign * weights[tap]), load(rings.pixels, rings.taps[tap] + x), value)
    return where_valid(data, value, fill(rings.pixels.dtype.type(0)))


@inlined
def advance(sky: Array, data: Array, stencil: Stencils, rings: Rings, y: int) -> None:
    """Make all that row y of the last level needs. Call it for consecutive y."""
    frames, height, width = data.shape
    depth, pixels = rings.lengths.shape[1], rings.pixels
    newest = y + rings.lead
    if 0 <= newest < height:
        start, source, zero = row_start(rings, 0, 0, newest), sky[newest], fill(pixels.dtype.type(0))
        for x in range(0, width, LANES):
            value = load_within(source, x)
            store(pixels, start + x, where_valid(value, value, zero))
    for k in range(frames):
        for level in range(1, depth):
            row = y + (depth - level) * stencil.sizes[k, 1]
            if 0 <= row < height:
                aimed, start = aim(rings, stencil, k, level, row), row_start(rings, k, level, row)
                known = data[k, row]
                for x in range(0, width, LANES):
                    store(pixels, start + x, applied(rings, aimed, load_within(known, x), x))
