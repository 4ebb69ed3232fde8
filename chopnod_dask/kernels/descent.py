"""These kernels are the three passes over the finest level that make one step of the joint fit.

The first takes the weighted residual, the second applies Aᵀ to get the gradient, and the third moves the
coefficients.

Each streams a band of rows through the cache, so that no image is written only to be read back.
The sides of all images are whole vectors. Each pass works on a window, so that a tile can spare its overlap.
"""

from __future__ import annotations

from typing import NamedTuple

from ..core.box import Corners
from ..core.frame import Array
from .filters import STRIP, Filters, clear, filter_strip, note_span, open_stream, ring_row, rows_due
from .jit import inlined, kernel
from .pyramid import expand_down, expanded, reduce_row
from .vectors import (
    LANES,
    fill,
    is_zero,
    load,
    load_within,
    maximum,
    minimum,
    multiply_add,
    spare_row,
    store,
    store_within,
    total,
    unless_zero,
    where_valid,
    widened,
)


class Mixture(NamedTuple):
    """A mixture stands for the image fine + weights · expand(coarse), which is never written out."""

    fine: Array
    weights: Array
    coarse: Array


class Level(NamedTuple):
    """These are the maps of one level of the sky."""

    values: Array
    """The values are the components' coefficients, which are never negative."""
    ahead: Array
    """This is the extrapolated point, which is zero only where the values are."""
    penalty: Array
    step: Array
    reduced: Array
    """The next level's gradient is written here. On the last level this array is empty."""


class Inertia(NamedTuple):
    """These are the factors in one step, which `methods.joint.fit.minimiser` explains."""

    lead: float
    """The next gradient is taken this share of the step's move ahead of the coefficients."""
    carry: float
    """The step starts this many times farther from the coefficients than the gradient was taken."""
    stretch: float
    """This multiplies the step lengths."""


