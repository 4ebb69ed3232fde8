"""Steps of the form P₊[u + c₀r + c₁Aᵀr + …] with r = f − Au, which all the paper's iterations take."""

from __future__ import annotations

import numpy as np

from ..core.beams import Beam
from ..core.box import Box, Corners
from ..core.frame import Array
from .jit import kernel, reduction
from .stack import ABSTAIN, RULES, combine_row, make_workspace, sorting_network
from .stencil import Stencils, advance, lead_in, make_rings, stencils, vector_row


def step(
    sky: Array, data: Array, stencil: Stencils, coefficients: Array, core: Box, rule: str, empty: float
) -> tuple[Array, float]:
    """Each frame's step from `sky`, combined by `rule`, and Σ r² over the core before the step.

    `data` is (frames, rows, columns) and `coefficients` is (frames, terms). Pixels that lie in a hole of
    every frame get the value `empty`.
    """
    stepped = np.empty(sky.shape, sky.dtype)
    network = sorting_network(len(data))
    terms = coefficients.astype(sky.dtype)
    return stepped, _step(sky, data, stencil, terms, core.corners, RULES[rule], network, empty, stepped)


def moments(sky: Array, data: Array, stencil: Stencils, core: Box, count: int) -> Array:
    """r·r, r·Ar, r·A²r, … over the core, as (frames, count), for a symmetric A."""
    sums = np.zeros((len(data), count + count % 2))
    _moments(sky, data, stencil, count // 2 + 1, core.corners, sums)
    return sums[:, :count]


def residual(sky: Array, data: Array, beams: tuple[Beam, ...]) -> Array:
    """f − Au for one frame; NaN in its holes."""
    out = np.empty(sky.shape, sky.dtype)
    _residual(np.ascontiguousarray(sky), data[None], stencils((beams,), sky.dtype), out)
    return out


def chop(sky: Array, beams: tuple[Beam, ...]) -> Array:
    """Au."""
    return -residual(sky, np.zeros(sky.shape, sky.dtype), beams)


@reduction
def sum_of_squares(image: Array) -> float:
    """In float64, leaving out NaN."""
    total = 0.0
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            value = np.float64(image[y, x])
            total += value * value if value == value else 0.0
    return total


@reduction
def _products(a: Array, b: Array) -> tuple[float, float]:
    # In float64 nothing overflows, and the order of the terms, which tiling changes, is lost in rounding.
    square = cross = 0.0
    for x in range(a.size):
        value = np.float64(a[x])
        square += value * value
        cross += value * np.float64(b[x])
    return square, cross


@kernel
def _moments(sky: Array, data: Array, stencil: Stencils, depth: int, core: Corners, sums: Array) -> None:
    top, bottom, left, right = core
    width = sky.shape[1]
    sky_ring, vectors = make_rings(sky, stencil, depth)
    for y in range(top - lead_in(stencil, depth), bottom):
        advance(sky, data, stencil, sky_ring, vectors, y)
        for k in range(len(data) if y >= top else 0):
            for level in range(sums.shape[1] // 2):
                this = vector_row(vectors, stencil, k, level, y, width)
                following = vector_row(vectors, stencil, k, min(level + 1, depth - 1), y, width)
                square, cross = _products(this[left:right], following[left:right])
                sums[k, 2 * level] += square
                sums[k, 2 * level + 1] += cross


@kernel
def _step(
    sky: Array,
    data: Array,
    stencil: Stencils,
    terms: Array,
    core: Corners,
    rule: int,
    network: Array,
    empty: float,
    stepped: Array,
) -> float:
    top, bottom, left, right = core
    frames, height, width = data.shape
    depth = terms.shape[1]
    sky_ring, vectors = make_rings(sky, stencil, depth)
    votes, spare = make_workspace(frames, sky)
    zero, hole = sky.dtype.type(0), sky.dtype.type(empty if frames == 1 else ABSTAIN)
    misfit = 0.0
    for y in range(-lead_in(stencil, depth), height):
        advance(sky, data, stencil, sky_ring, vectors, y)
        if y < 0:
            continue
        for k in range(frames):
            vote = stepped[y] if frames == 1 else votes[k]
            start, row = sky[y], data[k, y]
            r = vector_row(vectors, stencil, k, 0, y, width)
            if top <= y < bottom:
                misfit += _products(r[left:right], r[left:right])[0]
            # The first and last terms are added in the pass that projects; others are rare.
            for level in range(1, depth - 1):
                vector = vector_row(vectors, stencil, k, level, y, width)
                term, total = terms[k, level], spare[level % 2]
                for x in range(width):
                    total[x] = start[x] + term * vector[x]
                start = total
            last = vector_row(vectors, stencil, k, depth - 1, y, width)
            first_term, last_term = terms[k, 0], terms[k, depth - 1] if depth > 1 else zero
            for x in range(width):
                value = start[x] + (first_term * r[x] + last_term * last[x])
                value = value if value > zero else zero
                vote[x] = value if row[x] == row[x] else hole
        if frames > 1:
            combine_row(votes, rule, network, empty, spare, stepped[y])
    return misfit


@kernel
def _residual(sky: Array, data: Array, stencil: Stencils, out: Array) -> None:
    height, width = sky.shape
    sky_ring, vectors = make_rings(sky, stencil, 1)
    for y in range(-lead_in(stencil, 1), height):
        advance(sky, data, stencil, sky_ring, vectors, y)
        if y >= 0:
            r, row, target = vector_row(vectors, stencil, 0, 0, y, width), data[0, y], out[y]
            for x in range(width):
                target[x] = r[x] if row[x] == row[x] else row[x]
