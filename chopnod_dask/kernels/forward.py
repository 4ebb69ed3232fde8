"""These kernels apply the paper's chop-nod operator A, whose beams are interpolated bilinearly.

The sky is zero outside the image. Data are NaN in their holes. Rows stream through ring buffers, so that r =
f − Au, Aᵀr and so on are all made in one pass and never leave the cache.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .vectors import (
    LANES,
    Vector,
    aligned_rows,
    fill,
    load,
    load_within,
    multiply_add,
    store,
    store_within,
    where_valid,
    whole_lines,
)


class Stencils(NamedTuple):
    """The stencils give each frame's operator as (A u)[y, x] = Σ weight · u[y + dy, x + dx].

    Each has at least three taps.
    """

    offsets: Array
    """The offsets are each tap's dy and dx, in the shape (frames, taps, 2)."""
    weights: Array
    """The weights have the shape (frames, taps)."""
    sizes: Array
    """Each frame has a row with its number of taps, and its largest |dy| and |dx|."""


class Rings(NamedTuple):
    """The rings hold the latest rows of the sky and of each frame's r, Aᵀr and so on.

    These images are called levels, and their rows are padded by the throw on each side.
    """

    pixels: Array
    starts: Array
    """Each ring starts at this row, in the shape (frames, levels). All frames share the sky's ring."""
    lengths: Array
    taps: Array
    """Each tap of the row that is being computed reads at this place in `pixels`."""
    width: int
    pad: int
    height: int
    lead: int
    """The sky runs this many rows ahead of the last level."""


RowTaps = tuple[Any, ...]


def taps(beams: Sequence[Beam]) -> dict[tuple[int, int], float]:
    """Return the operator's weight at each offset (dy, dx)."""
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
    """Return the operators of several frames, given the beams of each."""
    tables = [taps(beams) for beams in frames]
    counts = [max(len(table), 3) for table in tables]
    offsets = np.zeros((len(tables), max(counts), 2), np.int64)
    weights = np.zeros(offsets.shape[:2], dtype)
    for k, table in enumerate(tables):
        offsets[k, : len(table)], weights[k, : len(table)] = list(table), list(table.values())
    return Stencils(offsets, weights, np.column_stack([counts, np.abs(offsets).max(axis=1)]))


@kernel
def make_rings(sky: Array, stencil: Stencils, depth: int) -> Rings:
    """Return zeroed rings for the sky and for each frame's levels but the last, which is never stored."""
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
            # A ring keeps the rows that the next level, or else the caller, still needs.
            lengths[k, level] = max(depth - level, 2) * stencil.sizes[k, 1] + 1
            starts[k, level] = rows
            rows += lengths[k, level]
    pixels = aligned_rows(rows, width, sky).reshape(-1)
    at = np.empty(stencil.weights.shape[1], np.int64)
    return Rings(pixels, starts, lengths, at, width, pad, len(sky), depth * lag)


@inlined
def row_start(rings: Rings, k: int, level: int, y: int) -> int:
    """Return where row y begins in `rings.pixels`. Level 0 is the sky, 1 is r, 2 is Aᵀr, and so on."""
    # The first row stays zero, and stands for every row outside the image.
    row = rings.starts[k, level] + np.uint32(y) % np.uint32(rings.lengths[k, level])
    return (row if 0 <= y < rings.height else 0) * rings.width + rings.pad


@inlined
def lead_in(rings: Rings) -> int:
    """Return how many rows before the first wanted one `advance` must start."""
    return 2 * rings.lead


@inlined
def row_taps(rings: Rings, stencil: Stencils, k: int, level: int, y: int) -> RowTaps:
    """Locate the taps that make row y of a level from the one below: f − Au at level 1, and Aᵀv above."""
    real = rings.pixels.dtype.type
    mirror = 1 if level == 1 else -1
    sign = real(-mirror)
    at = rings.taps
    weights = stencil.weights[k]
    for tap in range(stencil.sizes[k, 0]):
        dy, dx = mirror * stencil.offsets[k, tap, 0], mirror * stencil.offsets[k, tap, 1]
        at[tap] = row_start(rings, k, level - 1, y + dy) + dx
    # Three taps are all that a whole throw has, so they are kept in registers.
    first = fill(sign * weights[0]), fill(sign * weights[1]), fill(sign * weights[2])
    return (at[0], at[1], at[2]), first, fill(real(level == 1)), weights[: stencil.sizes[k, 0]], sign


@inlined
def applied(rings: Rings, located: RowTaps, data: Vector, x: int) -> Vector:
    """Return the vector at x of the row whose taps were located, with zero where there are no data."""
    at, first, keep, weights, sign = located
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
    depth = rings.lengths.shape[1]
    pixels = rings.pixels
    newest = y + rings.lead
    if 0 <= newest < height:
        start = row_start(rings, 0, 0, newest)
        source = sky[newest]
        zero = fill(pixels.dtype.type(0))
        for x in range(0, width, LANES):
            value = load_within(source, x)
            store(pixels, start + x, where_valid(value, value, zero))
    for k in range(frames):
        for level in range(1, depth):
            row = y + (depth - level) * stencil.sizes[k, 1]
            if 0 <= row < height:
                located, start = row_taps(rings, stencil, k, level, row), row_start(rings, k, level, row)
                known = data[k, row]
                for x in range(0, width, LANES):
                    store(pixels, start + x, applied(rings, located, load_within(known, x), x))


def residual(sky: Array, data: Array, beams: tuple[Beam, ...]) -> Array:
    """Return f − Au for one frame, with NaN in its holes."""
    sky = np.ascontiguousarray(sky)
    stencil = stencils((beams,), sky.dtype)
    out = np.empty(sky.shape, sky.dtype)
    _residual(sky, np.ascontiguousarray(data)[None], stencil, make_rings(sky, stencil, 1), out)
    return out


def chop(sky: Array, beams: tuple[Beam, ...]) -> Array:
    """Return Au, the frame that these beams make of the sky."""
    return -residual(sky, np.zeros(sky.shape, sky.dtype), beams)


@row_kernel
def _residual(sky: Array, data: Array, stencil: Stencils, rings: Rings, out: Array) -> None:
    for y in range(-lead_in(rings), len(sky)):
        advance(sky, data, stencil, rings, y)
        if y >= 0:
            located = row_taps(rings, stencil, 0, 1, y)
            known, target = data[0, y], out[y]
            for x in range(0, known.size, LANES):
                observed = load_within(known, x)
                store_within(target, x, where_valid(observed, applied(rings, located, observed, x), observed))