@kernel
def weigh_residual(
    top: int,
    bottom: int,
    sky: tuple[Array, Array],
    filters: Filters,
    data: Array,
    weights: Array,
    corner: tuple[int, int],
    core: Corners,
    weighted: Array,
    reduced: Array,
) -> float:
    """Put m (Au − f) into `weighted` and its reduction into `reduced`, and return Σ (Au − f)².

    All three are taken on `core` only.

    u is sky[0] + expand(sky[1]). The data f and their weights m lie at `corner` on the sky. `core` counts
    from there, and `top` and `bottom` from its first row. The images are spoilt just around it.
    """
    fine, coarse = sky
    height, width = weighted.shape
    # A reduced pixel needs one more on each side. Another band may write that row too, with the same values.
    top, bottom = core[0] + top, core[0] + bottom
    first, last = max(top - 1, 0), min(bottom + 1, height)
    left, right = max(core[2] - LANES, 0), min(core[3] + LANES, width)
    stream = open_stream(filters, corner[1] + left, right - left, fine)
    spare = spare_row(fine)
    misfit = 0.0
    for start in range(first, last, STRIP):
        for y in rows_due(stream, corner[0] + start, corner[0] + first):
            _synthesise_row(fine, coarse, y, stream.left, spare, ring_row(stream, y))
            note_span(stream, y)
        end = min(start + STRIP, last)
        filter_strip(
            stream, filters, corner[0] + start, corner[1] + left, _known(data[start:end], left, right)
        )
        for y in range(start, end):
            model = stream.strip[y - start]
            counted = core[2] - left, core[3] - left
            squares = _weigh_row(
                model, data[y, left:right], weights[y, left:right], counted, weighted[y, left:right]
            )
            misfit += squares if top <= y < bottom else 0.0
            if y > top and (y % 2 == 0 or y == height - 1):
                half = (y - 1) // 2
                reduce_row(
                    weighted[:, left:right], height, half, spare, reduced[half, left // 2 : right // 2]
                )
    return misfit


@inlined
def _known(data: Array, left: int, right: int) -> tuple[int, int]:
    """Return the columns, counted from `left`, outside which these rows are all NaN."""
    zero, one = fill(data.dtype.type(0)), fill(data.dtype.type(1))
    first, end = right, left
    for y in range(len(data)):
        x = left
        while x < first and is_zero(where_valid(load(data[y], x), one, zero)):
            x += LANES
        first, x = x, right
        while x > end and is_zero(where_valid(load(data[y], x - LANES), one, zero)):
            x -= LANES
        end = x
    return first - left, end - left


@inlined
def _synthesise_row(fine: Array, coarse: Array, y: int, left: int, spare: Array, out: Array) -> None:
    if not 0 <= y < len(fine):
        clear(out)
        return
    expand_down(coarse, y, left, left + out.size, spare)
    for x in range(0, out.size, LANES):
        store(out, x, load(fine[y], left + x) + expanded(spare, x))


@inlined
def _weigh_row(model: Array, data: Array, weights: Array, counted: tuple[int, int], out: Array) -> float:
    """Write a row of weighted residuals, and return Σ residual² over the `counted` columns."""
    zero = squares = fill(out.dtype.type(0))
    for x in range(0, out.size, LANES):
        value = load(data, x)
        residual = where_valid(value, load(model, x) - value, zero)
        store(out, x, residual * load(weights, x))
        if counted[0] <= x < counted[1]:
            squares = multiply_add(residual, residual, squares)
    return total(widened(squares))


@kernel
def add_filtered_mixture(
    top: int,
    bottom: int,
    mixture: Mixture,
    filters: Filters,
    window: Corners,
    origin: tuple[int, int],
    replace: bool,
    out: Array,
) -> None:
    """Add a filtered mixture, which lies at `origin` on `out`, or `replace` what is there.

    Only a `window` of `out` is written, from whose first row `top` and `bottom` count.
    """
    row, column = window[0], window[2]
    width = window[3] - window[2]
    zero = fill(out.dtype.type(0))
    first, left = row + top - origin[0], column - origin[1]
    stream = open_stream(filters, left, width, mixture.fine)
    spare = spare_row(mixture.fine)
    for start in range(first, first + bottom - top, STRIP):
        for y in rows_due(stream, start, first):
            _mix_row(mixture, y, stream.left, spare, ring_row(stream, y))
            note_span(stream, y)
        filter_strip(stream, filters, start, left, (0, width))
        for k in range(min(STRIP, first + bottom - top - start)):
            target = out[origin[0] + start + k, column : column + width]
            for x in range(0, width, LANES):
                store(target, x, (zero if replace else load(target, x)) + load(stream.strip[k], x))


@inlined
def _mix_row(mixture: Mixture, y: int, left: int, spare: Array, out: Array) -> None:
    if not 0 <= y < len(mixture.fine):
        clear(out)
        return
    expand_down(mixture.coarse, y, left, left + out.size, spare)
    fine, weights = mixture.fine[y], mixture.weights[y]
    for x in range(0, out.size, LANES):
        store(out, x, multiply_add(load(weights, left + x), expanded(spare, x), load(fine, left + x)))


@kernel
def descend(top: int, bottom: int, level: Level, gradient: Array, window: Corners, inertia: Inertia) -> None:
    """Take one step in a window of a level, in place. `top` and `bottom` count from its first row.

    The gradient at the extrapolated point is reduced on the way, for the next level.
    """
    first, _, left, right = window
    spare = spare_row(gradient)
    zero = fill(gradient.dtype.type(0))
    lead = fill(gradient.dtype.type(inertia.lead))
    carry = fill(gradient.dtype.type(inertia.carry))
    stretch = fill(gradient.dtype.type(inertia.stretch))
    for y in range(first + top, first + bottom):
        values, ahead = level.values[y, left:right], level.ahead[y, left:right]
        slopes = gradient[y, left:right]
        penalty, step = level.penalty[y, left:right], level.step[y, left:right]
        for x in range(0, right - left, LANES):
            point, slope = load_within(ahead, x), load_within(slopes, x)
            # Most of a sparse sky is zero and stays so, and its other maps need not come from memory.
            if is_zero(point) and (is_zero(slope) or is_zero(minimum(slope + load_within(penalty, x), zero))):
                continue
            before = load_within(values, x)
            fall = stretch * load_within(step, x) * (slope + load_within(penalty, x))
            value = maximum(multiply_add(carry, point - before, before) - fall, zero)
            extrapolated = multiply_add(lead, value - before, value)
            store_within(ahead, x, unless_zero(extrapolated, value))
            store_within(values, x, value)
        if y % 2 and level.reduced.size:
            out = level.reduced[y // 2, left // 2 : right // 2]
            reduce_row(gradient[:, left:right], len(gradient), y // 2, spare, out)


@kernel
def descend_levels(
    levels: tuple[Level, ...], first: int, gradient: Array, window: Corners, inertia: Inertia
) -> None:
    """Call `descend` on the level `first` and on all coarser ones, on one thread."""
    for number in range(first, len(levels)):
        level = levels[number]
        descend(0, window[1] - window[0], level, gradient, window, inertia)
        gradient = level.reduced
        window = window[0] // 2, window[1] // 2, window[2] // 2, window[3] // 2
