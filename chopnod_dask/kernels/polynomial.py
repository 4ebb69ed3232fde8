"""These kernels take steps of the form P₊[u + c₀r + c₁Aᵀr + …], as all the paper's iterations do.

Here r = f − Au is a frame's residual, and P₊ sets negative pixels to 0.
"""

from __future__ import annotations

import numpy as np

from ..core.box import Box, Corners
from ..core.frame import Array
from .forward import Rings, Stencils, advance, applied, lead_in, make_rings, row_start, row_taps
from .jit import inlined, row_kernel
from .median import MISSING, Combiner, combine_row, make_combiner
from .team import share_rows
from .vectors import (
    LANES,
    between,
    fill,
    load,
    load_within,
    maximum,
    multiply_add,
    prefetch,
    store_within,
    total,
    where_valid,
    widened,
)


def step(
    sky: Array, data: Array, stencil: Stencils, coefficients: Array, core: Box, rule: str, empty: float
) -> tuple[Array, float]:
    """Return the frames' steps from `sky`, combined by `rule`, and Σ r² over the core before the step.

    `data` is (frames, rows, columns) and `coefficients` is (frames, terms). Pixels that lie in a hole of
    every frame get the value `empty`.
    """
    stepped = np.empty(sky.shape, sky.dtype)
    terms = coefficients.astype(sky.dtype)

    def band(top: int, bottom: int) -> float:
        rings = make_rings(sky, stencil, terms.shape[1])
        combiner = make_combiner(len(data), rule, empty, sky)
        return _step(top, bottom, sky, data, stencil, rings, terms, core.corners, combiner, stepped)

    return stepped, sum(share_rows(band, sky.shape))


def moments(sky: Array, data: Array, stencil: Stencils, core: Box, count: int) -> Array:
    """Return r·r, r·Ar, r·A²r, … over the core, as (frames, count). A is symmetric and the count even."""

    def band(top: int, bottom: int) -> Array:
        sums = np.zeros((len(data), count))
        part = core.top + top, core.top + bottom, core.left, core.right
        _moments(sky, data, stencil, make_rings(sky, stencil, count // 2 + 1), part, sums)
        return sums

    return np.sum(share_rows(band, core.shape), axis=0)


@row_kernel
def _moments(sky: Array, data: Array, stencil: Stencils, rings: Rings, core: Corners, sums: Array) -> None:
    # In float64 nothing overflows, and the order of the terms, which tiling changes, is lost in rounding.
    top, bottom, left, right = core
    depth = rings.lengths.shape[1]
    pixels = rings.pixels
    first = left - left % LANES
    for y in range(top - lead_in(rings), bottom):
        advance(sky, data, stencil, rings, y)
        for k in range(len(data) if y >= top else 0):
            located, known = row_taps(rings, stencil, k, depth, y), data[k, y]
            data_ahead, sky_ahead = _coming(sky, stencil, rings, k)
            # Each pass gives the four sums of two levels, so that the usual two steps need only one.
            for level in range(depth - 1, 0, -2):
                below, here = row_start(rings, k, level - 1, y), row_start(rings, k, level, y)
                above = row_start(rings, k, min(level + 1, depth - 1), y)
                lower_square = lower_cross = square = cross = fill(0.0)
                for x in range(first, right, LANES):
                    prefetch(known, data_ahead + x)
                    prefetch(sky[y], sky_ahead + x)
                    if level == depth - 1:
                        upper = applied(rings, located, load_within(known, x), x)
                    else:
                        upper = load(pixels, above + x)
                    value = widened(between(load(pixels, here + x), x, left, right))
                    square = multiply_add(value, value, square)
                    cross = multiply_add(value, widened(upper), cross)
                    if level > 1:
                        lower = widened(between(load(pixels, below + x), x, left, right))
                        lower_square = multiply_add(lower, lower, lower_square)
                        lower_cross = multiply_add(lower, value, lower_cross)
                sums[k, 2 * level - 2] += total(square)
                sums[k, 2 * level - 1] += total(cross)
                if level > 1:
                    sums[k, 2 * level - 4] += total(lower_square)
                    sums[k, 2 * level - 3] += total(lower_cross)


@inlined
def _coming(sky: Array, stencil: Stencils, rings: Rings, k: int) -> tuple[int, int]:
    """Return how many pixels ahead lie the rows of the data and of the sky that `advance` reads next."""
    depth, width = rings.lengths.shape[1], sky.shape[1]
    return ((depth - 1) * stencil.sizes[k, 1] + 1) * width, (rings.lead + 1) * width


@row_kernel
def _step(
    first: int,
    last: int,
    sky: Array,
    data: Array,
    stencil: Stencils,
    rings: Rings,
    terms: Array,
    core: Corners,
    combiner: Combiner,
    stepped: Array,
) -> float:
    top, bottom, left, right = core
    frames = len(data)
    hole = sky.dtype.type(combiner.empty if frames == 1 else MISSING)
    misfit = 0.0
    for y in range(first - lead_in(rings), last):
        advance(sky, data, stencil, rings, y)
        if y < first:
            continue
        end = right if top <= y < bottom else left
        for k in range(frames):
            row = stepped[y] if frames == 1 else combiner.rows[k]
            misfit += _step_row(sky, data, stencil, rings, terms[k], k, y, left, end, hole, row)
        if frames > 1:
            combine_row(combiner, stepped[y])
    return misfit


@inlined
def _step_row(
    sky: Array,
    data: Array,
    stencil: Stencils,
    rings: Rings,
    terms: Array,
    k: int,
    y: int,
    left: int,
    right: int,
    hole: float,
    row: Array,
) -> float:
    """Write row y of frame k's step, and return Σ r² over the columns from `left` to `right`."""
    depth, pixels = len(terms), rings.pixels
    located, known = row_taps(rings, stencil, k, depth, y), data[k, y]
    start, second = row_start(rings, k, 0, y), row_start(rings, k, min(1, depth - 1), y)
    first_term, last_term = fill(terms[0]), fill(terms[-1])
    zero = fill(row.dtype.type(0))
    misfit = fill(0.0)
    data_ahead, sky_ahead = _coming(sky, stencil, rings, k)
    for x in range(0, known.size, LANES):
        prefetch(known, data_ahead + x)
        prefetch(sky[y], sky_ahead + x)
        observed = load_within(known, x)
        r = applied(rings, located, observed, x)
        value = multiply_add(last_term, r, load(pixels, start + x))
        if depth > 1:
            r = load(pixels, second + x)
            value = multiply_add(first_term, r, value)
            for level in range(2, depth):
                middle = load(pixels, row_start(rings, k, level, y) + x)
                value = multiply_add(fill(terms[level - 1]), middle, value)
        store_within(row[: known.size], x, where_valid(observed, maximum(value, zero), fill(hole)))
        if left < right:
            wide = widened(between(r, x, left, right))
            misfit = multiply_add(wide, wide, misfit)
    return total(misfit)
