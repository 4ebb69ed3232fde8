"""The chop-nod operator A with bilinear interpolation, applied a row at a time.

The sky is zero outside the image. Data are NaN in their holes, where every result is zero. Rows stream
through ring buffers, so that r = f − Au, Aᵀr and so on are all made in one pass and never leave the cache.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .rows import aligned_rows, copy_row, whole_lines


class Stencils(NamedTuple):
    """(A u)[y, x] = Σ weight · u[y + dy, x + dx] for each frame, with taps padded to threes."""

    offsets: Array
    """(frames, taps, 2): dy and dx."""
    weights: Array
    """(frames, taps)."""
    sizes: Array
    """(frames, 3): the number of taps, and the largest |dy| and |dx|."""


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
    counts = [3 * math.ceil(len(table) / 3) for table in tables]
    offsets = np.zeros((len(tables), max(counts), 2), np.int64)
    weights = np.zeros(offsets.shape[:2], dtype)
    for k, table in enumerate(tables):
        offsets[k, : len(table)], weights[k, : len(table)] = list(table), list(table.values())
    return Stencils(offsets, weights, np.column_stack([counts, np.abs(offsets).max(axis=1)]))


@kernel
def make_rings(sky: Array, stencil: Stencils, depth: int) -> tuple[Array, Array]:
    """Zeroed buffers for the sky and for `depth` vectors of each frame, padded by the throw on each side."""
    frames, lag = len(stencil.sizes), stencil.sizes[:, 1].max()
    width = whole_lines(sky.shape[1]) + 2 * whole_lines(stencil.sizes[:, 2].max())
    rows = max(depth - 1, 2) * lag + 2
    vectors = aligned_rows(frames * depth * rows, width, sky).reshape(frames, depth, rows, width)
    return aligned_rows((depth + 1) * lag + 2, width, sky), vectors


@inlined
def _padding(padded: int, width: int) -> int:
    return (padded - whole_lines(width)) // 2


@inlined
def _ring_length(stencil: Stencils, k: int, level: int, depth: int) -> int:
    """How many rows of a vector are still wanted, by the next vector and by the caller."""
    return 1 if level == depth - 1 else max(depth - 1 - level, 2) * stencil.sizes[k, 1] + 1


@inlined
def vector_row(vectors: Array, stencil: Stencils, k: int, level: int, y: int, width: int) -> Array:
    """Row y of frame k's vector: r at level 0, Aᵀr at level 1, and so on."""
    pad = _padding(vectors.shape[3], width)
    return vectors[k, level, y % _ring_length(stencil, k, level, vectors.shape[1]), pad : pad + width]


@inlined
def lead_in(stencil: Stencils, depth: int) -> int:
    """How many rows before the first wanted one `advance` must start."""
    return 2 * depth * stencil.sizes[:, 1].max()


@row_kernel
def advance(sky: Array, data: Array, stencil: Stencils, sky_ring: Array, vectors: Array, y: int) -> None:
    """Make row y of every vector available. Call it for consecutive y."""
    frames, height, width = data.shape
    depth = vectors.shape[1]
    pad = _padding(sky_ring.shape[1], width)
    sky_length = len(sky_ring) - 1
    newest = y + depth * ((sky_length - 1) // (depth + 1))
    if 0 <= newest < height:
        copy_row(sky[newest], sky_ring[newest % sky_length, pad : pad + width])
    for k in range(frames):
        for level in range(depth):
            row = y + (depth - 1 - level) * stencil.sizes[k, 1]
            if 0 <= row < height:
                ring = vectors[k, level - 1] if level else sky_ring
                length = _ring_length(stencil, k, level - 1, depth) if level else sky_length
                out = vector_row(vectors, stencil, k, level, row, width)
                _apply(ring, length, height, row, stencil, k, level > 0, data[k, row], out)


@inlined
def _apply(
    ring: Array,
    length: int,
    height: int,
    y: int,
    stencil: Stencils,
    k: int,
    adjoint: bool,
    data: Array,
    out: Array,
) -> None:
    """Row y of Aᵀv if `adjoint`, else of f − Av, for the v in `ring`."""
    real = out.dtype.type
    zero, keep, sign = real(0), real(0 if adjoint else 1), real(1 if adjoint else -1)
    mirror = -1 if adjoint else 1
    offsets, weights, width = stencil.offsets[k], stencil.weights[k], out.size
    for tap in range(0, stencil.sizes[k, 0], 3):
        a = _shifted(ring, length, height, y + mirror * offsets[tap, 0], mirror * offsets[tap, 1], width)
        b = _shifted(
            ring, length, height, y + mirror * offsets[tap + 1, 0], mirror * offsets[tap + 1, 1], width
        )
        c = _shifted(
            ring, length, height, y + mirror * offsets[tap + 2, 0], mirror * offsets[tap + 2, 1], width
        )
        wa, wb, wc = sign * weights[tap], sign * weights[tap + 1], sign * weights[tap + 2]
        if tap == 0:
            for x in range(width):
                value = keep * data[x] + (wa * a[x] + wb * b[x] + wc * c[x])
                out[x] = value if data[x] == data[x] else zero
        else:
            for x in range(width):
                value = out[x] + (wa * a[x] + wb * b[x] + wc * c[x])
                out[x] = value if data[x] == data[x] else zero


@inlined
def _shifted(ring: Array, length: int, height: int, y: int, dx: int, width: int) -> Array:
    start = _padding(ring.shape[1], width) + dx
    # A ring's last row stays zero, and stands for every row outside the image.
    return ring[y % length if 0 <= y < height else len(ring) - 1, start : start + width]
